import type { Reference } from '../../image/reference.ts';
import { allow, type Allow } from '../../image/verdict.ts';
import type { Exception } from '../../policy/policy.ts';
import { selects } from '../../policy/scopes.ts';
import { printable } from '../../support/text.ts';
import type { OfflineQuery } from '../query.ts';

/**
 * Returns an allow if an unexpired policy exception covers this image in `query.namespace`. That verdict expires with
 * the exception.
 */
export function findException(query: OfflineQuery, reference: Reference): Allow | undefined {
  const found = exceptionsInForce(query).find((exception) => selects(exception, reference, query.namespace));
  if (!found) return undefined;
  const until = found.until === Infinity ? '' : ` until ${new Date(found.until).toISOString()}`;
  const why = found.reason === undefined ? '' : `: ${printable(found.reason, 200)}`;
  return { ...allow(`waived by an exception${until}${why}`, found.until), digest: reference.digest };
}

/** True if an exception names some digest in this repository. Only then is it worth resolving a tag that was denied. */
export function hasDigestException(query: OfflineQuery, { name }: Reference): boolean {
  return exceptionsInForce(query).some(({ scopes }) => [...scopes].some((scope) => scope.startsWith(`${name}@`)));
}

function exceptionsInForce({ policy, namespace = '' }: OfflineQuery): Exception[] {
  return policy.exceptions.filter(
    ({ until, namespaces }) => Date.now() < until && (namespaces?.has(namespace) ?? true),
  );
}
