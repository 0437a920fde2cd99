import { noteRefusal } from '../../concurrency/budget.ts';
import { pastLimit } from '../../image/verdict.ts';
import { LIMITS } from '../../support/limits.ts';

/**
 * Counts the verifications in flight, and rejects new ones past the limit for their namespace, their registry or the
 * process.
 */
export class Backlog {
  readonly #byOwner = new Map<string, number>();
  #total = 0;

  get size(): number {
    return this.#total;
  }

  async run<T>(host: string, namespace: string | undefined, work: () => Promise<T>): Promise<T> {
    const shares = [
      [`namespace ${namespace ?? ''}`, 'queuedVerificationsPerNamespace'],
      [`registry ${host}`, 'queuedVerificationsPerRegistry'],
    ] as const;
    for (const [owner, limit] of shares) {
      if ((this.#byOwner.get(owner) ?? 0) < LIMITS[limit]) continue;
      noteRefusal(namespace ?? '');
      throw pastLimit(limit, `the work under way for ${owner}`);
    }
    if (this.#total >= LIMITS.queuedVerifications) throw pastLimit('queuedVerifications', 'the work under way');
    const owners = shares.map(([owner]) => owner);
    this.#count(owners, 1);
    try {
      return await work();
    } finally {
      this.#count(owners, -1);
    }
  }

  #count(owners: readonly string[], change: number): void {
    this.#total += change;
    for (const owner of owners) {
      const count = (this.#byOwner.get(owner) ?? 0) + change;
      if (count === 0) this.#byOwner.delete(owner);
      else this.#byOwner.set(owner, count);
    }
  }
}
