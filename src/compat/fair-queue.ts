// The `FairQueue` class of release 0.2.0.
import { Budget } from '../concurrency/budget.ts';
import { Job } from '../concurrency/job.ts';

export interface FairQueueOptions {
  readonly capacity: number;
  readonly perLane: number;
  readonly maxWaitingPerLane: number;
  readonly overflow: () => Error;
}

export class FairQueue {
  readonly #budget: Budget;

  constructor({ capacity, perLane, maxWaitingPerLane, overflow }: FairQueueOptions) {
    this.#budget = new Budget({ total: capacity, share: perLane, maxWaiting: maxWaitingPerLane, overflow });
  }

  get idle(): boolean {
    return this.#budget.isIdle;
  }

  run<T>(lane: string, work: () => Promise<T>): Promise<T> {
    return this.#budget.run(new Job(lane), 1, work);
  }
}
