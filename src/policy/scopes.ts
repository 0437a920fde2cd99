import type { Reference } from '../image/reference.ts';
import type { ImageSelection, Policy, Scope, ScopeTable } from './policy.ts';
import { scopeCandidates, starrableText, starredScopeCandidates } from './scope-names.ts';

/**
 * Returns the most specific policy scope for `reference` under the `docker` transport, or else under the `atomic`
 * transport, or else the policy's default. Scopes that name a digest (`repo@sha256:…`) are looked up separately, once
 * the image's digest is known.
 */
export function findScope({ docker, atomic, fallback }: ScopeTable, reference: Reference): Scope {
  const candidates = starredScopeCandidates(reference);
  for (const table of [docker, atomic]) {
    for (const candidate of candidates) {
      const scope = table.get(candidate);
      if (scope) return scope;
    }
  }
  return fallback;
}

/** Returns the scope for this digest of the repository if the policy has one, and otherwise that of `findScope`. */
export function findScopeOfDigest(scopes: ScopeTable, reference: Reference, digest: string): Scope {
  return scopes.digests.get(reference.name)?.get(digest) ?? findScope(scopes, reference);
}

/**
 * True if a policy exception, or an exception from digest pinning, covers this image in this namespace. The exception's
 * expiry is not checked here.
 */
export function selects(
  { scopes, prefixes, namespaces }: ImageSelection,
  reference: Reference,
  namespace = '',
): boolean {
  if (namespaces && !namespaces.has(namespace)) return false;
  if (prefixes.some((prefix) => starrableText(reference).startsWith(prefix))) return true;
  return scopes.has('') || scopeCandidates(reference).some((candidate) => scopes.has(candidate));
}

export function isExemptFromPin({ pinExceptions }: Policy, reference: Reference, namespace?: string): boolean {
  return pinExceptions.some((exception) => selects(exception, reference, namespace));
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
export function mayRestrictOthers(scopes: ReadonlyMap<string, Scope> | undefined, digest: string | undefined): boolean {
  return [...(scopes ?? [])].some(([other, scope]) => other !== digest && !acceptsAnything(scope));
}
