import { LRUCache } from 'lru-cache';

export interface TimeAllowance {
  /** How much time an owner may use at a stretch. */
  readonly burstMs: number;
  /** How much of its used time is forgiven each second. */
  readonly msPerSecond: number;
  /** `spend` does not charge for work that takes less than this. */
  readonly freeMs?: number;
}

/** Used time is forgiven after this long at the latest. */
const LONGEST_MEMORY_S = 120;

/** Keeps how much time each owner has used of late, as a leaky bucket. */
export class TimeAccounts {
  readonly #allowance: TimeAllowance;
  readonly #spent = new LRUCache<string, { readonly ms: number; readonly at: number }>({ max: 4096 });

  constructor(allowance: TimeAllowance) {
    this.#allowance = allowance;
  }

  spentMs(owner: string): number {
    const spent = this.#spent.get(owner);
    if (!spent) return 0;
    return Math.max(0, spent.ms - ((performance.now() - spent.at) / 1000) * this.#allowance.msPerSecond);
  }

  isOverspent(owner: string): boolean {
    return this.spentMs(owner) > this.#allowance.burstMs;
  }

  charge(owner: string, ms: number): void {
    const most = LONGEST_MEMORY_S * this.#allowance.msPerSecond;
    this.#spent.set(owner, { ms: Math.min(this.spentMs(owner) + ms, most), at: performance.now() });
  }

  /** Runs `work`, and charges the owner for the time that it takes. */
  async spend<T>(owner: string, work: () => Promise<T>): Promise<T> {
    const startedAt = performance.now();
    try {
      return await work();
    } finally {
      const tookMs = performance.now() - startedAt;
      if (tookMs >= (this.#allowance.freeMs ?? 0)) this.charge(owner, tookMs);
    }
  }
}
