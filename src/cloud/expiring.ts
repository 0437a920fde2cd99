import { LoadingCache } from '../concurrency/loading-cache.ts';

export interface Expiring<T> {
  readonly value: T;
  readonly expiresAt: number;
}

/** Keeps a clock that is wrong from causing a login for every request. */
const MIN_LIFETIME_MS = 10_000;
const RENEWAL_WAIT_MS = 200;

/**
 * Tokens that concurrent requests share. One that is in use is renewed after a third of its life, and serves on for as long
 * as it lasts if that fails.
 */
export class ExpiringCache<T> {
  readonly #cache = new LoadingCache<Expiring<T>>({
    maxBytes: 4 * 2 ** 20,
    sizeOf: () => 8000,
    lifetime: ({ expiresAt }) => {
      const lifeMs = Math.max(MIN_LIFETIME_MS, expiresAt - Date.now() || 0);
      return { freshMs: lifeMs * 0.5, staleMs: lifeMs * 0.45 };
    },
    refreshAhead: true,
    keepsStale: () => true,
  });

  async get(key: string, load: () => Promise<Expiring<T>>): Promise<T> {
    return (await this.#cache.get(key, load, { staleAfterMs: RENEWAL_WAIT_MS })).value;
  }

  delete(key: string): void {
    this.#cache.delete(key);
  }
}
