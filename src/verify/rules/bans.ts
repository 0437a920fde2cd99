// The rules that stop a build by its digest, and outrank what would otherwise admit it. They do no I/O: ban-check.ts
// finds the digests.
//
//   what stops it               where           what lifts it
//   an entry of `bans`          in any name     nothing
//   a `reject` digest scope     its repository  only an exception of the same policy that names that digest
import type { Reference } from '../../image/reference.ts';
import { type Denial, deny } from '../../image/verdict.ts';
import type { Scope } from '../../policy/policy.ts';
import { rejectsAll } from '../../policy/scopes.ts';
import { printable } from '../../support/text.ts';
import type { OfflineQuery } from '../query.ts';
import { firstBrokenRule } from '../requirements/reference-rules.ts';
import { exceptionNaming } from './exceptions.ts';

const BAN_REMEDY = 'Use another build';

/**
 * Returns the denial if the image `digest`, or one of the `members` inside it, is banned or has a `reject` scope.
 * Undefined does not prove that the image is free of bans unless `members` is complete.
 */
export function findBan(
  query: OfflineQuery,
  reference: Reference,
  digest: string,
  members: readonly string[] = [],
): Denial | undefined {
  for (const each of [digest, ...members]) {
    const denial = banOf(query, each) ?? rejectionOf(query, reference, each);
    if (!denial) continue;
    const reason = each === digest ? denial.reason : `for its entry ${each.slice(0, 19)}…, ${denial.reason}`;
    return asBan({ ...denial, reason, digest });
  }
  return undefined;
}

/** Marks a denial as one of a build by its digest. */
export function asBan(denial: Denial): Denial {
  return { ...denial, isBan: true, remedy: BAN_REMEDY };
}

/**
 * Returns the time at which the first exception that lifts a `reject` scope for one of `digests` lapses, or Infinity. An
 * allow must end then, even if another exception goes on covering the image.
 */
export function liftedUntil(query: OfflineQuery, reference: Reference, digests: readonly string[]): number {
  const rejected = digests.filter((digest) => rejectingScopeOf(query, reference, digest));
  return Math.min(...rejected.map((digest) => exceptionNaming(query, reference, digest)?.until ?? 0));
}

function banOf({ policy }: OfflineQuery, digest: string): Denial | undefined {
  const ban = policy.bans.get(digest);
  const why = ban?.reason === undefined ? '' : `: ${printable(ban.reason, 200)}`;
  return ban && deny('rejected', 'rule', `the build ${digest} is banned${why}`);
}

function rejectionOf(query: OfflineQuery, reference: Reference, digest: string): Denial | undefined {
  const scope = rejectingScopeOf(query, reference, digest);
  if (!scope || exceptionNaming(query, reference, digest)) return undefined;
  const rejecting = { ...scope, requirements: scope.requirements.filter(({ type }) => type === 'reject') };
  const denial = firstBrokenRule(rejecting, query, reference);
  return denial && { ...denial, scope: scope.label };
}

function rejectingScopeOf({ policy }: OfflineQuery, { name }: Reference, digest: string): Scope | undefined {
  const scope = policy.scopes.digests.get(name)?.get(digest);
  return scope && rejectsAll(scope) ? scope : undefined;
}
