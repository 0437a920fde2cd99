import { LRUCache } from 'lru-cache';
import { getOrCreate } from '../../parse/values.ts';
import { keyOfSubject, type StallSubject } from './stalls.ts';

/** A probe that has had no answer for this long shows that its host hangs. */
const SILENCE_MS = 400;
/** A host is given another chance once no request to it has timed out for this long. */
const FORGET_MS = 30_000;

/**
 * Knows which registries hang, so that only the first review waits for one. One slow request proves nothing, since a pod
 * author can cause that. So its host gets a probe, and hangs only while that and every other request to it go unanswered.
 */
export class Hangs<Request extends { readonly url: URL; readonly caller: StallSubject }> {
  readonly #sendProbe: (like: Request) => Promise<unknown>;
  readonly #underWay = new Map<string, Set<Request>>();
  /** For each registry, when each of its hosts was sent a probe that is still unanswered. */
  readonly #probedAt = new LRUCache<string, Map<string, number>>({ max: 4096, ttl: FORGET_MS });

  constructor(sendProbe: (like: Request) => Promise<unknown>) {
    this.#sendProbe = sendProbe;
  }

  async watch<T>(request: Request, send: () => Promise<T>): Promise<T> {
    const key = keyOfSubject(request.caller);
    const requests = getOrCreate(this.#underWay, key, () => new Set()).add(request);
    try {
      const reply = await send();
      this.#probedAt.get(key)?.delete(request.url.host);
      return reply;
    } catch (error) {
      const probes = this.#probedAt.get(key);
      // Setting it again restarts its lifetime.
      if (probes?.has(request.url.host)) this.#probedAt.set(key, probes);
      throw error;
    } finally {
      requests.delete(request);
      if (requests.size === 0 && this.#underWay.get(key) === requests) this.#underWay.delete(key);
    }
  }

  /** Probes each host that a request for this registry is waiting for, such as its token service or its lookaside. */
  probe(subject: StallSubject): void {
    const key = keyOfSubject(subject);
    for (const request of [...(this.#underWay.get(key) ?? [])]) {
      const probes = this.#probedAt.get(key) ?? new Map<string, number>();
      if (probes.has(request.url.host)) continue;
      this.#probedAt.set(key, probes.set(request.url.host, performance.now()));
      this.#sendProbe(request).catch(() => undefined);
    }
  }

  isHanging(subject: StallSubject): boolean {
    const probes = this.#probedAt.get(keyOfSubject(subject))?.values() ?? [];
    return [...probes].some((sentAt) => performance.now() - sentAt >= SILENCE_MS);
  }
}
