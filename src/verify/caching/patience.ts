// How long a step waits for the registry before the receipts are tried. What one review has waited for, no other waits for again.
import { startTimer } from '../../concurrency/timing.ts';
import type { Reference } from '../../image/reference.ts';
import { flatten, needsOf } from '../../policy/requirement.ts';
import { findScope } from '../../policy/scopes.ts';
import type { RegistryClient } from '../../registry/client.ts';
import type { Waiter } from '../../registry/http/hangs.ts';
import type { Query } from '../query.ts';

const DEFAULT_PATIENCE_MS = 2000;

export interface Wait {
  readonly reference: Reference;
  readonly isTagLookup: boolean;
  /** How long the load has already been running, for this review or for another. */
  readonly waitedMs: number;
  /** Whether a receipt could serve. Only such an image may raise the suspicion of a hang, since it once worked. */
  readonly hasReceipt: () => boolean;
  readonly onSlow: () => void;
}

/** Calls `onSlow` once the patience is used up, or at once if the registry is known to hang. Returns how to call that off. */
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
  // At half time, so that the probe's silence is known when the patience ends.
  if (!hangs) timers.push(startTimer(suspect, leftMs / 2));
  return () => timers.forEach(clearTimeout);
}

/** A look-up asks the image's endpoints. A verification also asks the stores that its requirements name. */
function waitersOf({ policy }: Query, reference: Reference): [lookup: Waiter, verification: Waiter] {
  const { registryConfig: registries, scopes } = policy;
  const subject = { registries, imageHost: reference.host, repository: reference.name };
  const endpoints = registries.endpoints(reference).map(({ host }) => host);
  const stores = flatten(findScope(scopes, reference).requirements).map((each) => [
    each.type,
    needsOf(each).signatureRepository?.host,
  ]);
  return [
    { ...subject, route: endpoints.join() },
    { ...subject, route: [endpoints, stores, registries.store(reference).lookaside].join() },
  ];
}
