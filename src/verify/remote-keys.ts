// Caches the public keys that `keyRef` names in a KMS or a Secret. They are read when a policy loads and refreshed in
// the background, so no review waits for a KMS. If a refresh fails, the last key stays trusted. A key that has been
// disabled or deleted stops being trusted.
import { UndecidedError } from '../image/verdict.ts';
import { KeyGone, type KeyRef } from '../policy/keys/key-ref.ts';
import type { Policy } from '../policy/policy.ts';
import type { PublicKey } from '../signature/sigstore/public-key.ts';
import { messageOf } from '../support/errors.ts';
import { getOrCreate } from '../support/maps.ts';
import { printable } from '../support/text.ts';

export interface RemoteKey {
  /** Empty until the first successful read, and after the key is disabled or deleted. */
  readonly keys: readonly PublicKey[];
  /** Why the last read from the KMS or Secret returned no key. */
  readonly problem?: string | undefined;
  /** What to do about `problem`, if the read failed for a known cause. */
  readonly remedy?: string | undefined;
  /** The keys that the URI stood for before it was rotated. They are not trusted, and only explain a denial. */
  readonly formerKeys?: readonly PublicKey[] | undefined;
  readonly isGone?: boolean;
  /** The time at which the key service last returned the key, or reported it gone. Unset if it has done neither. */
  readonly confirmedAt?: number | undefined;
}

/** Returns the current keys. If the key service lists earlier versions too, it passes each to `onFormer`. */
type ReadKeys = (ref: KeyRef, onFormer: (key: PublicKey) => void) => Promise<PublicKey[]>;

const MAX_FORMER_KEYS = 8;
const NOT_YET: RemoteKey = { keys: [], problem: 'it has not been read yet' };

export class RemoteKeys {
  readonly #read: ReadKeys;
  readonly #known = new Map<string, RemoteKey & { readonly id: string }>();
  readonly #reading = new Map<string, Promise<RemoteKey>>();

  constructor(read: ReadKeys) {
    this.#read = read;
  }

  get({ uri }: KeyRef): RemoteKey {
    return this.#known.get(uri) ?? NOT_YET;
  }

  /**
   * Returns an ID of the current values of the policy's `keyRef` keys. It goes into cache keys, so that rotating a key
   * invalidates cached verdicts.
   */
  idFor({ keyRefs }: Policy): string {
    return keyRefs.map(({ uri }) => this.#known.get(uri)?.id).join();
  }

  /** Returns the policy's key references for which no read has been attempted. */
  untried({ keyRefs }: Policy): KeyRef[] {
    return keyRefs.filter(({ uri }) => !this.#known.has(uri));
  }

  /** Reads one key again and returns its new state. Concurrent calls share one read. Never rejects. */
  refresh(ref: KeyRef): Promise<RemoteKey> {
    return getOrCreate(this.#reading, ref.uri, async () => {
      const before = this.get(ref);
      const former = [...before.keys, ...(before.formerKeys ?? [])];
      const next = await this.#read(ref, (key) => former.push(key)).then(
        (keys): RemoteKey => ({ keys, formerKeys: otherThan(keys, former), confirmedAt: Date.now() }),
        (error: unknown): RemoteKey => {
          const problem = printable(messageOf(error), 800);
          return error instanceof KeyGone
            ? { keys: [], problem, isGone: true, confirmedAt: Date.now() }
            : { ...this.get(ref), problem, remedy: error instanceof UndecidedError ? error.remedy : undefined };
        },
      );
      this.#known.set(ref.uri, {
        ...next,
        id: next.isGone ? 'gone' : next.keys.map(({ materialId }) => materialId).join('+'),
      });
      this.#reading.delete(ref.uri);
      return next;
    });
  }

  /** Drops a key that no policy uses, so that a policy which names it again later does not trust a stale copy. */
  forget({ uri }: KeyRef): void {
    this.#known.delete(uri);
  }
}

function otherThan(current: readonly PublicKey[], all: readonly PublicKey[]): PublicKey[] {
  const byId = new Map(all.map((key) => [key.materialId, key]));
  for (const { materialId } of current) byId.delete(materialId);
  return [...byId.values()].slice(0, MAX_FORMER_KEYS);
}
