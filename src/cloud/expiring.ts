import { LoadingCache } from '../concurrency/loading-cache.ts';

export interface Expiring<T> {
  readonly value: T;
  readonly expiresAt: number;
}

/** The minimum lifetime assumed for a token, so that clock skew cannot cause a login on every request. */
const MIN_LIFETIME_MS = 10_000;
const RENEWAL_WAIT_MS = 200;

/**
 * Caches tokens, with one load per key at a time. A token in use is renewed in the background after a third of its
 * lifetime. If renewal fails, the old token is used until shortly before it expires.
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
