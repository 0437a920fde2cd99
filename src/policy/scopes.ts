import type { Reference } from '../image/reference.ts';
import { getOrCreate } from '../support/maps.ts';
import type { Policy, Scope, ScopeTable } from './policy.ts';
import { scopeCandidatesWithStarsAt } from './scope-names.ts';
import { indexOfSelections } from './selection-index.ts';

type Scopes = ReadonlyMap<string, Scope>;

// What is worked out once for each table of scopes, since a table may be large.
const starPositions = new WeakMap<Scopes, ReadonlySet<number>>();
const restrictingDigests = new WeakMap<Scopes, readonly string[]>();

/**
 * Returns the most specific policy scope for `reference` under the `docker` transport, or else under the `atomic`
 * transport, or else the policy's default. Scopes that name a digest (`repo@sha256:…`) are looked up separately, once
 * the image's digest is known.
 */
export function findScope({ docker, atomic, fallback }: ScopeTable, reference: Reference): Scope {
  for (const table of [docker, atomic]) {
    if (table.size === 0) continue;
    for (const candidate of scopeCandidatesWithStarsAt(starPositionsIn(table), reference)) {
      const scope = table.get(candidate);
      if (scope) return scope;
    }
  }
  return fallback;
}

function starPositionsIn(table: Scopes): ReadonlySet<number> {
  return getOrCreate(starPositions, table, () => new Set(table.keys().map((scope) => scope.lastIndexOf('*'))));
}

/** Returns the scope for this digest of the repository if the policy has one, and otherwise that of `findScope`. */
export function findScopeOfDigest(scopes: ScopeTable, reference: Reference, digest: string): Scope {
  return scopes.digests.get(reference.name)?.get(digest) ?? findScope(scopes, reference);
}

export function isExemptFromPin({ pinExceptions }: Policy, reference: Reference, namespace?: string): boolean {
  return indexOfSelections(pinExceptions).covering([reference], namespace).inForce !== undefined;
}

export function allScopes({ docker, atomic, digests, fallback }: ScopeTable): Scope[] {
  return [...[docker, atomic, ...digests.values()].flatMap((table) => [...table.values()]), fallback];
}

export function rejectsAll({ requirements }: Scope): boolean {
  return requirements.some(({ type }) => type === 'reject');
}

export function acceptsAnything({ requirements }: Scope): boolean {
  return requirements.every(({ type }) => type === 'insecureAcceptAnything');
}

/**
 * True if a policy scope for a digest other than `digest` has requirements. If `digest` is an image index, such a scope
 * could deny one of the platform images that the index lists.
 */
export function mayRestrictOthers(scopes: Scopes | undefined, digest: string | undefined): boolean {
  if (!scopes) return false;
  const restricting = getOrCreate(restrictingDigests, scopes, () =>
    [...scopes].flatMap(([each, scope]) => (acceptsAnything(scope) ? [] : each)),
  );
  return restricting.some((other) => other !== digest);
}
