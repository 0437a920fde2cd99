import { LRUCache } from 'lru-cache';
import { monotonicNow, toWallTime } from '../../concurrency/clock.ts';
import { getOrCreate } from '../../support/maps.ts';
import type { Caller } from '../caller.ts';

export type StallSubject = Pick<Caller, 'registries' | 'imageHost'>;

export function keyOfSubject({ registries, imageHost }: StallSubject): string {
  return `${registries.id} ${imageHost}`;
}

/**
 * Records which registries have been slow or failing. A timeout counts as an outage, which `onError: allow` admits,
 * only for such a registry. Otherwise a pod author could get an image in by causing a timeout, with a short review
 * deadline or a full queue.
 */
export class Stalls {
  /** For each request in flight, the time at which it becomes overdue. */
  readonly #inFlight = new Map<string, Set<{ readonly overdueAt: number }>>();
  readonly #troubledAt = new LRUCache<string, number>({ max: 4096 });

  async watch<T>(subject: StallSubject, allowedMs: number, request: () => Promise<T>): Promise<T> {
    const key = keyOfSubject(subject);
    const entry = { overdueAt: performance.now() + allowedMs };
    const entries = getOrCreate(this.#inFlight, key, () => new Set()).add(entry);
    try {
      return await request();
    } finally {
      if (performance.now() >= entry.overdueAt) this.noteTrouble(subject);
      entries.delete(entry);
      if (entries.size === 0) this.#inFlight.delete(key);
    }
  }

  noteTrouble(subject: StallSubject): void {
    this.#troubledAt.set(keyOfSubject(subject), monotonicNow());
  }

  /** True if a request to the registry has needed a retry or been overdue at any point since `start`, a Unix time. */
  since(subject: StallSubject, start: number): boolean {
    const key = keyOfSubject(subject);
    const isOverdue = [...(this.#inFlight.get(key) ?? [])].some(({ overdueAt }) => performance.now() >= overdueAt);
    return isOverdue || toWallTime(this.#troubledAt.get(key) ?? -Infinity) >= start;
  }
}
