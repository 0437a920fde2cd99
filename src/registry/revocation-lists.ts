// Holds certificate revocation lists. A download is reused only briefly, since a CA may publish a new list at any time.
// The last list of a check that reached a status is also kept until its next update, for when the CA's server is down.
import { LRUCache } from 'lru-cache';
import { LoadingCache } from '../concurrency/loading-cache.ts';
import { LIMITS } from '../support/limits.ts';
import type { Caller } from './caller.ts';

export interface KeptList {
  readonly bytes: Uint8Array;
  readonly thisUpdate: Date;
}

const REUSE_MS = 30_000;
/** For each of the two caches. They mostly hold the same buffers. */
const MAX_BYTES = 1.5 * LIMITS.revocationListBytes;

export class RevocationLists {
  readonly #downloads = new LoadingCache<Buffer>({
    maxBytes: MAX_BYTES,
    sizeOf: ({ length }) => length,
    lifetime: () => ({ freshMs: REUSE_MS }),
  });
  readonly #kept = new LRUCache<string, KeptList>({
    maxSize: MAX_BYTES,
    sizeCalculation: ({ bytes }, key) => 200 + key.length + bytes.length,
  });

  download(caller: Caller, url: string, fetch: () => Promise<Buffer>): Promise<Buffer> {
    return this.#downloads.get(keyOf(caller, url), fetch);
  }

  /** An older list does not replace a newer one, or a replay over plain HTTP could undo a revocation for days. */
  keep(caller: Caller, url: string, list: KeptList): void {
    const before = this.#kept.get(keyOf(caller, url));
    if (!before || before.thisUpdate <= list.thisUpdate) this.#kept.set(keyOf(caller, url), list);
  }

  /** The list may be out of date by now. That is checked where it is verified, at each use. */
  kept(caller: Caller, url: string): Uint8Array | undefined {
    return this.#kept.get(keyOf(caller, url))?.bytes;
  }
}

/** Lists are held apart for each set of registry settings, since those decide which addresses may be dialled. */
function keyOf({ registries }: Caller, url: string): string {
  return `${registries.id} ${url}`;
}
