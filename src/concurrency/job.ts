import { LIMITS } from '../support/limits.ts';

export interface JobTimes {
  /** How long somebody waits for the result. */
  readonly awaitedMs?: number | undefined;
  /** How long the work may go on after that, so that a retry finds its result in a cache. */
  readonly graceMs?: number;
}

/**
 * One piece of work, such as the verification of a digest. It tells a `Budget` whose share the work uses, and whether
 * anybody still wants it.
 */
export class Job {
  /** Usually the namespace that the work is for. Empty for work that belongs to none. */
  readonly owner: string;
  readonly #graceMs: number;
  #awaitedUntil: number;
  /** Set only during `run`. */
  #cleanUps: (() => void)[] | undefined;

  constructor(owner = '', { awaitedMs = Infinity, graceMs = LIMITS.abandonedSeconds * 1000 }: JobTimes = {}) {
    this.owner = owner;
    this.#awaitedUntil = performance.now() + awaitedMs;
    this.#graceMs = graceMs;
  }

  get isRunning(): boolean {
    return this.#cleanUps !== undefined;
  }

  /** `now` is a time from `performance.now`. */
  isAwaited(now: number): boolean {
    return now < this.#awaitedUntil;
  }

  isAbandoned(now: number): boolean {
    return now >= this.#awaitedUntil + this.#graceMs;
  }

  /** Notes that another job now waits for the result of this one. */
  joinedBy(other: Job): void {
    this.#awaitedUntil = Math.max(this.#awaitedUntil, other.#awaitedUntil);
  }

  /** Does the job's work, and then calls everything that was passed to `atEnd`. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    const cleanUps: (() => void)[] = (this.#cleanUps = []);
    try {
      return await work();
    } finally {
      this.#cleanUps = undefined;
      for (const cleanUp of cleanUps) cleanUp();
    }
  }

  /** Calls `cleanUp` when `run` ends, or at once if the job is not running. */
  atEnd(cleanUp: () => void): void {
    if (this.#cleanUps) this.#cleanUps.push(cleanUp);
    else cleanUp();
  }
}
