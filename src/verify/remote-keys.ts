// The keys behind `keyRef`. They are read when a policy loads and then in the background, so no review waits for a KMS.
// In an outage the last key stays. A key that is disabled or deleted stops counting.
import { KeyGone, type KeyRef } from '../policy/keys/key-ref.ts';
import type { Policy } from '../policy/policy.ts';
import type { PublicKey } from '../signature/sigstore/public-key.ts';
import { messageOf } from '../support/errors.ts';
import { getOrCreate } from '../support/maps.ts';
import { printable } from '../support/text.ts';

export interface RemoteKey {
  /** Empty until it has been read, and once it is gone. */
  readonly keys: readonly PublicKey[];
  /** Why the last attempt gave no key. */
  readonly problem?: string | undefined;
  readonly isGone?: boolean;
  /** When its service last said what it is, or that it is gone. */
  readonly confirmedAt?: number | undefined;
}

const NOT_YET: RemoteKey = { keys: [], problem: 'it has not been read yet' };

export class RemoteKeys {
  readonly #read: (ref: KeyRef) => Promise<PublicKey[]>;
  readonly #known = new Map<string, RemoteKey & { readonly id: string }>();
  readonly #reading = new Map<string, Promise<RemoteKey>>();

  constructor(read: (ref: KeyRef) => Promise<PublicKey[]>) {
    this.#read = read;
  }

  get({ uri }: KeyRef): RemoteKey {
    return this.#known.get(uri) ?? NOT_YET;
  }

  /** For cache keys: a changed key retires the verdicts of the policies that name it. */
  idFor({ keyRefs }: Policy): string {
    return keyRefs.map(({ uri }) => this.#known.get(uri)?.id).join();
  }

  /** The keys of a policy that nobody has tried to read. */
  untried({ keyRefs }: Policy): KeyRef[] {
    return keyRefs.filter(({ uri }) => !this.#known.has(uri));
  }

  /** Never rejects. */
  refresh(ref: KeyRef): Promise<RemoteKey> {
    return getOrCreate(this.#reading, ref.uri, async () => {
      const next = await this.#read(ref).then(
        (keys): RemoteKey => ({ keys, confirmedAt: Date.now() }),
        (error: unknown): RemoteKey => {
          const problem = printable(messageOf(error), 800);
          return error instanceof KeyGone
            ? { keys: [], problem, isGone: true, confirmedAt: Date.now() }
            : { ...this.get(ref), problem };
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

  /** A key that comes back into use much later must be read anew. */
  forget({ uri }: KeyRef): void {
    this.#known.delete(uri);
  }
}
