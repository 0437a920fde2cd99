// The `MainThreadBudget` class of release 0.2.0: a tenth of each second.

const MS_PER_SECOND = 100;

export class MainThreadBudget {
  #secondEndsAt = 0;
  #spentMs = 0;

  get hasRoom(): boolean {
    return performance.now() >= this.#secondEndsAt || this.#spentMs < MS_PER_SECOND;
  }

  async spend<T>(work: () => Promise<T>): Promise<T> {
    const startedAt = performance.now();
    if (startedAt >= this.#secondEndsAt) {
      this.#secondEndsAt = startedAt + 1000;
      this.#spentMs = 0;
    }
    try {
      return await work();
    } finally {
      this.#spentMs += performance.now() - startedAt;
    }
  }
}
