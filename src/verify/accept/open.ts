import { Undecided } from '../../image/verdict.ts';
import type { Attested, CosignSigned } from '../../policy/requirement.ts';
import { OtherKind } from '../../signature/fault.ts';
import {
  ATOMIC_SIGNATURE,
  type Claim,
  COSIGN_SIGNATURE,
  glimpsePredicateTypes,
  readCosignPayload,
  readPodmanPayload,
  readStatement,
  type Statement,
} from '../../signature/payload.ts';
import { isPredicateOfType, SIGNATURE_PREDICATE } from '../../signature/predicate.ts';
import type { Signed } from '../../signature/signed.ts';
import { verifyKeyless, verifyWithKeys } from '../../signature/sigstore/cosign.ts';
import { type Envelope, readEnvelope } from '../../signature/sigstore/envelope.ts';
import { verifyAsPodman } from '../../signature/sigstore/podman.ts';
import { quote } from '../../support/text.ts';
import type { AcceptRequest } from './accept.ts';

export interface Opened {
  readonly signed: Signed;
  /** Called only once the signer is trusted. */
  readonly readClaims: () => readonly Claim[];
  readonly statement?: Statement | undefined;
}

const LARGE_STATEMENT_BYTES = 2 ** 18;

/** Hands a signature to the back end of its requirement, which proves who signed it. */
export async function openSignature(request: AcceptRequest): Promise<Opened> {
  const { requirement, stored } = request;
  if (requirement.type === 'signedBy') {
    const { verifyOpenPgpMessage } = await import('../../signature/openpgp/message.ts');
    const signed = await verifyOpenPgpMessage(stored.bytes, requirement.keyring);
    return { signed, readClaims: () => [readPodmanPayload(signed.payload, ATOMIC_SIGNATURE)] };
  }
  if (requirement.type === 'sigstoreSigned') {
    const signed = verifyAsPodman(stored, requirement.trust);
    return { signed, readClaims: () => [readPodmanPayload(signed.payload, COSIGN_SIGNATURE)] };
  }
  const envelope = readEnvelope(stored);
  const verify = (): Signed => verifyCosign(envelope, requirement, request);
  if (stored.format === 'cosign') {
    if (requirement.type === 'attested') throw new OtherKind('a signature');
    return { signed: verify(), readClaims: () => [readCosignPayload(envelope.payload)] };
  }
  // An attestation is no signature: a scan report says nothing of whether the image may run.
  return openStatement(
    envelope.payload,
    requirement.type === 'attested' ? requirement.predicateType : SIGNATURE_PREDICATE,
    verify,
  );
}

/** A small statement is read first, which spares verifying other kinds. A large one is read only if it is signed. */
function openStatement(payload: Uint8Array, wanted: string, verify: () => Signed): Opened {
  let signed: Signed | undefined;
  try {
    if (payload.length > LARGE_STATEMENT_BYTES) signed = verify();
  } catch (error) {
    expectType(glimpsePredicateTypes(payload), wanted);
    throw error;
  }
  const statement = readStatement(payload);
  expectType([statement.predicateType], wanted);
  return { signed: signed ?? verify(), readClaims: () => statement.claims, statement };
}

function expectType(found: readonly string[], wanted: string): void {
  if (found[0] === undefined || found.some((type) => isPredicateOfType(type, wanted))) return;
  throw new OtherKind(found[0] === SIGNATURE_PREDICATE ? 'a signature' : `an attestation of type ${quote(found[0])}`);
}

function verifyCosign(envelope: Envelope, requirement: CosignSigned | Attested, { publicRoot }: AcceptRequest): Signed {
  const { keys, certificate, requireTlog, trustedRoot } = requirement;
  if (!certificate && !trustedRoot) return verifyWithKeys(envelope, keys, undefined);
  const root = trustedRoot === 'public' ? publicRoot : trustedRoot;
  if (!root) throw new Undecided('internal', 'no trusted root was supplied');
  return certificate
    ? verifyKeyless(envelope, root, requireTlog)
    : verifyWithKeys(envelope, keys, { root, requireTlog });
}
