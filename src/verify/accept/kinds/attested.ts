import { formatReference } from '../../../image/reference.ts';
import { compileExpression, firstUnmet } from '../../../policy/expressions/cel.ts';
import { needsOf } from '../../../policy/requirement.ts';
import type { Attested } from '../../../policy/requirements/attested.ts';
import { NameFault, OtherKind, SignatureFault } from '../../../signature/fault.ts';
import type { Statement } from '../../../signature/payload.ts';
import { unwrappedPredicate } from '../../../signature/predicate.ts';
import { describeSigner, type Signed } from '../../../signature/signed.ts';
import { readEnvelope } from '../../../signature/sigstore/envelope.ts';
import { quote } from '../../../support/text.ts';
import type { AcceptRequest, Opened } from '../request.ts';
import { checkAge } from '../signing-time.ts';
import { checkAnnotations, openStatement } from './cosign-signed.ts';

export function openAttested(request: AcceptRequest<Attested>): Opened {
  const { requirement, stored } = request;
  const envelope = readEnvelope(stored);
  if (stored.format === 'cosign') throw new OtherKind('a signature');
  const { signed, statement } = openStatement(envelope, request, requirement.predicateType);
  return {
    signed,
    readClaims: () => statement.claims,
    checkClaims(claims) {
      checkAnnotations(requirement.annotations, claims, signed);
      const freshUntil = checkAge(requirement, signed);
      checkConditions(request, statement, signed);
      return freshUntil;
    },
  };
}

/** Throws `condition-failed` unless every CEL condition is true. A condition that fails to evaluate counts as false. */
function checkConditions(
  { requirement, reference, digest }: AcceptRequest<Attested>,
  statement: Statement,
  { signer, witnessedAt }: Signed,
): void {
  const { host: registry, name: repository, tag = '' } = reference;
  const unmet = firstUnmet(requirement.conditions, {
    predicate: unwrappedPredicate(statement),
    statement: statement.document,
    image: { reference: formatReference(reference), registry, repository, tag, digest },
    now: new Date(),
  });
  if (!unmet) return;
  const { condition, cause } = unmet;
  const date = witnessedAt === undefined ? 'with no verified time' : `of ${new Date(witnessedAt).toISOString()}`;
  const which = needsOf(requirement).everyAttestation ? `, ${date},` : '';
  const failure = `the attestation by ${describeSigner(signer)}${which} fails ${quote(condition.expression)}`;
  const reason = [condition.message, cause === undefined ? failure : `${failure} (${cause})`]
    .filter(Boolean)
    .join(': ');
  const Fault = compileExpression(condition.expression).readsTag ? NameFault : SignatureFault;
  throw new Fault('condition-failed', 'conditions', reason, 'Build or attest the image so that the condition holds');
}
