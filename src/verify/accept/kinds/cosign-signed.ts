import { UndecidedError } from '../../../image/verdict.ts';
import { digString } from '../../../parse/values.ts';
import type { CosignSigned, CosignSigner } from '../../../policy/requirements/cosign-signed.ts';
import { OtherKind, SignatureFault } from '../../../signature/fault.ts';
import {
  type Claim,
  glimpsePredicateTypes,
  readCosignPayload,
  readStatement,
  type Statement,
} from '../../../signature/payload.ts';
import { isPredicateOfType, SIGNATURE_PREDICATE } from '../../../signature/predicate.ts';
import { describeSigner, type Signed } from '../../../signature/signed.ts';
import { verifyKeyless, verifyWithKeys, verifyWithOwnCa } from '../../../signature/sigstore/cosign.ts';
import { type Envelope, readEnvelope } from '../../../signature/sigstore/envelope.ts';
import { quote } from '../../../support/text.ts';
import type { AcceptRequest, Opened } from '../request.ts';
import { checkAge } from '../signing-time.ts';

const LARGE_STATEMENT_BYTES = 2 ** 18;

export function openCosignSigned(request: AcceptRequest<CosignSigned>): Opened {
  const { signed, readClaims } = openSignature(request);
  return {
    signed,
    readClaims,
    checkClaims(claims) {
      checkAnnotations(request.requirement.annotations, claims, signed);
      return checkAge(request.requirement, signed);
    },
  };
}

/** Verifies a plain cosign signature, in either format. Throws `OtherKind` for an attestation. */
export function openSignature(request: AcceptRequest<CosignSigner>): {
  signed: Signed;
  readClaims: () => readonly Claim[];
} {
  const envelope = readEnvelope(request.stored);
  // A bundle must hold cosign's signature predicate. Any other attestation, such as a scan report, does not approve the
  // image.
  const { signed, statement } =
    request.stored.format === 'cosign'
      ? { signed: verifyEnvelope(envelope, request) }
      : openStatement(envelope, request, SIGNATURE_PREDICATE);
  return { signed, readClaims: () => statement?.claims ?? [readCosignPayload(envelope.payload)] };
}

/**
 * Verifies a DSSE envelope and parses its in-toto statement. Throws `OtherKind` if the predicate type is not
 * `wantedType`. A small statement is parsed first, to skip verifying other types. A large one is verified first, so
 * that unsigned data cannot cost a large parse.
 */
export function openStatement(
  envelope: Envelope,
  request: AcceptRequest<CosignSigner>,
  wantedType: string,
): { signed: Signed; statement: Statement } {
  let signed: Signed | undefined;
  try {
    if (envelope.payload.length > LARGE_STATEMENT_BYTES) signed = verifyEnvelope(envelope, request);
  } catch (error) {
    expectType(glimpsePredicateTypes(envelope.payload), wantedType);
    throw error;
  }
  const statement = readStatement(envelope.payload);
  expectType([statement.predicateType], wantedType);
  return { signed: signed ?? verifyEnvelope(envelope, request), statement };
}

export function expectType(found: readonly string[], wanted: string): void {
  if (found[0] === undefined || found.some((type) => isPredicateOfType(type, wanted))) return;
  throw new OtherKind(found[0] === SIGNATURE_PREDICATE ? 'a signature' : `an attestation of type ${quote(found[0])}`);
}

function verifyEnvelope(envelope: Envelope, { requirement, publicRoot }: AcceptRequest<CosignSigner>): Signed {
  const { keys, certificate, ca, requireTlog, requireTimestamp, trustedRoot } = requirement;
  const root = trustedRoot === 'public' ? publicRoot : trustedRoot;
  if (trustedRoot && !root) throw new UndecidedError('internal', 'no trusted root was supplied');
  const witnessing = root && { root, requireTlog, requireTimestamp };
  if (ca) return verifyWithOwnCa(envelope, ca, witnessing);
  return certificate && witnessing ? verifyKeyless(envelope, witnessing) : verifyWithKeys(envelope, keys, witnessing);
}

/**
 * Throws `condition-failed` unless one of the claims (what the signed payload says about an image) has all the wanted
 * annotations, with equal values.
 */
export function checkAnnotations(
  wanted: CosignSigner['annotations'],
  claims: readonly Claim[],
  { signer }: Signed,
): void {
  const missingFrom = ({ annotations }: Claim): [string, string] | undefined =>
    Object.entries(wanted).find(([name, value]) => digString(annotations, name) !== value);
  const missing = claims.map(missingFrom);
  if (missing.includes(undefined)) return;
  const [name, value] = missing[0] ?? ['', ''];
  const found = digString(claims[0]?.annotations, name);
  const reason = `${describeSigner(signer)} signed with the annotation ${quote(name)} ${found === undefined ? 'unset' : `set to ${quote(found)}`}, not ${quote(value)}`;
  throw new SignatureFault(
    'condition-failed',
    'conditions',
    reason,
    `Sign the image with that annotation (${signer.kind === 'notation' ? 'notation sign -m' : 'cosign sign -a'})`,
  );
}
