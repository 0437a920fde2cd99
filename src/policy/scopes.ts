import type { Reference } from '../image/reference.ts';
import type { ImageSelection, Policy, Scope, ScopeTable } from './policy.ts';
import { scopeCandidates, starrableText, starredScopeCandidates } from './scope-names.ts';

/**
 * Returns the most specific `docker` scope for `reference`, or else the most specific `atomic` one, or else the
 * fallback. Digest scopes are looked up separately, once the digest is known.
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

/** True if an exception or pin exception covers this image in this namespace. Its expiry is not checked here. */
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

/** True if a scope for a digest other than `digest` has requirements, and so could deny an entry of this index. */
export function mayRestrictOthers(scopes: ReadonlyMap<string, Scope> | undefined, digest: string | undefined): boolean {
  return [...(scopes ?? [])].some(([other, scope]) => other !== digest && !acceptsAnything(scope));
}
