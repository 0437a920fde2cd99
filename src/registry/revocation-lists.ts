// Holds certificate revocation lists. A download is reused only briefly, since a CA may publish a new list at any time.
// The last list of a check that reached a status is also kept until its next update, for when the CA's server is down.
import { LRUCache } from 'lru-cache';
import { LoadingCache } from '../concurrency/loading-cache.ts';
import { holdUntilEnd } from '../concurrency/working-memory.ts';
import { LIMITS } from '../support/limits.ts';
import { type Caller, jobOf } from './caller.ts';

export interface KeptList {
  readonly bytes: Uint8Array;
  readonly thisUpdate: Date;
}

type Shelf = LRUCache<string, KeptList>;

const REUSE_MS = 30_000;
/** For the downloads, for the kept lists of the cluster's policies, and for those of one namespace's policies. */
const MAX_BYTES = 1.5 * LIMITS.revocationListBytes;

export class RevocationLists {
  readonly #downloads = new LoadingCache<Buffer>({
    maxBytes: MAX_BYTES,
    sizeOf: ({ length }) => length,
    lifetime: () => ({ freshMs: REUSE_MS }),
  });
  readonly #keptForCluster = newShelf();
  /** A namespace policy can bring its own CA and any number of lists, which must not push out those of the others. */
  readonly #keptByNamespace = new LRUCache<string, Shelf>({
    maxSize: 2 * MAX_BYTES,
    sizeCalculation: (shelf) => 1000 + shelf.calculatedSize,
  });

  async download(caller: Caller, url: string, fetch: () => Promise<Buffer>): Promise<Buffer> {
    const job = jobOf(caller);
    const list = await this.#downloads.get(keyOf(caller, url), fetch, { job });
    holdUntilEnd(job, list, list.length);
    return list;
  }

  /** An older list does not replace a newer one, or a replay over plain HTTP could undo a revocation for days. */
  keep(caller: Caller, url: string, list: KeptList): void {
    const { tenant } = caller.registries;
    const shelf = this.#shelfOf(caller) ?? newShelf();
    const before = shelf.get(keyOf(caller, url));
    if (before && before.thisUpdate > list.thisUpdate) return;
    shelf.set(keyOf(caller, url), list);
    if (!tenant) return;
    // The cache works out a shelf's size only when the shelf is added.
    this.#keptByNamespace.delete(tenant);
    this.#keptByNamespace.set(tenant, shelf);
  }

  /** The list may be out of date by now. That is checked where it is verified, at each use. */
  kept(caller: Caller, url: string): Uint8Array | undefined {
    return this.#shelfOf(caller)?.get(keyOf(caller, url))?.bytes;
  }

  #shelfOf({ registries: { tenant } }: Caller): Shelf | undefined {
    return tenant ? this.#keptByNamespace.get(tenant) : this.#keptForCluster;
  }
}

function newShelf(): Shelf {
  return new LRUCache({ maxSize: MAX_BYTES, sizeCalculation: ({ bytes }, key) => 200 + key.length + bytes.length });
}

/** Lists are held apart for each set of registry settings, since those decide which addresses may be dialled. */
function keyOf({ registries }: Caller, url: string): string {
  return `${registries.id} ${url}`;
}
