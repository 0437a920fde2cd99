// Keeps each certificate revocation list until its next update, so that a CA's web server can be down meanwhile. A list
// is verified at each use, and not here.
import { LoadingCache } from '../concurrency/loading-cache.ts';
import { LIMITS } from '../support/limits.ts';
import type { Caller } from './caller.ts';
import { SMALL_BLOB_BYTES } from './http/exchange.ts';

export interface FetchedList {
  readonly bytes: Buffer;
  readonly nextUpdate: Date;
}

/** A CA may publish a new list early, so a kept one is fetched again after this long. */
const REFRESH_MS = { small: 30_000, large: 600_000 };
/** How long a check waits for the new list before it uses the kept one. */
const REFRESH_WAIT_MS = 1000;

export class RevocationLists {
  readonly #cache = new LoadingCache<FetchedList>({
    maxBytes: 2 * LIMITS.revocationListBytes,
    sizeOf: ({ bytes }) => bytes.length,
    lifetime: ({ bytes, nextUpdate }) => ({
      freshMs: bytes.length > SMALL_BLOB_BYTES ? REFRESH_MS.large : REFRESH_MS.small,
      staleMs: Infinity,
      notAfter: nextUpdate.getTime(),
    }),
    keepsStale: () => true,
  });

  /** Lists are kept apart for each set of registry settings, since those decide which addresses may be dialled. */
  async get({ registries }: Caller, url: string, fetch: () => Promise<FetchedList>): Promise<Buffer> {
    return (await this.#cache.get(`${registries.id} ${url}`, fetch, { staleAfterMs: REFRESH_WAIT_MS })).bytes;
  }
}
