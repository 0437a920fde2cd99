// The two things that waive a policy's scopes and requirements: its own `exceptions`, and a break-glass. Bans outrank
// both, and are applied afterwards (see bans.ts).
import { type Reference, spellOut } from '../../image/reference.ts';
import { allow, type Allow } from '../../image/verdict.ts';
import { type BreakGlass, isOpen } from '../../policy/break-glass.ts';
import type { Exception } from '../../policy/policy.ts';
import { indexOfSelections } from '../../policy/selection-index.ts';
import { printable, quote } from '../../support/text.ts';
import type { OfflineQuery } from '../query.ts';

const iso = (time: number): string => new Date(time).toISOString();

/**
 * Returns an allow if an open break-glass or an unexpired policy exception covers this image in `query.namespace`. That
 * verdict expires with it.
 */
export function findException(query: OfflineQuery, reference: Reference): Allow | undefined {
  const waived = { assurance: 'waived', digest: reference.digest } as const;
  const breakGlass = breakGlassFor(query, reference).find(isOpen);
  if (breakGlass) {
    const { name, user, until, reason } = breakGlass;
    const why = `waived by a break-glass that ${quote(user)} opened until ${iso(until)}: ${printable(reason)}`;
    return { ...allow(why, until), ...waived, waiver: { kind: 'break-glass', name } };
  }
  const { exceptions } = query.policy;
  const { inForce: index = -1 } = indexOfSelections(exceptions).covering([reference], query.namespace);
  const found = exceptions[index];
  if (!found) return undefined;
  const until = found.until === Infinity ? '' : ` until ${iso(found.until)}`;
  const why = found.reason === undefined ? '' : `: ${printable(found.reason, 200)}`;
  const waiver = { kind: 'exception', index } as const;
  return { ...allow(`waived by an exception${until}${why}`, found.until), ...waived, waiver };
}

/**
 * True if an exception or a break-glass names some digest in this repository. Only then is it worth resolving a tag that
 * was denied.
 */
export function hasDigestException(query: OfflineQuery, { name }: Reference): boolean {
  const isDigestHere = (image: string): boolean => image.startsWith(`${name}@`);
  return (
    breakGlassOf(query).some((each) => isOpen(each) && isDigestHere(each.image)) ||
    indexOfSelections(query.policy.exceptions).naming(name, undefined, query.namespace).inForce !== undefined
  );
}

/** Returns an unexpired exception of the policy that names exactly `repo@digest`. A break-glass does not count. */
export function exceptionNaming(query: OfflineQuery, { name }: Reference, digest: string): Exception | undefined {
  const { exceptions } = query.policy;
  return exceptions[indexOfSelections(exceptions).naming(name, digest, query.namespace).inForce ?? -1];
}

/** For a refusal: says that an exception or break-glass for one of `references` has ended, if one has. */
export function describeLapse(query: OfflineQuery, references: readonly Reference[]): string | undefined {
  const { lapsed = -1 } = indexOfSelections(query.policy.exceptions).covering(references, query.namespace);
  const exception = query.policy.exceptions[lapsed];
  const exceptions = exception ? [{ ...exception, what: 'an exception for it lapsed' }] : [];
  const breakGlass = references
    .flatMap((reference) => breakGlassFor(query, reference))
    .filter((each) => !isOpen(each))
    .map(({ until, reason }) => ({ what: 'a break-glass for it ended', until, reason }));
  const [latest] = [...exceptions, ...breakGlass].sort((a, b) => b.until - a.until);
  if (!latest) return undefined;
  return `${latest.what} at ${iso(latest.until)}${latest.reason === undefined ? '' : ` (${printable(latest.reason, 200)})`}`;
}

function breakGlassFor(query: OfflineQuery, reference: Reference): BreakGlass[] {
  return breakGlassOf(query).filter(({ image }) => image === spellOut(reference));
}

function breakGlassOf({ breakGlass = [], namespace }: OfflineQuery): BreakGlass[] {
  return breakGlass.filter((each) => each.namespace === namespace);
}
