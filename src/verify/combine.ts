// Combines verdicts. When all checks must pass, a denial outranks an error. When any one is enough, an error outranks a
// denial.
import { within } from '../concurrency/timing.ts';
import { uniqueSigners } from '../image/assurance.ts';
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

/** After the first denial, how long to wait for the other checks, in case one of them has a more useful reason. */
const DENIAL_GRACE_MS = 250;

/**
 * Allows only if every check allows. Returns a denial if there is one, and otherwise the most definite error, such as a
 * refused login rather than an outage. After a denial, slow checks get only `DENIAL_GRACE_MS`: waiting longer could
 * turn the denial into a timeout, which `onError: allow` might admit.
 */
export async function allOf(checks: readonly Promise<Verdict>[]): Promise<Verdict> {
  const hasDenial = (verdicts: readonly Verdict[]): boolean => verdicts.some(({ verdict }) => verdict === 'deny');
  const verdicts = await gatherUntil(checks, hasDenial, DENIAL_GRACE_MS);
  const denials = verdicts.filter((each) => each.verdict === 'deny');
  const denial = furthest(denials);
  // `doubts` are reasons why a denial might not hold on another try, and can keep it from invalidating the image's
  // receipts (saved records that an image was allowed). One denial is enough here, so take the doubts of the most
  // certain one.
  if (denial) return { ...denial, doubts: surest(denials)?.doubts };
  return (
    gravest(verdicts.filter((each) => each.verdict === 'error')) ??
    mergeAllows(verdicts.filter((each) => each.verdict === 'allow'))
  );
}

/**
 * Picks the most certain denial: one with no `doubts` (reasons why it might not hold on another try), or else one that
 * depends neither on the image's tag nor on a server being down.
 */
function surest(denials: readonly Denial[]): Denial | undefined {
  const isSureForTheseLogins = ({ doubts = [] }: Denial): boolean =>
    doubts.every(({ kind }) => kind !== 'name' && kind !== 'down');
  return denials.find(({ doubts }) => !doubts?.length) ?? denials.find(isSureForTheseLogins) ?? denials[0];
}

/** Allows if any verdict allows. Otherwise an error outranks a denial, because that alternative might have passed. */
export function anyOf(...verdicts: readonly Verdict[]): Verdict {
  const allows = verdicts.filter((each) => each.verdict === 'allow');
  if (allows.length > 0) return mergeAllows(allows);
  const best =
    gravest(verdicts.filter((each) => each.verdict === 'error')) ??
    furthest(verdicts.filter((each) => each.verdict === 'deny')) ??
    toUndecided('nothing was checked');
  return withDoubts(best, doubtsOf(verdicts));
}

/** Merges several `Allow` verdicts into one that names all their signers, and expires with the earliest of them. */
export function mergeAllows(allows: readonly Allow[]): Allow {
  const signers = [...new Set(allows.flatMap((each) => each.signers))];
  const validUntil = Math.min(...allows.map((each) => each.validUntil));
  return {
    ...allow(signers.length > 0 ? `signed by ${listSome(signers)}` : undefined, validUntil),
    assurance: allows.some((each) => each.assurance === 'verified') ? 'verified' : 'unchecked',
    signedBy: uniqueSigners(allows.flatMap((each) => (each.assurance === 'verified' ? each.signedBy : []))),
    signers,
    signerSets: allows.flatMap((each) => each.signerSets),
    readsClock: allows.some((each) => each.readsClock),
    incomplete: gravest(allows.flatMap((each) => each.incomplete ?? [])),
  };
}

/**
 * Waits for all checks. Once `isEnough` is true of the verdicts so far, it waits at most `graceMs` longer. Returns the
 * finished verdicts in the order of `checks`. A check that rejects becomes an error verdict.
 */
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
