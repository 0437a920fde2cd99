import { firstUnmet } from '../../policy/cel.ts';
import type { Attested, CosignSigned } from '../../policy/requirement.ts';
import { formatReference } from '../../image/reference.ts';
import { malformed, SignatureFault } from '../../signature/fault.ts';
import type { Claim } from '../../signature/payload.ts';
import { unwrappedPredicate } from '../../signature/predicate.ts';
import { describeSigner, type Signed } from '../../signature/signed.ts';
import { quote } from '../../support/text.ts';
import { digString } from '../../support/values.ts';
import type { AcceptRequest } from './accept.ts';
import type { Opened } from './open.ts';

/** Throws unless annotations, `maxAge` and CEL conditions all hold. Returns until when they do. */
export function checkConditions(
  requirement: CosignSigned | Attested,
  { reference, digest }: AcceptRequest,
  { signed, statement }: Opened,
  claims: readonly Claim[],
): number {
  checkAnnotations(requirement.annotations, claims, signed);
  if (requirement.type !== 'attested') return Infinity;
  if (!statement) throw malformed('the attestation holds no statement');
  const freshUntil = checkAge(requirement.maxAge, signed);
  const { host: registry, name: repository, tag = '' } = reference;
  const unmet = firstUnmet(requirement.conditions, {
    predicate: unwrappedPredicate(statement),
    statement: statement.document,
    image: { reference: formatReference(reference), registry, repository, tag, digest },
  });
  if (!unmet) return freshUntil;
  const { condition, cause } = unmet;
  const failure = `the attestation by ${describeSigner(signed.signer)} fails ${quote(condition.expression)}`;
  const reason = [condition.message, cause === undefined ? failure : `${failure} (${cause})`]
    .filter(Boolean)
    .join(': ');
  throw new SignatureFault(
    'condition-failed',
    'conditions',
    reason,
    'Build or attest the image so that the condition holds',
  );
}

function checkAnnotations(wanted: CosignSigned['annotations'], claims: readonly Claim[], { signer }: Signed): void {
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
    'Sign the image with that annotation (cosign sign -a)',
  );
}

/** Only a log or a timestamp authority can date an attestation: a time in the predicate is the signer's own word. */
function checkAge(maxAge: Attested['maxAge'], { witnessedAt }: Signed): number {
  if (!maxAge) return Infinity;
  if (witnessedAt === undefined) {
    const reason = 'maxAge needs a verified time, and the attestation has no trusted log entry or timestamp';
    throw new SignatureFault('expired', 'identity', reason, 'Attest with a transparency log or a timestamp authority');
  }
  if (Date.now() < witnessedAt + maxAge.ms) return witnessedAt + maxAge.ms;
  const reason = `the attestation dates from ${new Date(witnessedAt).toISOString()}, which is past maxAge ${maxAge.written}`;
  throw new SignatureFault('expired', 'identity', reason, 'Attach a fresh attestation');
}
