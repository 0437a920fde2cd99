import { LRUCache } from 'lru-cache';
import { type CacheStats, LoadingCache } from '../concurrency/loading-cache.ts';
import type { Endpoint, Reference } from '../image/reference.ts';
import {
  allowsFallback,
  type Doubt,
  gravest,
  toError,
  toUndecided,
  type Undecided,
  UndecidedError,
  withDoubts,
} from '../image/verdict.ts';
import { RegistryApi } from './api.ts';
import { Tokens } from './auth/tokens.ts';
import type { Caller } from './caller.ts';
import { HttpClient, type HttpOptions } from './http/client.ts';
import type { Waiter } from './http/hangs.ts';
import type { StallSubject } from './http/stalls.ts';
import { type Fetched, type RegistryServices, RemoteRepository } from './repository.ts';

/** An image's digest, and the endpoint that serves it. Its signatures are looked for there and nowhere else. */
export interface Location {
  readonly digest: string;
  readonly endpoint: Endpoint;
  /** Set if the registry has said so, which saves fetching the manifest to look for platforms. */
  readonly isSingleImage: boolean;
  /** Why the endpoints before this one were passed over, if any were. */
  readonly doubts?: readonly Doubt[] | undefined;
}

/** The way in to registries. It owns the connections, the tokens and the short-lived cache of what was fetched. */
export class RegistryClient {
  readonly #services: RegistryServices;
  readonly #tokens: Tokens;

  constructor(options: HttpOptions = {}) {
    const http = new HttpClient(options);
    this.#tokens = new Tokens(http);
    const fetched = new LoadingCache<Fetched>({
      maxBytes: 4 * 2 ** 20,
      sizeOf: ({ bytes }) => 800 + bytes,
      lifetime: ({ freshMs }) => ({ freshMs }),
    });
    const manifests = new LRUCache<string, string>({
      maxSize: 8 * 2 ** 20,
      sizeCalculation: ({ length }) => 150 + length,
    });
    this.#services = { http, api: new RegistryApi(http, this.#tokens), fetched, manifests };
  }

  get cacheStats(): Record<string, CacheStats> {
    return { tokens: this.#tokens.stats, content: this.#services.fetched.stats };
  }

  open(caller: Caller, endpoint: Endpoint): RemoteRepository {
    return new RemoteRepository(this.#services, caller, endpoint);
  }

  /** The first endpoint that has the image is final. A digest with one endpoint needs no request. */
  async locate(caller: Caller, reference: Reference): Promise<Location> {
    const endpoints = caller.registries.endpoints(reference);
    const { tag = 'latest', digest } = reference;
    const failures: Undecided[] = [];
    const doubts: Doubt[] = [];
    for (const [index, endpoint] of endpoints.entries()) {
      const isLast = index === endpoints.length - 1;
      if (digest !== undefined && isLast && failures.length === 0)
        return locationOf({ digest, endpoint, isSingleImage: false }, doubts);
      try {
        const resolved = await this.open(caller, endpoint).resolve(digest ?? tag);
        const found = { digest: digest ?? resolved.digest, endpoint, isSingleImage: resolved.isSingleImage };
        return locationOf(found, doubts.map(onceImageIsFound));
      } catch (error) {
        // That a mirror lacks an image says nothing. That it refuses must not hide behind an unreachable origin.
        const failure = toUndecided(error);
        if (isLast || failure.code !== 'image-not-found') failures.push(failure);
        const kind =
          failure.code === 'image-not-found' ? 'no-image' : allowsFallback(failure) ? 'down' : 'nothing-found';
        doubts.push({ kind, source: endpoint.name });
      }
    }
    const failure = gravest(failures);
    throw failure
      ? toError(withDoubts(failure, doubts))
      : new UndecidedError('image-not-found', `no endpoint serves ${reference.name}`);
  }

  hasStalled(subject: StallSubject, since: number): boolean {
    return this.#services.http.stalls.since(subject, since);
  }

  isHanging(waiter: Waiter): boolean {
    return this.#services.http.hangs.isHanging(waiter);
  }

  suspectHang(waiter: Waiter): void {
    this.#services.http.hangs.suspect(waiter);
  }

  close(): Promise<void> {
    return this.#services.http.close();
  }
}

function locationOf(found: Location, doubts: readonly Doubt[]): Location {
  return doubts.length === 0 ? found : { ...found, doubts };
}

/** An image that one endpoint lacks and another has is not deleted. */
function onceImageIsFound(doubt: Doubt): Doubt {
  return doubt.kind === 'no-image' ? { ...doubt, kind: 'nothing-found' } : doubt;
}
