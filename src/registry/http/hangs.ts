import { LRUCache } from 'lru-cache';
import { getOrCreate } from '../../support/maps.ts';
import { keyOfSubject, type StallSubject } from './stalls.ts';

/** One step of a check, as far as hangs are concerned. */
export interface Waiter extends StallSubject {
  readonly repository: string;
  /** Steps on the same route ask the same hosts, so what holds up one holds up the others. */
  readonly route: string;
}

/** What is known of a host since it last served a request. */
interface Silence {
  /** When it was sent a probe that is still unanswered. */
  probedAt: number | undefined;
  /** The first repository whose check it has held up. */
  readonly repository: string;
  /** When it began to hold up another. */
  spreadAt?: number;
}

/** A host hangs once a probe, or a second repository, has had no answer for this long. */
const SILENCE_MS = 400;
/** A host is given another chance once no request to it has failed for this long. */
const FORGET_MS = 30_000;

/**
 * Knows which hosts hang, so that only the first review waits for one. One slow request proves too little. So a host hangs
 * only if it also leaves a probe unanswered, or holds up a second repository. It stops hanging when it serves any request.
 */
export class Hangs<Request extends { readonly url: URL; readonly caller: StallSubject }> {
  readonly #sendProbe: (like: Request) => Promise<unknown>;
  readonly #underWay = new Map<string, Set<Request>>();
  readonly #silences = new LRUCache<string, Silence>({ max: 4096, ttl: FORGET_MS });
  /** The hosts that have held up each route, such as its registry, its token service or its lookaside. */
  readonly #hostsByRoute = new LRUCache<string, Set<string>>({ max: 4096 });

  constructor(sendProbe: (like: Request) => Promise<unknown>) {
    this.#sendProbe = sendProbe;
  }

  async watch<T>(request: Request, send: () => Promise<T>): Promise<T> {
    const key = keyOfSubject(request.caller);
    const requests = getOrCreate(this.#underWay, key, () => new Set()).add(request);
    try {
      const reply = await send();
      this.#noteReply(request);
      return reply;
    } catch (error) {
      // Setting it again restarts its lifetime.
      this.#silences.set(keyOfHost(request), this.#silences.get(keyOfHost(request)));
      throw error;
    } finally {
      requests.delete(request);
      if (requests.size === 0) this.#underWay.delete(key);
    }
  }

  /** Call it for a step that is slow. It probes each host that this registry's requests are waiting for. */
  suspect(waiter: Waiter): void {
    const waiting = [...(this.#underWay.get(keyOfSubject(waiter)) ?? [])];
    for (const [host, request] of new Map(waiting.map((each) => [keyOfHost(each), each]))) {
      getOrCreate(this.#hostsByRoute, keyOfRoute(waiter), () => new Set()).add(host);
      const silence = getOrCreate(this.#silences, host, () => ({ probedAt: undefined, repository: waiter.repository }));
      if (silence.repository !== waiter.repository) silence.spreadAt ??= performance.now();
      if (silence.probedAt !== undefined) continue;
      silence.probedAt = performance.now();
      this.#sendProbe(request).catch(() => undefined);
    }
  }

  isHanging(waiter: Waiter): boolean {
    return [...(this.#hostsByRoute.get(keyOfRoute(waiter)) ?? [])].some((host) => {
      const { probedAt = Infinity, spreadAt = Infinity } = this.#silences.get(host) ?? {};
      return performance.now() - Math.min(probedAt, spreadAt) >= SILENCE_MS;
    });
  }

  #noteReply(request: Request): void {
    const silence = this.#silences.get(keyOfHost(request));
    // A front end may answer /v2/ by itself, while the storage behind it hangs.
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
