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
import { RevocationLists } from './revocation-lists.ts';
import type { Wait, Waiting } from './waits.ts';

/**
 * An image's digest, and the registry or mirror that serves it. Signatures stored with the image are looked for only
 * there.
 */
export interface Location {
  readonly digest: string;
  readonly endpoint: Endpoint;
  /** True if the registry's Content-Type shows that this is not an index, which saves fetching the manifest. */
  readonly isSingleImage: boolean;
  /** Why each mirror that was tried before `endpoint` did not serve the image. */
  readonly doubts?: readonly Doubt[] | undefined;
}

/** The entry point for registry access. Owns the connections, the tokens and a short-lived cache of fetched content. */
export class RegistryClient {
  readonly #services: RegistryServices;
  readonly #tokens: Tokens;

  constructor(options: HttpOptions & Partial<Pick<RegistryServices, 'mutableMs'>> = {}) {
    const http = new HttpClient(options);
    this.#tokens = new Tokens(http);
    const fetched = new LoadingCache<Fetched>({
      maxBytes: 4 * 2 ** 20,
      sizeOf: ({ bytes }) => 800 + bytes,
      lifetime: ({ freshMs }) => ({ freshMs }),
    });
    const manifests = new LRUCache<string, string>({
      maxSize: 4 * 2 ** 20,
      sizeCalculation: ({ length }) => 150 + length,
    });
    this.#services = {
      http,
      api: new RegistryApi(http, this.#tokens),
      fetched,
      manifests,
      revocationLists: new RevocationLists(),
      mutableMs: options.mutableMs,
    };
  }

  get cacheStats(): Record<string, CacheStats> {
    return { tokens: this.#tokens.stats, content: this.#services.fetched.stats };
  }

  open(caller: Caller, endpoint: Endpoint): RemoteRepository {
    return new RemoteRepository(this.#services, caller, endpoint);
  }

  /**
   * Returns the digest of `reference`, and the first of its mirrors and origin registry that has it. If all fail,
   * throws the most definite error, such as a refused login rather than an outage, so that no fallback admits the image
   * on the milder one. For a reference by digest, the last of them is returned without a request, unless an earlier one
   * failed with an error other than "not found". So success does not prove that the image exists.
   */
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
        // A mirror that lacks the image is normal. Keep its other errors, so that an outage at the origin cannot mask a
        // refusal by the mirror.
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

  /** Returns what the requests for an image have been waiting for longest, if anything. */
  longestWait(caller: Waiting): Wait | undefined {
    return this.#services.http.waits.longestOf(caller);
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

/**
 * Called once some registry or mirror has served the image. An earlier mirror's `no-image` then does not show that the
 * image was deleted, so it becomes the weaker `nothing-found`.
 */
function onceImageIsFound(doubt: Doubt): Doubt {
  return doubt.kind === 'no-image' ? { ...doubt, kind: 'nothing-found' } : doubt;
}
