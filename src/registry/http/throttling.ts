// What to do about a 429: wait and ask again, or give up and leave the endpoint alone for as long as it asks.
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { ERROR_REMEDIES } from '../../image/verdict.ts';
import { retryAfterMs } from '../../network/retry-after.ts';
import { type Caller, callerId } from '../caller.ts';
import type { Waits } from '../waits.ts';
import { type Exchange, type HttpResponse, HttpStatusError } from './exchange.ts';

interface Request extends Pick<Exchange, 'url' | 'method'> {
  readonly caller: Caller;
  readonly loginId?: string | undefined;
}

export const ATTEMPTS = 3;
/** The longest Retry-After that a review can wait for. */
export const LONGEST_RETRY_WAIT_MS = 2000;
/** The cap on how long a Retry-After blocks further requests to an endpoint. */
const LONGEST_HOLD_MS = 60_000;
/** The wait after a 429 with no Retry-After. ECR Public, for example, allows one anonymous pull a second. */
const THROTTLED_WAIT_MS = 1000;
/** How long one request keeps retrying 429s while other requests are getting through. */
const LONGEST_THROTTLING_MS = 30_000;

export class Throttling {
  readonly #waits: Waits;
  readonly #longestWaitMs: number;
  /** The endpoints whose Retry-After has not yet passed, by `keyOf`. Requests to them fail without being sent. */
  readonly #holds = new LRUCache<string, true>({ max: 4096, ttl: LONGEST_HOLD_MS });
  /** The time at which a retry after a 429 last got through, by `keyOf`. */
  readonly #retrySucceededAt = new LRUCache<string, number>({ max: 4096 });

  constructor(waits: Waits, longestWaitMs = 0) {
    this.#waits = waits;
    this.#longestWaitMs = Math.min(longestWaitMs, LONGEST_HOLD_MS);
  }

  /**
   * Calls `send`, and again after a 429. Throws `rate-limited` as an outage after `ATTEMPTS` 429s in a row, or if
   * Retry-After is too long to wait for. While other requests' retries are getting through, the registry is slow rather
   * than down, so the count of 429s restarts. The request then gives up after `LONGEST_THROTTLING_MS`, with an error
   * that `onError: allow` does not admit.
   */
  async send(request: Request, send: () => Promise<HttpResponse>): Promise<HttpResponse> {
    const { url, caller } = request;
    const key = keyOf(request);
    const giveUpAt = performance.now() + Math.max(LONGEST_THROTTLING_MS, 2 * this.#longestWaitMs);
    let longWaitsMs = 0;
    for (let throttledCount = 0; ;) {
      if (this.#holds.has(key)) throw rateLimited({ url, complaint: '' }, this.#holds.getRemainingTTL(key));
      const response = await send();
      if (response.status !== 429) {
        if (throttledCount > 0) this.#retrySucceededAt.set(key, performance.now());
        return response;
      }
      const isMakingProgress =
        performance.now() - (this.#retrySucceededAt.get(key) ?? -Infinity) < 1.5 * THROTTLED_WAIT_MS;
      throttledCount = isMakingProgress ? 1 : throttledCount + 1;
      const serverDelayMs = retryAfterMs(response.headers['retry-after']);
      if (serverDelayMs > LONGEST_RETRY_WAIT_MS) longWaitsMs += serverDelayMs;
      if (throttledCount === ATTEMPTS || longWaitsMs > this.#longestWaitMs) {
        if (serverDelayMs > 0) this.#holds.set(key, true, { ttl: Math.min(serverDelayMs, LONGEST_HOLD_MS) });
        throw rateLimited(response, serverDelayMs);
      }
      if (performance.now() > giveUpAt) throw rateLimited(response, serverDelayMs, false);
      const pause = sleep((serverDelayMs || THROTTLED_WAIT_MS) + 20 + Math.random() * 80);
      const remedy = ERROR_REMEDIES['rate-limited'];
      await this.#waits.during(caller, { what: `${url.origin}, which is limiting requests`, remedy }, pause);
    }
  }
}

/**
 * Registries limit each login, and each of their endpoints, apart. ACR has a much lower limit for referrers, and Docker
 * Hub counts only the GET of a manifest.
 */
function keyOf({ url, method, caller, loginId = '' }: Request): string {
  return `${callerId(caller)} ${loginId} ${url.origin} ${method} ${endpointOf(url) ?? ''}`;
}

function endpointOf({ pathname }: URL): string | undefined {
  return /^\/v2\/.+\/(manifests|blobs|referrers)\/[^/]+$/.exec(pathname)?.[1];
}

function rateLimited(
  { url, complaint }: Pick<HttpResponse, 'url' | 'complaint'>,
  waitMs: number,
  outage = true,
): HttpStatusError {
  const which = endpointOf(url) === 'referrers' ? ' for referrers' : '';
  const wait = waitMs > 0 ? `, and asks to wait ${Math.ceil(waitMs / 1000)} s` : '';
  return new HttpStatusError(429, `${url.origin} is limiting requests${which}${wait}${complaint}`, outage);
}
