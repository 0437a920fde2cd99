import { LRUCache } from 'lru-cache';
import { getOrCreate } from '../../support/maps.ts';
import { keyOfSubject, type StallSubject } from './stalls.ts';

/** A task that is waiting for a registry while it resolves a tag or verifies a digest. */
export interface Waiter extends StallSubject {
  readonly repository: string;
  /**
   * Identifies the registries, mirrors and signature servers that the task needs. Tasks with the same route depend on
   * the same hosts.
   */
  readonly route: string;
}

/** The signs that a host hangs, collected since it last responded to a request other than the `/v2/` probe. */
interface Silence {
  /** The time at which the outstanding probe was sent. Undefined if the last probe got a response. */
  probedAt: number | undefined;
  /** The first repository that was seen waiting for the host. */
  readonly repository: string;
  /** The time at which a second repository was first seen waiting for the host. */
  secondRepositoryAt?: number;
}

/**
 * A host is considered hanging once it has left a `/v2/` probe, or a request for a second repository, unanswered for
 * this long.
 */
const SILENCE_MS = 400;
/** How long a host stays suspected of hanging. Each failed request to the host restarts this time. */
const FORGET_MS = 30_000;

/**
 * Detects hosts that hang, so that only the first review waits for such a host. Later reviews fall back at once to a
 * receipt (a saved record that the image was allowed; see verify/old-allows.ts).
 *
 * One slow request is not enough: the host must also fail to respond to a probe (`GET /v2/`), or delay a request for a
 * second repository. A response for any path other than `/v2/` clears the suspicion.
 */
export class Hangs<Request extends { readonly url: URL; readonly caller: StallSubject }> {
  readonly #sendProbe: (like: Request) => Promise<unknown>;
  readonly #inFlight = new Map<string, Set<Request>>();
  readonly #silences = new LRUCache<string, Silence>({ max: 4096, ttl: FORGET_MS });
  /**
   * For each `Waiter.route` (the servers that a task needs), the hosts that have delayed such a task, such as its
   * registry, token service or signature server.
   */
  readonly #hostsByRoute = new LRUCache<string, Set<string>>({ max: 4096 });

  constructor(sendProbe: (like: Request) => Promise<unknown>) {
    this.#sendProbe = sendProbe;
  }

  /** Runs `send`, tracking the request while it is in flight and recording whether the host responded. */
  async watch<T>(request: Request, send: () => Promise<T>): Promise<T> {
    const key = keyOfSubject(request.caller);
    const requests = getOrCreate(this.#inFlight, key, () => new Set()).add(request);
    try {
      const response = await send();
      this.#noteResponse(request);
      return response;
    } catch (error) {
      // A failed request keeps the host suspected of hanging: setting its record again restarts the TTL.
      this.#silences.set(keyOfHost(request), this.#silences.get(keyOfHost(request)));
      throw error;
    } finally {
      requests.delete(request);
      if (requests.size === 0) this.#inFlight.delete(key);
    }
  }

  /**
   * Reports that a task has waited long for its registry. Sends a `/v2/` probe to each host that has a request in
   * flight for that registry's images.
   */
  suspect(waiter: Waiter): void {
    const waiting = [...(this.#inFlight.get(keyOfSubject(waiter)) ?? [])];
    for (const [host, request] of new Map(waiting.map((each) => [keyOfHost(each), each]))) {
      getOrCreate(this.#hostsByRoute, keyOfRoute(waiter), () => new Set()).add(host);
      const silence = getOrCreate(this.#silences, host, () => ({ probedAt: undefined, repository: waiter.repository }));
      if (silence.repository !== waiter.repository) silence.secondRepositoryAt ??= performance.now();
      if (silence.probedAt !== undefined) continue;
      silence.probedAt = performance.now();
      this.#sendProbe(request).catch(() => undefined);
    }
  }

  isHanging(waiter: Waiter): boolean {
    return [...(this.#hostsByRoute.get(keyOfRoute(waiter)) ?? [])].some((host) => {
      const { probedAt = Infinity, secondRepositoryAt = Infinity } = this.#silences.get(host) ?? {};
      return performance.now() - Math.min(probedAt, secondRepositoryAt) >= SILENCE_MS;
    });
  }

  #noteResponse(request: Request): void {
    const silence = this.#silences.get(keyOfHost(request));
    // A load balancer may respond to /v2/ itself while the storage behind it hangs. So such a response marks the probe
    // as answered, but does not forget that the host has delayed a second repository.
    if (silence && request.url.pathname === '/v2/') silence.probedAt = undefined;
    else this.#silences.delete(keyOfHost(request));
  }
}

function keyOfHost({ caller, url }: { readonly url: URL; readonly caller: StallSubject }): string {
  return `${caller.registries.id} ${url.host}`;
}

function keyOfRoute(waiter: Waiter): string {
  return `${keyOfSubject(waiter)} ${waiter.route}`;
}
