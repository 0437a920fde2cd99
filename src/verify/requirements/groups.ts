// The `anyOf` and `allOf` requirements. Each reports which signers satisfied it, so that an enclosing `atLeast` counts
// a signer once.
import { gravest, type Verdict } from '../../image/verdict.ts';
import type { Group } from '../../policy/requirement.ts';
import { listSome } from '../../support/text.ts';
import { allOf, anyOf, gatherUntil } from '../combine.ts';
import { type CheckPart, isRuleId, MAX_SIGNER_SETS } from './at-least.ts';

export async function checkAnyOf({ of }: Group, check: CheckPart, everySigner: boolean): Promise<Verdict> {
  const verdicts = await gatherUntil(
    of.map((part) => check(part, everySigner)),
    (finished) => !everySigner && finished.some(({ verdict }) => verdict === 'allow'),
  );
  const best = anyOf(...verdicts);
  if (best.verdict === 'error') return best;
  if (best.verdict === 'allow')
    return { ...best, incomplete: best.incomplete ?? gravest(verdicts.filter((each) => each.verdict === 'error')) };
  const reasons = [...new Set([best, ...verdicts].map(({ reason }) => reason))];
  return { ...best, reason: `anyOf needs 1 of ${of.length}, and none holds: ${listSome(reasons, 3, '; ')}` };
}

export async function checkAllOf({ of }: Group, check: CheckPart, everySigner: boolean): Promise<Verdict> {
  const checks = of.map((part) => check(part, everySigner));
  const verdict = await allOf(checks);
  if (verdict.verdict !== 'allow') return verdict;

  // Each part lists the sets of signers that satisfy it, and the union of one set from each part satisfies the group.
  // Keep the smallest unions, which leave the most signers free for the other parts of an enclosing `atLeast`.
  let signerSets: string[][] = [[]];
  for (const part of await Promise.all(checks)) {
    const choices = part.verdict === 'allow' ? part.signerSets : [];
    const joined = signerSets.flatMap((chosen) => choices.map((more) => [...new Set([...chosen, ...more])]));
    signerSets = joined.sort((a, b) => a.length - b.length).slice(0, MAX_SIGNER_SETS);
  }
  // A rule that needs no signature, such as `nonRootUser`, has a made-up signer ID (see `metRule`). Drop such IDs from
  // a set that has a real signer. Otherwise `atLeast` would count two groups that share the rule as one signer.
  const signersAlone = (ids: string[]): string[] => (ids.every(isRuleId) ? ids : ids.filter((id) => !isRuleId(id)));
  return { ...verdict, signerSets: signerSets.map(signersAlone) };
}
