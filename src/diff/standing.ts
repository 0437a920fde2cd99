// What one policy asks of the images of one sample repository.
import type { Reference } from '../image/reference.ts';
import type { Exception, Scope } from '../policy/policy.ts';
import { starredScopeCandidates } from '../policy/scope-names.ts';
import { findScope } from '../policy/scopes.ts';
import { getOrCreate } from '../support/maps.ts';
import type { Rules, Sample } from './samples.ts';

/** An exception that is in force, with the one of its scopes that covers the image. */
export interface Waiver {
  readonly exception: Exception;
  readonly images: string;
}

export interface Demand {
  readonly scope: Scope;
  readonly waivers: readonly Waiver[];
}

export interface Standing {
  readonly rules: Rules;
  /** One for each of the sample's references, in their order. */
  readonly demands: readonly Demand[];
  readonly digestScopes: ReadonlyMap<string, Scope>;
  /** Returns the exceptions that name this very digest of the repository. */
  readonly waiversNaming: (digest: string) => readonly Waiver[];
}

const NO_DIGEST_SCOPES = new Map<string, Scope>();
const waiversByScope = new WeakMap<Rules, Map<string, Waiver[]>>();

export function standingOf(rules: Rules, { repository, references }: Sample): Standing {
  const byScope = getOrCreate(waiversByScope, rules, () => indexWaivers(rules));
  const waiversFor = (reference: Reference): Waiver[] =>
    byScope.size === 0 ? [] : [...starredScopeCandidates(reference), ''].flatMap((scope) => byScope.get(scope) ?? []);
  return {
    rules,
    demands: references.map((reference) => ({
      scope: findScope(rules.scopes, reference),
      waivers: waiversFor(reference),
    })),
    digestScopes: rules.scopes.digests.get(repository.name) ?? NO_DIGEST_SCOPES,
    waiversNaming: (digest) => byScope.get(`${repository.name}@${digest}`) ?? [],
  };
}

function indexWaivers({ exceptions }: Rules): Map<string, Waiver[]> {
  const waivers = exceptions
    .filter(({ until }) => until > Date.now())
    .flatMap((exception) => [...exception.scopes].map((images) => ({ exception, images })));
  return Map.groupBy(waivers, ({ images }) => images);
}

/** Returns the waiver that lasts longest in a namespace. An unset namespace is one that no exception names. */
export function longestIn(waivers: readonly Waiver[], namespace: string | undefined): Waiver | undefined {
  return waivers
    .filter(({ exception }) => exception.namespaces?.has(namespace ?? '') ?? true)
    .reduce<Waiver | undefined>((longest, waiver) => (endOf(waiver) > endOf(longest) ? waiver : longest), undefined);
}

export function endOf(waiver: Waiver | undefined): number {
  return waiver?.exception.until ?? 0;
}
