// Starts and ends the worker threads. pool.ts decides how many run at once, and for whom.
import path from 'node:path';
import type { Piscina } from 'piscina';
import { within } from '../../concurrency/timing.ts';
import { UndecidedError } from '../../image/verdict.ts';
import { systemCodeOf } from '../../support/errors.ts';
import { lazily } from '../../support/lazy.ts';

const WORKER_FILE = new URL(`./worker${path.extname(import.meta.url)}`, import.meta.url).href;
const HEAP_MIB = 512;
/** A thread that a task leaves larger than this is ended. Only that gives its memory back at once. */
const KEPT_BYTES = 96 * 2 ** 20;
/** A quicker task cannot have grown its thread by much. */
const QUICK_TASK_MS = 30;
const MEASURE_MS = 1000;
const piscina = lazily<typeof import('piscina')>('piscina');

export interface Task {
  readonly name: keyof typeof import('./worker.ts');
  readonly input: unknown;
  /** A buffer in `input` that moves to the thread, rather than being copied. */
  readonly moved?: ArrayBuffer | undefined;
}

/** Each thread is a Piscina pool of one, so that it can be ended by itself. */
export class Threads {
  readonly #all = new Set<Piscina>();
  /** The thread that worked last is used first, so that the others reach their idle timeout. */
  readonly #idle: Piscina[] = [];

  /** Runs a task on a thread that has no other. Aborting ends the thread, and rejects with the signal's reason. */
  async run<T>({ name, input, moved }: Task, signal: AbortSignal): Promise<T> {
    const thread = this.#idle.pop() ?? this.#create();
    const startedAt = performance.now();
    let isReusable = false;
    try {
      const result = (await thread.run(input, { name, signal, transferList: (moved && [moved]) as never })) as T;
      isReusable = performance.now() - startedAt < QUICK_TASK_MS || (await bytesOf(thread)) <= KEPT_BYTES;
      return result;
    } catch (error) {
      signal.throwIfAborted();
      if (!isOutOfMemory(error)) throw error;
      throw new UndecidedError('limit-exceeded', `it took more than ${HEAP_MIB} MiB to process`, { cause: error });
    } finally {
      if (isReusable) this.#idle.push(thread);
      else await this.#end(thread);
    }
  }

  async close(): Promise<void> {
    this.#idle.length = 0;
    await Promise.all([...this.#all].map((thread) => this.#end(thread)));
  }

  async #end(thread: Piscina): Promise<void> {
    if (this.#all.delete(thread)) await thread.destroy();
  }

  #create(): Piscina {
    const thread = new (piscina().Piscina)({
      filename: WORKER_FILE,
      name: 'acceptSignature',
      minThreads: 0,
      maxThreads: 1,
      idleTimeout: 30_000,
      // Piscina's default `Atomics.wait` blocks the worker's event loop, and OpenPGP.js needs timers and the thread
      // pool to finish.
      atomics: 'disabled',
      recordTiming: false,
      // Lower the workers' priority, so that the main thread can serve cache hits first.
      niceIncrement: 5,
      // In `serve` and `audit`, the semi-space flag of cli/heap.ts takes precedence over the young generation's size
      // here.
      resourceLimits: { maxOldGenerationSizeMb: HEAP_MIB, maxYoungGenerationSizeMb: 6 },
    });
    this.#all.add(thread);
    // Ignore the error of a worker that dies while idle: no task is lost.
    return thread.on('error', () => undefined);
  }
}

export function isOutOfMemory(error: unknown): boolean {
  return systemCodeOf(error instanceof UndecidedError ? error.cause : error) === 'ERR_WORKER_OUT_OF_MEMORY';
}

/** Returns the size of a thread's heap and buffers, or Infinity if it does not say. */
function bytesOf({ threads: [worker] }: Piscina): Promise<number> {
  const measuring = worker?.getHeapStatistics().then((heap) => heap.total_physical_size + heap.external_memory);
  return within(measuring ?? Promise.resolve(0), MEASURE_MS, () => Infinity).catch(() => Infinity);
}
