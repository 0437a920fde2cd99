// Decides how long a review waits for the registry before it falls back on a receipt (a saved record that the image was
// allowed). If another review started the same load, the wait counts from that start. There is no wait for a registry
// that is known to hang.
import { startTimer, within } from '../../concurrency/timing.ts';
import type { Reference } from '../../image/reference.ts';
import { toUndecided, type Undecided, UndecidedError } from '../../image/verdict.ts';
import { flatten, needsOf } from '../../policy/requirement.ts';
import { findScope } from '../../policy/scopes.ts';
import type { RegistryClient } from '../../registry/client.ts';
import type { Waiter } from '../../registry/http/hangs.ts';
import type { Query } from '../query.ts';

const DEFAULT_PATIENCE_MS = 2000;
/** How often `waitUnlessHanging` asks whether the registry hangs. It is long enough for a cache hit to arrive first. */
const HANG_CHECK_MS = 100;

export interface Wait {
  readonly reference: Reference;
  readonly isTagLookup: boolean;
  /** How long the load has already been running, for this review or for another. */
  readonly waitedMs: number;
  /**
   * True if the image has a receipt. Only then may a slow wait trigger a probe of whether the registry hangs, so that
   * an image that never verified cannot trigger one.
   */
  readonly hasReceipt: () => boolean;
  readonly onSlow: () => void;
}

/**
 * Calls `onSlow` after `patienceMs`, or at once if the registry is known to hang. Returns a function that cancels the
 * timers.
 */
export function whenPatienceEnds(query: Query, registry: RegistryClient, wait: Wait): () => void {
  const { patienceMs = DEFAULT_PATIENCE_MS } = query;
  const [lookup, verification] = waitersOf(query, wait.reference);
  const own = wait.isTagLookup ? lookup : verification;
  const hangs = registry.isHanging(lookup) || registry.isHanging(own);
  const leftMs = hangs ? 0 : patienceMs - wait.waitedMs;
  const suspect = (): void => {
    if (wait.hasReceipt()) registry.suspectHang(own);
  };
  const timers = [startTimer(wait.onSlow, leftMs)];
  // Start the probe for a hanging registry halfway, so that its result is known when the wait ends.
  if (!hangs) timers.push(startTimer(suspect, leftMs / 2));
  return () => timers.forEach(clearTimeout);
}

export interface OptionalWait {
  readonly reference: Reference;
  /** Returns how long the look-up has been running, for this review or for another. */
  readonly waitedMs: () => number;
  /** True to wait only for `patienceMs`, and not for all of the query's time. */
  readonly isBrief: boolean;
}

/**
 * Waits for a look-up that the verdict can do without. Returns a `timeout` error in its place once the time is up, or
 * the registry is known to hang. Only a wait that used all its time starts the probe for a hanging registry: an earlier
 * probe would take a slow registry for a hanging one, and its images would miss their bans.
 */
export async function waitUnlessHanging<T extends object>(
  lookup: Promise<T>,
  query: Query,
  registry: RegistryClient,
  { reference, waitedMs, isBrief }: OptionalWait,
): Promise<T | Undecided> {
  const { timeoutMs = Infinity, patienceMs = DEFAULT_PATIENCE_MS } = query;
  const limitMs = isBrief ? Math.min(patienceMs, timeoutMs) : timeoutMs;
  for (;;) {
    const result = await within<T | undefined>(lookup, Math.min(HANG_CHECK_MS, limitMs - waitedMs()), () => undefined);
    if (result) return result;
    const [waiter] = waitersOf(query, reference);
    const isOutOfTime = waitedMs() >= limitMs;
    if (isOutOfTime && !isBrief) registry.suspectHang(waiter);
    if (isOutOfTime || registry.isHanging(waiter))
      return toUndecided(new UndecidedError('timeout', `${reference.host} did not answer in time`));
  }
}

/**
 * Describes which servers are needed to resolve the image's tag (its registry and mirrors), and which to verify its
 * digest (those and the servers that hold its signatures). Hangs are tracked separately for each set of servers.
 */
function waitersOf({ policy }: Query, reference: Reference): [lookup: Waiter, verification: Waiter] {
  const { registryConfig: registries, scopes } = policy;
  const subject = { registries, imageHost: reference.host, repository: reference.name };
  const endpoints = registries.endpoints(reference).map(({ host }) => host);
  const requirements = flatten(findScope(scopes, reference).requirements).map((each) => [
    each.type,
    needsOf(each).signatureRepository?.host,
  ]);
  return [
    { ...subject, route: endpoints.join() },
    { ...subject, route: [endpoints, requirements, registries.store(reference).lookaside].join() },
  ];
}
