// How verdicts add up. Where all must hold, a denial outranks an error. Among alternatives, an error outranks a denial.
import { within } from '../concurrency/timing.ts';
import {
  allow,
  type Allow,
  type Denial,
  doubtsOf,
  furthest,
  gravest,
  toUndecided,
  type Verdict,
  withDoubts,
} from '../image/verdict.ts';
import { listSome } from '../support/text.ts';

/** How long the other checks may go on after a denial, in case one of them has a more telling one. */
const DENIAL_GRACE_MS = 250;

/** A denial waits for no error, or a hanging registry and `onError: allow` could turn it into an admission. */
export async function allOf(checks: readonly Promise<Verdict>[]): Promise<Verdict> {
  const hasDenial = (verdicts: readonly Verdict[]): boolean => verdicts.some(({ verdict }) => verdict === 'deny');
  const verdicts = await gatherUntil(checks, hasDenial, DENIAL_GRACE_MS);
  const denials = verdicts.filter((each) => each.verdict === 'deny');
  const denial = furthest(denials);
  // One denial is enough, so the whole is as sure as the surest of them.
  if (denial) return { ...denial, doubts: surest(denials)?.doubts };
  return (
    gravest(verdicts.filter((each) => each.verdict === 'error')) ??
    mergeAllows(verdicts.filter((each) => each.verdict === 'allow'))
  );
}

function surest(denials: readonly Denial[]): Denial | undefined {
  const isSureForTheseLogins = ({ doubts = [] }: Denial): boolean =>
    doubts.every(({ kind }) => kind !== 'name' && kind !== 'down');
  return denials.find(({ doubts }) => !doubts?.length) ?? denials.find(isSureForTheseLogins) ?? denials[0];
}

/** An alternative that could not be decided might have passed. */
export function anyOf(...verdicts: readonly Verdict[]): Verdict {
  const allows = verdicts.filter((each) => each.verdict === 'allow');
  if (allows.length > 0) return mergeAllows(allows);
  const best =
    gravest(verdicts.filter((each) => each.verdict === 'error')) ??
    furthest(verdicts.filter((each) => each.verdict === 'deny')) ??
    toUndecided('nothing was checked');
  return withDoubts(best, doubtsOf(verdicts));
}

export function mergeAllows(allows: readonly Allow[]): Allow {
  const signers = [...new Set(allows.flatMap((each) => each.signers))];
  const validUntil = Math.min(...allows.map((each) => each.validUntil));
  return {
    ...allow(signers.length > 0 ? `signed by ${listSome(signers)}` : undefined, validUntil),
    signers,
    signerSets: allows.flatMap((each) => each.signerSets),
    readsClock: allows.some((each) => each.readsClock),
    incomplete: gravest(allows.flatMap((each) => each.incomplete ?? [])),
  };
}

/** Waits for all checks, or until those that have finished are enough and then `graceMs` more. Keeps their order. */
export async function gatherUntil(
  checks: readonly Promise<Verdict>[],
  isEnough: (verdicts: readonly Verdict[]) => boolean,
  graceMs = 0,
): Promise<Verdict[]> {
  const verdicts = new Array<Verdict | undefined>(checks.length);
  const finished = (): Verdict[] => verdicts.filter((verdict) => verdict !== undefined);
  const enough = Promise.withResolvers<undefined>();
  const all = Promise.all(
    checks.map(async (check, index) => {
      verdicts[index] = await check.catch(toUndecided);
      if (isEnough(finished())) enough.resolve(undefined);
    }),
  );
  await Promise.race([all, enough.promise]);
  if (graceMs > 0) await within<unknown>(all, graceMs, () => undefined);
  return finished();
}
