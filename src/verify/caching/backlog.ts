import { pastLimit } from '../../image/verdict.ts';
import { LIMITS } from '../../support/limits.ts';

/** Counts the verifications under way, and refuses more from a registry or namespace that already has its share. */
export class Backlog {
  readonly #bySource = new Map<string, number>();
  #total = 0;

  get size(): number {
    return this.#total;
  }

  async run<T>(host: string, namespace: string | undefined, work: () => Promise<T>): Promise<T> {
    const shares = [
      [`namespace ${namespace ?? ''}`, 'queuedVerificationsPerNamespace'],
      [`registry ${host}`, 'queuedVerificationsPerRegistry'],
    ] as const;
    for (const [source, limit] of shares) {
      if ((this.#bySource.get(source) ?? 0) >= LIMITS[limit])
        throw pastLimit(limit, `the work under way for ${source}`);
    }
    if (this.#total >= LIMITS.queuedVerifications) throw pastLimit('queuedVerifications', 'the work under way');
    const sources = shares.map(([source]) => source);
    this.#count(sources, 1);
    try {
      return await work();
    } finally {
      this.#count(sources, -1);
    }
  }

  #count(sources: readonly string[], change: number): void {
    this.#total += change;
    for (const source of sources) {
      const count = (this.#bySource.get(source) ?? 0) + change;
      if (count === 0) this.#bySource.delete(source);
      else this.#bySource.set(source, count);
    }
  }
}
