// Which of several attestations decide. With `newest` or `all`, one that was not fetched or checked could be the one that
// fails, so any error makes the verdict an error.
import { gravest, type Verdict } from '../../image/verdict.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import type { Attested } from '../../policy/requirements/attested.ts';
import { anyOf, mergeAllows } from '../combine.ts';

export function selectionOf(requirement: SignatureRequirement): Attested['select'] {
  return requirement.type === 'attested' ? requirement.select : 'any';
}

/** Adds up the verdicts on single attestations, or on the places that were searched for them. */
export function select(selection: Attested['select'], verdicts: readonly Verdict[]): Verdict {
  if (selection === 'any') return anyOf(...verdicts);
  const error = gravest(verdicts.filter((each) => each.verdict === 'error'));
  const trusted = verdicts.filter(({ attestation }) => attestation);
  const timeOf = ({ attestation }: Verdict): number | undefined => attestation?.witnessedAt;
  const times = trusted.flatMap((each) => timeOf(each) ?? []);
  const newest = times.length > 0 ? Math.max(...times) : undefined;
  // One with no verified time may be the newest, so it must pass too.
  const undated = trusted.filter((each) => timeOf(each) === undefined);
  const dated = trusted.filter(
    (each) => timeOf(each) !== undefined && (selection === 'all' || timeOf(each) === newest),
  );
  const deciding = [...undated, ...dated];

  const denial = deciding.find((each) => each.verdict === 'deny');
  // A denial that no further attestation could overturn stands in spite of an error.
  if (denial && (!error || selection === 'all' || undated.includes(denial))) return denial;
  if (error) return error;
  if (deciding.length === 0) return anyOf(...verdicts);
  return { ...mergeAllows(deciding.filter((each) => each.verdict === 'allow')), attestation: { witnessedAt: newest } };
}
