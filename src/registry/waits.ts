import { getOrCreate } from '../support/maps.ts';

/** Something outside this process that the check of an image is waiting for. */
export interface Wait {
  readonly what: string;
  /** Set if the wait has a cause of its own, such as a cloud login. Unset for an ordinary request to a server. */
  readonly remedy?: string;
}

/** The parts of a `Caller` that tell whose wait it is. */
export interface Waiting {
  readonly registries: { readonly id: string };
  readonly keychain: { readonly id: string };
  readonly imageName?: string;
}

/** Keeps track of what is being waited for, so that a timeout can name it. */
export class Waits {
  /** Each set is in the order in which its waits began. */
  readonly #current = new Map<string, Set<Wait>>();

  async during<T>(caller: Waiting, wait: Wait, work: Promise<T>): Promise<T> {
    const key = keyOf(caller);
    const entry = { ...wait };
    const waits = getOrCreate(this.#current, key, () => new Set()).add(entry);
    try {
      return await work;
    } finally {
      waits.delete(entry);
      if (waits.size === 0) this.#current.delete(key);
    }
  }

  /** Returns the caller's longest wait. One with a cause of its own goes first, since it explains the others. */
  longestOf(caller: Waiting): Wait | undefined {
    const waits = [...(this.#current.get(keyOf(caller)) ?? [])];
    return waits.find(({ remedy }) => remedy !== undefined) ?? waits[0];
  }
}

function keyOf({ registries, keychain, imageName = '' }: Waiting): string {
  return `${registries.id} ${keychain.id} ${imageName}`;
}
