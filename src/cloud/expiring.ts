import { LRUCache } from 'lru-cache';
import { LoadingCache } from '../concurrency/loading-cache.ts';
import { isRefusal } from './call.ts';

export interface Expiring<T> {
  readonly value: T;
  readonly expiresAt: number;
}

/** The minimum lifetime assumed for a token, so that clock skew cannot cause a login on every request. */
const MIN_LIFETIME_MS = 10_000;
const RENEWAL_WAIT_MS = 200;
/** A refusal leads to a new login only this long after the last, since any pod can name a repository that refuses. */
export const LOGIN_PAUSE_MS = 5000;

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

  readonly #recentLoads = new LRUCache<string, Promise<Expiring<T>>>({ max: 1024, ttl: LOGIN_PAUSE_MS });

  async get(key: string, load: () => Promise<Expiring<T>>): Promise<T> {
    return (await this.#cache.get(key, () => this.#start(key, load), { staleAfterMs: RENEWAL_WAIT_MS })).value;
  }

  /** Replaces a token that was refused, unless it has only just been fetched. If that fails, the old one stays. */
  async renew(key: string, load: () => Promise<Expiring<T>>): Promise<T> {
    const fresh = await (this.#recentLoads.get(key) ?? this.#start(key, load));
    this.#cache.delete(key);
    return (await this.#cache.get(key, () => Promise.resolve(fresh))).value;
  }

  /** Runs `call` with the token, and once more with a new one if the service answers with the status `refusal`. */
  async use<R>(
    key: string,
    load: () => Promise<Expiring<T>>,
    refusal: number,
    call: (token: T) => Promise<R>,
  ): Promise<R> {
    const token = await this.get(key, load);
    try {
      return await call(token);
    } catch (error) {
      const renewed = isRefusal(error, refusal) ? await this.renew(key, load) : token;
      if (renewed === token) throw error;
      return call(renewed);
    }
  }

  #start(key: string, load: () => Promise<Expiring<T>>): Promise<Expiring<T>> {
    const loading = load();
    this.#recentLoads.set(key, loading);
    return loading;
  }

  delete(key: string): void {
    this.#cache.delete(key);
  }
}
