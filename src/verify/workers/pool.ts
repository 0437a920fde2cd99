import { availableParallelism } from 'node:os';
import path from 'node:path';
import type { Piscina } from 'piscina';
import { FairQueue } from '../../concurrency/fair-queue.ts';
import { pastLimit, UndecidedError, type Verdict } from '../../image/verdict.ts';
import { invalidPolicy, type LoadedPolicy, unfinishedPolicy } from '../../policy/policy.ts';
import type { PolicySource } from '../../policy/read/source.ts';
import { messageOf, systemCodeOf } from '../../support/errors.ts';
import { lazily } from '../../support/lazy.ts';
import { LIMITS } from '../../support/limits.ts';
import type { Unanswered } from '../accept/revocation-questions.ts';
import type { AcceptRequest, Unrelated } from '../accept/request.ts';
import { type Executor, inlineExecutor, type TaskOwner } from './executor.ts';
import { isLightPolicy, isLightSignature, MainThreadBudget } from './light-work.ts';

const WORKER_FILE = new URL(`./worker${path.extname(import.meta.url)}`, import.meta.url).href;
const TASK_TIMEOUT_MS = 30_000;
const UNTRUSTED_TASK_TIMEOUT_MS = 10_000;
const WORKER_HEAP_MB = 512;
const NAMESPACE_THREADS = 2;
const piscina = lazily<typeof import('piscina')>('piscina');

/**
 * A pool of worker threads, which start on demand and exit when idle. Some threads are reserved for cluster policies.
 * Namespace policies share the rest round-robin, and each namespace runs one task at a time, so that an expensive
 * policy delays only its own namespace.
 */
export class WorkerPool implements Executor {
  #threads: Piscina | undefined;
  readonly #maxThreads: number;
  readonly #mainThread = new MainThreadBudget();
  readonly #mainQueue = taskQueue(1, 1);
  readonly #clusterQueue: FairQueue;
  readonly #namespaceQueue = taskQueue(NAMESPACE_THREADS, 1);

  constructor(clusterThreads = Math.min(4, Math.max(1, availableParallelism() - 1))) {
    this.#clusterQueue = taskQueue(clusterThreads, clusterThreads);
    this.#maxThreads = clusterThreads + NAMESPACE_THREADS;
  }

  async acceptSignature(request: AcceptRequest, owner: TaskOwner): Promise<Verdict | Unrelated | Unanswered> {
    if (owner.tenant === '' && isLightSignature(request)) {
      const { acceptSignature } = await import('../accept/accept.ts');
      // Run one at a time. A check is charged to the main thread's time budget only when it ends, so a concurrent burst
      // would all start while the budget still had room.
      const verdict = await this.#mainQueue.run(owner.namespace, async () =>
        this.#mainThread.hasRoom ? this.#mainThread.spend(() => acceptSignature(request)) : undefined,
      );
      if (verdict) return verdict;
    }
    return this.#run('acceptSignature', request, owner);
  }

  /**
   * Compiles a policy, and never rejects. If compiling a cluster policy crashes or times out, it is retried at once,
   * since all pods depend on it. `ActivePolicies` also retries such failures later.
   */
  async compilePolicy(source: PolicySource, attempts = source.namespace === undefined ? 3 : 1): Promise<LoadedPolicy> {
    try {
      if (isLightPolicy(source)) return await inlineExecutor.compilePolicy(source);
      return await this.#run('compilePolicy', source, { tenant: source.namespace ?? '', namespace: '' });
    } catch (error) {
      if (attempts > 1) return this.compilePolicy(source, attempts - 1);
      const unfinished = unfinishedPolicy(source, messageOf(error));
      // Out of memory makes the policy invalid: every worker has the same heap limit, so a retry would fail too.
      return isOutOfMemory(error) ? invalidPolicy(source, unfinished.problem) : unfinished;
    }
  }

  async close(): Promise<void> {
    await this.#threads?.destroy();
  }

  #run<T>(name: keyof Executor, input: unknown, { tenant, namespace }: TaskOwner): Promise<T> {
    const timeoutMs = tenant ? UNTRUSTED_TASK_TIMEOUT_MS : TASK_TIMEOUT_MS;
    return (tenant ? this.#namespaceQueue : this.#clusterQueue).run(tenant || namespace, async () => {
      const abort = new AbortController();
      const timer = setTimeout(() => abort.abort(), timeoutMs);
      try {
        this.#threads ??= createThreads(this.#maxThreads);
        return (await this.#threads.run(input, { name, signal: abort.signal })) as T;
      } catch (error) {
        if (abort.signal.aborted)
          throw new UndecidedError('limit-exceeded', `it took more than ${timeoutMs / 1000} s to process`);
        if (!isOutOfMemory(error)) throw error;
        throw new UndecidedError('limit-exceeded', `it took more than ${WORKER_HEAP_MB} MiB to process`, {
          cause: error,
        });
      } finally {
        clearTimeout(timer);
      }
    });
  }
}

function isOutOfMemory(error: unknown): boolean {
  return systemCodeOf(error instanceof UndecidedError ? error.cause : error) === 'ERR_WORKER_OUT_OF_MEMORY';
}

function createThreads(maxThreads: number): Piscina {
  const threads = new (piscina().Piscina)({
    filename: WORKER_FILE,
    name: 'acceptSignature',
    minThreads: 0,
    maxThreads,
    idleTimeout: 30_000,
    // Piscina's default `Atomics.wait` blocks the worker's event loop, and OpenPGP.js needs timers and the thread pool
    // to finish.
    atomics: 'disabled',
    recordTiming: false,
    // Lower the workers' priority, so that the main thread can serve cache hits first.
    niceIncrement: 5,
    // In `serve` and `audit`, the semi-space flag of cli/heap.ts takes precedence over the young generation's size
    // here.
    resourceLimits: { maxOldGenerationSizeMb: WORKER_HEAP_MB, maxYoungGenerationSizeMb: 6 },
  });
  // Ignore the error of a worker that dies while idle: no task is lost.
  return threads.on('error', () => undefined);
}

function taskQueue(capacity: number, perLane: number): FairQueue {
  const overflow = (): Error => pastLimit('queuedTasks', 'the queue of signature checks');
  return new FairQueue({ capacity, perLane, maxWaitingPerLane: LIMITS.queuedTasks, overflow });
}
