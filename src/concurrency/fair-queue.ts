import { getOrCreate } from '../support/maps.ts';

export interface FairQueueOptions {
  readonly capacity: number;
  /**
   * The most tasks that one lane (a named group of tasks, such as one namespace's) may run at once, out of `capacity`.
   */
  readonly perLane: number;
  readonly maxWaitingPerLane: number;
  /** Creates the error that `run` throws when a lane already has `maxWaitingPerLane` tasks waiting. */
  readonly overflow: () => Error;
}

interface Lane {
  running: number;
  readonly waiting: (() => void)[];
}

/**
 * Limits concurrency. Each task belongs to a named *lane*, such as its namespace. Lanes are served round-robin, so that
 * a flood of tasks in one cannot starve the others.
 */
export class FairQueue {
  readonly #options: FairQueueOptions;
  readonly #lanes = new Map<string, Lane>();
  #running = 0;

  constructor(options: FairQueueOptions) {
    this.#options = options;
  }

  get idle(): boolean {
    return this.#lanes.size === 0;
  }

  async run<T>(laneName: string, work: () => Promise<T>): Promise<T> {
    const lane = getOrCreate(this.#lanes, laneName, (): Lane => ({ running: 0, waiting: [] }));
    if (this.#hasRoom(lane)) this.#occupy(lane);
    else if (lane.waiting.length >= this.#options.maxWaitingPerLane) throw this.#options.overflow();
    else await new Promise<void>((start) => lane.waiting.push(start));
    try {
      return await work();
    } finally {
      this.#release(laneName, lane);
    }
  }

  #hasRoom(lane: Lane): boolean {
    return this.#running < this.#options.capacity && lane.running < this.#options.perLane;
  }

  #occupy(lane: Lane): void {
    this.#running++;
    lane.running++;
  }

  #release(name: string, lane: Lane): void {
    this.#running--;
    lane.running--;
    // A Map keeps insertion order, so deleting and setting the key sends this lane to the back of the round-robin.
    this.#lanes.delete(name);
    if (lane.running + lane.waiting.length > 0) this.#lanes.set(name, lane);
    for (const next of this.#lanes.values()) {
      if (next.waiting.length === 0 || !this.#hasRoom(next)) continue;
      this.#occupy(next);
      next.waiting.shift()?.();
      return;
    }
  }
}
