import type { Caller } from './caller.ts';

/** Something outside this process that the check of an image is waiting for. */
export interface Wait {
  readonly what: string;
  /** Set if the wait has a cause of its own, such as a cloud login. Unset for an ordinary request to a server. */
  readonly remedy?: string;
}

/** Keeps track of what is being waited for, so that a timeout can name it. */
export class Waits {
  /** In the order in which they began. */
  readonly #current = new Set<{ readonly caller: Caller; readonly wait: Wait }>();

  async during<T>(caller: Caller, wait: Wait, work: Promise<T>): Promise<T> {
    const entry = { caller, wait };
    this.#current.add(entry);
    try {
      return await work;
    } finally {
      this.#current.delete(entry);
    }
  }

  /** Returns the longest wait of these callers. One with a cause of its own goes first, since it explains the others. */
  longestOf(isWanted: (caller: Caller) => boolean): Wait | undefined {
    const waits = [...this.#current].filter(({ caller }) => isWanted(caller)).map(({ wait }) => wait);
    return waits.find(({ remedy }) => remedy !== undefined) ?? waits[0];
  }
}
