import { LRUCache } from 'lru-cache';
import { monotonicNow, toWallTime } from '../../concurrency/clock.ts';
import { getOrCreate } from '../../support/maps.ts';
import type { Caller } from '../caller.ts';

export type StallSubject = Pick<Caller, 'registries' | 'imageHost'>;

export function keyOfSubject({ registries, imageHost }: StallSubject): string {
  return `${registries.id} ${imageHost}`;
}

/**
 * Tells a registry that is in trouble from time that ran out for another reason. A pod author can shorten a
 * review's deadline or fill a queue, and must not get an image waived as an outage by that.
 */
export class Stalls {
  /** For each request under way, when it becomes overdue. */
  readonly #underWay = new Map<string, Set<{ readonly overdueAt: number }>>();
  readonly #troubledAt = new LRUCache<string, number>({ max: 4096 });

  async watch<T>(subject: StallSubject, allowedMs: number, request: () => Promise<T>): Promise<T> {
    const key = keyOfSubject(subject);
    const entry = { overdueAt: performance.now() + allowedMs };
    const entries = getOrCreate(this.#underWay, key, () => new Set()).add(entry);
    try {
      return await request();
    } finally {
      if (performance.now() >= entry.overdueAt) this.noteTrouble(subject);
      entries.delete(entry);
      if (entries.size === 0) this.#underWay.delete(key);
    }
  }

  noteTrouble(subject: StallSubject): void {
    this.#troubledAt.set(keyOfSubject(subject), monotonicNow());
  }

  /** Whether a request has failed or been overdue at any time since `start`, a Unix time. */
  since(subject: StallSubject, start: number): boolean {
    const key = keyOfSubject(subject);
    const isOverdue = [...(this.#underWay.get(key) ?? [])].some(({ overdueAt }) => performance.now() >= overdueAt);
    return isOverdue || toWallTime(this.#troubledAt.get(key) ?? -Infinity) >= start;
  }
}
