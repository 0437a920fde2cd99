// The `atLeast` requirement: `count` of its parts must pass, each through a different signer, so that no key counts
// twice.
import {
  type Allow,
  allow,
  type Denial,
  deny,
  doubtsOf,
  furthest,
  gravest,
  type Verdict,
  withDoubts,
} from '../../image/verdict.ts';
import type { AtLeast, Requirement } from '../../policy/requirement.ts';
import { listSome } from '../../support/text.ts';
import { gatherUntil, mergeAllows } from '../combine.ts';

export type CheckPart = (requirement: Requirement, everySigner: boolean) => Promise<Verdict>;

/** Bounds the backtracking in `distinctSigners`, which is exponential in the worst case. */
const MAX_ATTEMPTS = 5000;
export const MAX_SIGNER_SETS = 64;
const RULE_ID = 'rule:';

/**
 * Returns the allow for a rule that needs no signature, such as `nonRootUser`. The rule gets a made-up signer ID, so
 * that `atLeast`, which counts distinct signers, counts a repeated rule once.
 */
export function metRule(rule: Requirement): Allow {
  return { ...allow(), signerSets: [[RULE_ID + JSON.stringify(rule)]] };
}

export function isRuleId(id: string): boolean {
  return id.startsWith(RULE_ID);
}

export async function checkAtLeast(requirement: AtLeast, check: CheckPart, everySigner: boolean): Promise<Verdict> {
  const { count, of } = requirement;
  const allowsIn = (verdicts: readonly Verdict[]): Allow[] => verdicts.filter((each) => each.verdict === 'allow');
  const verdicts = await gatherUntil(
    of.map((part) => check(part, everySigner)),
    (finished) => !everySigner && distinctSigners(allowsIn(finished), count).length > 0,
  );
  const allows = allowsIn(verdicts);
  const signerSets = distinctSigners(allows, count);
  if (signerSets.length > 0) return { ...mergeAllows(allows), signerSets };
  // Enough parts passed, but with overlapping signers. Each part stopped at its first valid signature and may have
  // other signers, so check again and collect them all.
  if (!everySigner && allows.length >= count) return checkAtLeast(requirement, check, true);

  // Return an error, and not a denial, if the parts that met an error could have made up the count.
  const errors = verdicts.flatMap((each) =>
    each.verdict === 'allow' ? (each.incomplete ?? []) : each.verdict === 'error' ? each : [],
  );
  const error = gravest(errors);
  const complete = allows.filter(({ incomplete }) => !incomplete);
  if (error && distinctSigners(complete, Math.max(0, count - errors.length)).length > 0)
    return withDoubts(error, doubtsOf(verdicts));
  const denials = verdicts.filter((each) => each.verdict === 'deny');
  return withDoubts(shortfall(requirement, allows, denials), doubtsOf(verdicts));
}

/**
 * Returns the sets of signers that satisfy `count` of the parts with no signer used twice. If the search hits its limit
 * it finds fewer sets, which can only cause a denial.
 */
function distinctSigners(allows: readonly Allow[], count: number): string[][] {
  const found: string[][] = [];
  let attempts = 0;
  const choose = (from: number, needed: number, used: string[]): void => {
    if (needed === 0) found.push(used);
    if (needed === 0 || allows.length - from < needed) return;
    for (const signers of allows[from]?.signerSets ?? []) {
      if (++attempts > MAX_ATTEMPTS || found.length >= MAX_SIGNER_SETS) return;
      if (!signers.some((id) => used.includes(id))) choose(from + 1, needed - 1, [...used, ...signers]);
    }
    choose(from + 1, needed, used);
  };
  choose(0, count, []);
  return found;
}

/** Builds the denial that says why too few parts passed. */
function shortfall({ count, of }: AtLeast, allows: readonly Allow[], denials: readonly Denial[]): Denial {
  const { signers } = mergeAllows(allows);
  const by = signers.length > 0 ? ` (${listSome(signers)})` : '';
  const needs = `atLeast needs ${count} of ${of.length}`;
  const best = furthest(denials);
  if (!best || allows.length >= count)
    return deny(
      'untrusted-signer',
      'signer',
      `${needs}, and one signer counts once${by}`,
      'Have another trusted signer sign the image',
    );
  const reasons = listSome([...new Set([best, ...denials].map(({ reason }) => reason))], 3, '; ');
  return { ...best, reason: `${needs}, and ${allows.length} hold${by}: ${reasons}` };
}
