import { type Denial, deny, furthest, gravest, toUndecided, Undecided } from '../../image/verdict.ts';
import type { AtLeast, Requirement } from '../../policy/requirement.ts';
import { listSome } from '../../support/text.ts';
import { mergePasses, type Outcome, type Pass } from '../outcome.ts';

/** With `exhaustive`, a check reports every signer that satisfies it, not only the first. */
export type CheckPart = (requirement: Requirement, exhaustive: boolean) => Promise<Outcome>;

const MAX_STEPS = 5000;
const MAX_WAYS = 64;

/** `count` of the parts must hold through different signers, so that no key counts twice. */
export async function checkAtLeast(requirement: AtLeast, check: CheckPart, exhaustive: boolean): Promise<Outcome> {
  const { count, of } = requirement;
  const outcomes = await gather(
    of.map((part) => check(part, exhaustive)),
    exhaustive ? undefined : count,
  );
  const passes = outcomes.filter((outcome) => outcome.verdict === 'allow');
  const ways = distinctWays(passes, count);
  if (ways.length > 0) return { ...mergePasses(passes), ways };
  // Each part stopped at its first good signature, and may have another by someone else.
  if (!exhaustive && passes.length >= count) return checkAtLeast(requirement, check, true);
  const errors = outcomes.flatMap((outcome) =>
    outcome instanceof Undecided ? outcome : outcome.verdict === 'allow' ? (outcome.missed ?? []) : [],
  );
  const error = gravest(errors);
  const certain = passes.filter(({ missed }) => !missed);
  if (error && distinctWays(certain, Math.max(0, count - errors.length)).length > 0) return error;
  return shortfall(
    requirement,
    passes,
    outcomes.filter((outcome) => outcome.verdict === 'deny'),
  );
}

/** Waits for all checks, or only until `enough` of them have passed through different signers. */
async function gather(checks: readonly Promise<Outcome>[], enough: number | undefined): Promise<Outcome[]> {
  const outcomes = new Array<Outcome | undefined>(checks.length);
  const met = Promise.withResolvers<undefined>();
  const all = checks.map(async (check, index) => {
    const { verdict } = (outcomes[index] = await check.catch(toUndecided));
    const passes = outcomes.filter((outcome) => outcome?.verdict === 'allow');
    if (verdict === 'allow' && enough !== undefined && distinctWays(passes, enough).length > 0) met.resolve(undefined);
  });
  await Promise.race([Promise.all(all), met.promise]);
  return outcomes.filter((outcome) => outcome !== undefined);
}

/** The ways to choose `count` passes whose signers do not overlap. Giving up early can only deny. */
function distinctWays(passes: readonly Pass[], count: number): string[][] {
  const found: string[][] = [];
  let steps = 0;
  const choose = (from: number, needed: number, used: string[]): void => {
    if (needed === 0) found.push(used);
    if (needed === 0 || passes.length - from < needed) return;
    for (const way of passes[from]?.ways ?? []) {
      if (++steps > MAX_STEPS || found.length >= MAX_WAYS) return;
      if (!way.some((id) => used.includes(id))) choose(from + 1, needed - 1, [...used, ...way]);
    }
    choose(from + 1, needed, used);
  };
  choose(0, count, []);
  return found;
}

function shortfall({ count, of }: AtLeast, passes: readonly Pass[], denials: readonly Denial[]): Denial {
  const { signers } = mergePasses(passes);
  const by = signers.length > 0 ? ` (${listSome(signers)})` : '';
  const needs = `atLeast needs ${count} of ${of.length}`;
  const best = furthest(denials);
  if (!best || passes.length >= count) {
    return deny(
      'untrusted-signer',
      'signer',
      `${needs}, and one signer counts once${by}`,
      'Have another trusted signer sign the image',
    );
  }
  const reasons = listSome([...new Set([best, ...denials].map(({ reason }) => reason))], 3, '; ');
  return { ...best, reason: `${needs}, and ${passes.length} hold${by}: ${reasons}` };
}
