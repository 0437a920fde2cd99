import { foldHost } from '../../image/reference.ts';
import type { Policy, Scope } from '../policy.ts';
import { flatten, needsOf } from '../requirement.ts';
import { hostOfScope } from '../scope-names.ts';
import { allScopes, rejectsAll } from '../scopes.ts';

/**
 * Returns the hosts that a policy fetches from. The SSRF guard lets only these have local addresses. A host that is
 * named only to reject or block it is left out.
 */
export function namedHosts(policy: Pick<Policy, 'scopes' | 'registries' | 'stores' | 'authorities'>): string[] {
  const { scopes, registries, stores, authorities } = policy;
  const admitsSome = (scope: Scope): boolean => !rejectsAll(scope);
  const names = [
    ...[...scopes.docker, ...scopes.atomic].flatMap(([name, scope]) => (admitsSome(scope) ? name : [])),
    ...[...scopes.digests].flatMap(([name, byDigest]) => ([...byDigest.values()].some(admitsSome) ? name : [])),
    ...allScopes(scopes)
      .flatMap(({ requirements }) => flatten(requirements))
      .flatMap((each) => needsOf(each).signatureRepository?.host ?? []),
    ...registries.flatMap((rule) => [...(rule.blocked ? [] : [rule]), ...rule.mirrors].map(({ location }) => location)),
    ...[...stores].flatMap(([scope, { lookaside = '' }]) => [scope, foldHost(URL.parse(lookaside)?.host ?? '')]),
    ...authorities.flatMap(({ host }) => host ?? []),
  ];
  return [...new Set(names.map(hostOfScope))].filter((host) => host !== '' && !host.startsWith('*')).sort();
}
