import { type Denial, furthest, gravest, toUndecided, Undecided } from '../image/verdict.ts';
import { within } from '../support/timing.ts';

export interface Pass {
  readonly verdict: 'allow';
  readonly validUntil: number;
  /** For people. */
  readonly signers: readonly string[];
  /** For `atLeast`: each way in which the requirement is met, as the ids of the signers that it takes. */
  readonly ways: readonly (readonly string[])[];
  /** Set if a failed fetch may have hidden more ways. */
  readonly missed?: Undecided | undefined;
}

export type Failure = (Denial & { readonly scope?: string }) | Undecided;
export type Outcome = Pass | Failure;

export const PASS: Pass = { verdict: 'allow', validUntil: Infinity, signers: [], ways: [[]] };

/** How long the other checks may go on after a denial, in case one of them has a more telling one. */
const DENIAL_GRACE_MS = 250;

export function mergePasses(passes: readonly Pass[]): Pass {
  return {
    verdict: 'allow',
    validUntil: Math.min(...passes.map(({ validUntil }) => validUntil)),
    signers: [...new Set(passes.flatMap(({ signers }) => signers))],
    ways: passes.flatMap(({ ways }) => ways),
    missed: gravest(passes.flatMap(({ missed }) => missed ?? [])),
  };
}

/** All must pass. A denial outranks any error and waits for none, or `onError: allow` could turn it into an admission. */
export async function allOf(checks: readonly Promise<Outcome>[]): Promise<Outcome> {
  const outcomes = new Array<Outcome | undefined>(checks.length);
  const denied = Promise.withResolvers<undefined>();
  const all = Promise.all(
    checks.map(async (check, index) => {
      const outcome = (outcomes[index] = await check.catch(toUndecided));
      if (outcome.verdict === 'deny') denied.resolve(undefined);
    }),
  );
  await Promise.race([all, denied.promise]);
  const denials = (): Denial[] => outcomes.filter((outcome) => outcome?.verdict === 'deny');
  if (denials().length > 0) await within<unknown>(all, DENIAL_GRACE_MS, () => undefined);
  return (
    furthest(denials()) ??
    gravest(outcomes.filter((outcome) => outcome instanceof Undecided)) ??
    mergePasses(outcomes.filter((outcome) => outcome?.verdict === 'allow'))
  );
}

/** Of alternatives that all failed. One that could not be decided might have passed, so an error outranks a denial. */
export function noneOf(first: Failure, ...others: readonly Failure[]): Failure {
  const failures = [first, ...others];
  return (
    gravest(failures.filter((failure) => failure instanceof Undecided)) ??
    furthest(failures.filter((failure) => failure.verdict === 'deny')) ??
    first
  );
}
