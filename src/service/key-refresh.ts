import { monotonicNow } from '../concurrency/clock.ts';
import { backoffMs, repeat } from '../concurrency/timing.ts';
import type { ActivePolicies } from '../policy/in-force/active-policies.ts';
import type { KeyRef } from '../policy/keys/key-ref.ts';
import type { Log } from '../support/log.ts';
import { getOrCreate } from '../support/maps.ts';
import type { RemoteKey, RemoteKeys } from '../verify/remote-keys.ts';

export interface KeyRefreshOptions {
  readonly remoteKeys: RemoteKeys;
  readonly store: ActivePolicies;
  readonly everyMs: number;
  readonly log: Log;
  readonly signal: AbortSignal;
}

const CHECK_MS = 250;
const FIRST_RETRY_MS = 1000;

export function keyRefsInForce(activePolicies: ActivePolicies): KeyRef[] {
  const refs = activePolicies.clusterPolicies.flatMap((policy) => (policy.valid ? policy.keyRefs : []));
  return [...new Map(refs.map((ref) => [ref.uri, ref])).values()];
}

/** Every `everyMs`, refetches the keys that cluster policies name by keyRef. Retries failures sooner, with backoff. */
export function keepKeysFresh({ remoteKeys, store: activePolicies, everyMs, log, signal }: KeyRefreshOptions): void {
  const schedule = new Map<string, { ref: KeyRef; dueAt: number; failures: number }>();

  const refresh = async (entry: { ref: KeyRef; dueAt: number; failures: number }): Promise<void> => {
    const before = remoteKeys.get(entry.ref);
    entry.dueAt = Infinity;
    const { problem, isGone, keys } = await remoteKeys.refresh(entry.ref);
    const key = entry.ref.uri;
    if (problem !== undefined && (entry.failures === 0 || problem !== before.problem)) {
      const effect = isGone
        ? 'a key no longer counts'
        : keys.length > 0
          ? 'cannot read a key; the last one stays'
          : 'cannot read a key';
      log.warn({ key, problem }, effect);
    }
    if (keys[0] && before.keys[0] && keys[0].materialId !== before.keys[0].materialId)
      log.info({ key }, 'a key changed');
    entry.failures = problem === undefined ? 0 : entry.failures + 1;
    entry.dueAt =
      monotonicNow() + (problem === undefined ? everyMs : backoffMs(entry.failures, FIRST_RETRY_MS, everyMs));
  };

  repeat(() => {
    const refs = keyRefsInForce(activePolicies);
    for (const { ref } of schedule.values()) {
      if (!refs.some(({ uri }) => uri === ref.uri) && schedule.delete(ref.uri)) remoteKeys.forget(ref);
    }
    for (const ref of refs) {
      const entry = getOrCreate(schedule, ref.uri, () => ({ ref, dueAt: 0, failures: 0 }));
      if (monotonicNow() >= entry.dueAt) void refresh(entry);
    }
    return Promise.resolve(CHECK_MS);
  }, signal);
}

export function stateOfKey({ keys, problem, isGone }: RemoteKey): 'current' | 'outdated' | 'gone' | 'unread' {
  if (isGone) return 'gone';
  if (problem === undefined) return 'current';
  return keys.length > 0 ? 'outdated' : 'unread';
}
