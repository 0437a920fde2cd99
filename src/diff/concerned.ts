// Of many policies, few say anything about one policy's images. Trying only those keeps a comparison of hundreds of
// ConfigMaps from taking a time that grows with their square.
import type { Policy } from '../policy/policy.ts';
import { starredScopeCandidates } from '../policy/scope-names.ts';
import { acceptsAnything } from '../policy/scopes.ts';
import { getOrCreate } from '../support/maps.ts';
import { samplesOf } from './samples.ts';

const indexes = new WeakMap<readonly Policy[], Map<string, Set<Policy>>>();

/** Returns those of `side` that may refuse a whole class of the images that `policies` tell apart. */
export function concernedWith(policies: readonly Policy[], side: readonly Policy[]): Policy[] {
  const byScope = getOrCreate(indexes, side, () => indexScopes(side));
  const scopes = new Set(
    samplesOf(policies)
      .flatMap(({ references }) => references.flatMap(starredScopeCandidates))
      .filter((scope) => byScope.has(scope)),
  );
  const concerned = new Set([...scopes].flatMap((scope) => [...(byScope.get(scope) ?? [])]));
  const bans = policies.some((policy) => policy.bans.size + policy.scopes.digests.size > 0);
  return side.filter(
    (other) =>
      concerned.has(other) ||
      !acceptsAnything(other.scopes.fallback) ||
      (bans && other.bans.size > 0) ||
      other.registries.some(({ blocked }) => blocked),
  );
}

function indexScopes(side: readonly Policy[]): Map<string, Set<Policy>> {
  const byScope = new Map<string, Set<Policy>>();
  for (const policy of side) {
    const { docker, atomic, digests } = policy.scopes;
    const demanding = [...docker, ...atomic].flatMap(([name, scope]) => (acceptsAnything(scope) ? [] : name));
    for (const name of [...demanding, ...digests.keys()]) getOrCreate(byScope, name, () => new Set()).add(policy);
  }
  return byScope;
}
