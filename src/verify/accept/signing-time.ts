// Applies `signedAfter`, `signedBefore`, `minAge` and `maxAge`. Only a time from a transparency log or a timestamp
// authority counts, because a signer, or a thief of its key, can put any time in the payload.
import type { Attested } from '../../policy/requirements/attested.ts';
import type { CosignSigned } from '../../policy/requirements/cosign-signed.ts';
import { timeLimitsOf } from '../../policy/requirements/signing-time.ts';
import { SignatureFault } from '../../signature/fault.ts';
import { describeSigner, type Signed } from '../../signature/signed.ts';

type Limited = CosignSigned | Attested;

const iso = (time: number): string => new Date(time).toISOString();
const nounOf = ({ type }: Limited): string => (type === 'attested' ? 'attestation' : 'signature');

/**
 * Throws `expired` if the signature's verified time is outside `signedAfter` and `signedBefore`. A signature with no
 * verified time passes here, and is refused by `checkAge`.
 */
export function checkSigningPeriod(requirement: Limited, { signer, witnessedAt }: Signed): void {
  if (witnessedAt === undefined) return;
  const { signedAfter = -Infinity, signedBefore = Infinity } = requirement;
  const outside = (limit: string, remedy: string): SignatureFault => {
    const reason = `the ${nounOf(requirement)} by ${describeSigner(signer)} dates from ${iso(witnessedAt)}, and ${limit}`;
    return new SignatureFault('expired', 'identity', reason, remedy);
  };
  if (witnessedAt >= signedBefore)
    throw outside(`signedBefore is ${iso(signedBefore)}`, 'If this build is yours, sign it with a current key');
  if (witnessedAt < signedAfter)
    throw outside(`signedAfter is ${iso(signedAfter)}`, 'Use a newer build, or sign this one again');
}

/**
 * Throws if the requirement has any time limit and the signature has no verified time, or if the signature is older
 * than `maxAge` or younger than `minAge`. Returns the time at which it will pass `maxAge`, or Infinity.
 */
export function checkAge(requirement: Limited, { witnessedAt, timeProblem }: Signed): number {
  const [limit] = timeLimitsOf(requirement);
  if (limit === undefined) return Infinity;
  const noun = nounOf(requirement);
  const isAttestation = requirement.type === 'attested';
  if (witnessedAt === undefined) {
    const reason = `${limit} needs a verified time, and ${timeProblem ?? `the ${noun} has no trusted log entry or timestamp`}`;
    const remedy = `${isAttestation ? 'Attest' : 'Sign'} with a transparency log or a timestamp authority`;
    throw new SignatureFault('expired', 'identity', reason, remedy);
  }
  const { minAge, maxAge } = requirement;
  const dated = `the ${noun} dates from ${iso(witnessedAt)}`;
  if (maxAge && Date.now() >= witnessedAt + maxAge.ms) {
    const remedy = isAttestation ? 'Attach a fresh attestation' : 'Use a newer build, or sign this one again';
    throw new SignatureFault('expired', 'identity', `${dated}, which is past maxAge ${maxAge.written}`, remedy);
  }
  if (minAge && Date.now() < witnessedAt + minAge.ms) {
    const reason = `${dated}, so under minAge ${minAge.written} the image will pass at ${iso(witnessedAt + minAge.ms)}`;
    throw new SignatureFault('condition-failed', 'conditions', reason, 'Wait until then, or use an older release');
  }
  return witnessedAt + (maxAge?.ms ?? Infinity);
}
