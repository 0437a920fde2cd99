import { formatReference } from '../../../image/reference.ts';
import type { StoredSignature } from '../../../image/stored-signature.ts';
import { compileExpression, firstUnmet } from '../../../policy/expressions/cel.ts';
import { needsOf } from '../../../policy/requirement.ts';
import type { Attested } from '../../../policy/requirements/attested.ts';
import { NameFault, OtherKind, SignatureFault } from '../../../signature/fault.ts';
import { describeFindings, readFindings, type ScanFinding } from '../../../signature/findings.ts';
import { readStatement, type Statement } from '../../../signature/payload.ts';
import { isTextWrapper, unwrappedPredicate } from '../../../signature/predicate.ts';
import { describeSigner, type Signed } from '../../../signature/signed.ts';
import { readEnvelope } from '../../../signature/sigstore/envelope.ts';
import { quote } from '../../../support/text.ts';
import type { AcceptRequest, Opened } from '../request.ts';
import { checkAge } from '../signing-time.ts';
import { checkAnnotations, expectType, openSignature, openStatement } from './cosign-signed.ts';

export function openAttested(request: AcceptRequest<Attested>): Opened {
  const { requirement, stored } = request;
  if (stored.manifest) return openSignedManifest(request, stored.manifest);
  const envelope = readEnvelope(stored);
  if (stored.format === 'cosign') throw new OtherKind('a signature');
  const { signed, statement } = openStatement(envelope, request, requirement.predicateType);
  return {
    signed,
    readClaims: () => statement.claims,
    checkClaims(claims) {
      checkAnnotations(requirement.annotations, claims, signed);
      return checkContent(request, statement, signed);
    },
  };
}

/**
 * Opens a statement that is not signed itself, but lies in a manifest that is. The signature must name that manifest,
 * and the statement must name the image. The registry client has checked the digests from the manifest to the statement.
 */
function openSignedManifest(
  request: AcceptRequest<Attested>,
  manifest: NonNullable<StoredSignature['manifest']>,
): Opened {
  const { requirement, stored } = request;
  if (!requirement.signedManifests) throw new OtherKind('a statement in a signed manifest');
  const signature = openSignature({ ...request, stored: manifest.signature });
  const { signed } = signature;
  const manifestClaims = signature.readClaims().filter(({ digest }) => digest === manifest.digest);
  if (manifestClaims.length === 0) {
    const reason = `${describeSigner(signed.signer)} signed another manifest than ${manifest.digest}, which holds the statement`;
    throw new SignatureFault('digest-mismatch', 'digest', reason);
  }
  const statement = readStatement(stored.bytes);
  expectType([statement.predicateType], requirement.predicateType);
  return {
    signed,
    readClaims: () => statement.claims,
    checkClaims() {
      checkAnnotations(requirement.annotations, manifestClaims, signed);
      return checkContent(request, statement, signed);
    },
  };
}

/** Checks an attestation's age and conditions. Returns the time at which it grows too old, or Infinity. */
function checkContent(request: AcceptRequest<Attested>, statement: Statement, signed: Signed): number {
  const freshUntil = checkAge(request.requirement, signed);
  checkConditions(request, statement, signed);
  return freshUntil;
}

/** Throws `condition-failed` unless every CEL condition is true. A condition that fails to evaluate counts as false. */
function checkConditions(
  { requirement, reference, digest }: AcceptRequest<Attested>,
  statement: Statement,
  { signer, witnessedAt }: Signed,
): void {
  const { host: registry, name: repository, tag = '' } = reference;
  const predicate = unwrappedPredicate(statement);
  const scan: { findings?: ScanFinding[] } = {};
  const unmet = firstUnmet(requirement.conditions, {
    predicate,
    readFindings: () => (scan.findings ??= readFindings(predicate)),
    statement: statement.document,
    image: { reference: formatReference(reference), registry, repository, tag, digest },
    now: new Date(),
  });
  if (!unmet) return;
  const { condition, cause } = unmet;
  const date = witnessedAt === undefined ? 'with no verified time' : `of ${new Date(witnessedAt).toISOString()}`;
  const which = needsOf(requirement).everyAttestation ? `, ${date},` : '';
  const failure = `the attestation by ${describeSigner(signer)}${which} fails ${quote(condition.expression)}`;
  const { readsTag, readsFindings } = compileExpression(condition.expression);
  const detail = cause ?? (readsFindings && scan.findings && describeFindings(scan.findings));
  const reason = [condition.message, detail ? `${failure} (${detail})` : failure].filter(Boolean).join(': ');
  const Fault = readsTag ? NameFault : SignatureFault;
  throw new Fault('condition-failed', 'conditions', reason, remedyFor(predicate, condition.expression));
}

function remedyFor(predicate: unknown, expression: string): string {
  if (isTextWrapper(predicate) && !/\bData\b/.test(expression) && /\bpredicate\b/.test(expression))
    return "cosign's type `custom` keeps the file as text in predicate.Data: read it as bytes(predicate.Data).json(), or attest with a --type URI of your own";
  return 'Build or attest the image so that the condition holds';
}
