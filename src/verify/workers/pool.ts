// Decides where a check runs, and when it is a namespace's turn.
//
//   work                                        runs on
//   light (see light-work.ts)                   the main thread, while its namespace has time there
//   a large attestation or namespace policy     one thread, which all namespaces share
//   other work for a namespace policy           one of two threads
//   other work for a cluster policy             one of `clusterThreads` + 1 threads
//
// In the last two rows, no namespace gets the last thread, and neither do all those together that have overspent.
import { availableParallelism } from 'node:os';
import { Budget } from '../../concurrency/budget.ts';
import { Job } from '../../concurrency/job.ts';
import { TimeAccounts } from '../../concurrency/time-accounts.ts';
import { within } from '../../concurrency/timing.ts';
import { takeTurnForCheck } from '../../concurrency/turns.ts';
import { LARGE_BLOB_BYTES } from '../../image/stored-signature.ts';
import { UndecidedError, type Verdict } from '../../image/verdict.ts';
import { invalidPolicy, type LoadedPolicy, type PolicyCheck, unfinishedPolicy } from '../../policy/policy.ts';
import { type PolicySource, yamlBytesOf } from '../../policy/read/source.ts';
import { messageOf } from '../../support/errors.ts';
import { runInTimeSlice } from '../../support/time-slice.ts';
import type { Unanswered } from '../accept/revocation-questions.ts';
import type { AcceptRequest, Unrelated } from '../accept/request.ts';
import { type Executor, inlineExecutor, type TaskOwner } from './executor.ts';
import { expectHeadroom } from './headroom.ts';
import { isLightPolicy, isLightSignature } from './light-work.ts';
import { isOutOfMemory, type Task, Threads } from './threads.ts';

type Accepted = Verdict | Unrelated | Unanswered;

interface Placed extends Task {
  readonly job: Job;
  readonly budget: Budget;
  readonly isTrusted: boolean;
  /** Set for a large check, which is refused if the memory is short. */
  readonly inputBytes?: number | undefined;
}

const TASK_TIMEOUT_MS = 30_000;
const UNTRUSTED_TASK_TIMEOUT_MS = 10_000;
/** After this long, a namespace that had already overspent gives up the thread for large work if another waits for it. */
const CONTESTED_TIMEOUT_MS = 5000;
/** YAML takes several hundred times its size to read. */
const LARGE_YAML_BYTES = 2 ** 18;
/** The longest that one check may hold the main thread. It then starts again on a worker. */
const SLICE_MS = 200;
/** The longest that one check may take there, counting the time in which it only waits. */
const LONGEST_WAIT_MS = 2000;
/** What a check that gave up is charged, which sends its namespace to the workers for a while. */
const OVERRUN_CHARGE_MS = 5000;

export class WorkerPool implements Executor {
  readonly #threads = new Threads();
  readonly #mainThreadTime = new TimeAccounts({ burstMs: 1000, msPerSecond: 400 });
  /** Quick tasks are free, since any number of them keeps nobody waiting for long. */
  readonly #workerTime = new TimeAccounts({ burstMs: 1500, msPerSecond: 100, freeMs: 50 });
  readonly #largeWorkTime = new TimeAccounts({ burstMs: CONTESTED_TIMEOUT_MS, msPerSecond: 100 });
  /** One check at a time, because a check is charged only when it ends. */
  readonly #mainThread = new Budget({ total: 1, share: 1, time: this.#mainThreadTime });
  readonly #forLargeWork = new Budget({ total: 1, share: 1, time: this.#largeWorkTime });
  readonly #forNamespacePolicies = new Budget({ total: 2, share: 1, time: this.#workerTime });
  readonly #forClusterPolicies: Budget;
  /** Every pod waits while a cluster policy loads, so that never waits for a namespace's work. */
  readonly #forClusterLoads = new Budget({ total: 1, share: 1 });

  constructor(clusterThreads = Math.min(4, Math.max(1, availableParallelism() - 1))) {
    this.#forClusterPolicies = new Budget({ total: clusterThreads + 1, share: clusterThreads, time: this.#workerTime });
  }

  async acceptSignature(request: AcceptRequest, owner: TaskOwner): Promise<Accepted> {
    const { tenant, job = new Job(tenant || owner.namespace), givesUpBytes } = owner;
    const isTrusted = tenant === '';
    const verdict = isTrusted && isLightSignature(request) ? await this.#acceptOnMainThread(request, job) : undefined;
    if (verdict) return verdict;
    const task = { name: 'acceptSignature', input: request, job, isTrusted } as const;
    const { bytes } = request.stored;
    if (bytes.length <= LARGE_BLOB_BYTES)
      return this.#run({ ...task, budget: isTrusted ? this.#forClusterPolicies : this.#forNamespacePolicies });
    const moved = givesUpBytes ? (bytes.buffer as ArrayBuffer) : undefined;
    return this.#run({ ...task, moved, inputBytes: bytes.length, budget: this.#forLargeWork });
  }

  /**
   * Compiles a policy, and never rejects. If compiling a cluster policy crashes or times out, it is retried at once,
   * since all pods depend on it. `ActivePolicies` also retries such failures later.
   */
  async compilePolicy(source: PolicySource, attempts = source.namespace === undefined ? 3 : 1): Promise<LoadedPolicy> {
    try {
      if (isLightPolicy(source)) return await inlineExecutor.compilePolicy(source);
      return await this.#run(this.#policyTask('compilePolicy', source, new Job(source.namespace)));
    } catch (error) {
      return attempts > 1 ? this.compilePolicy(source, attempts - 1) : failedPolicy(source, error);
    }
  }

  /**
   * Says whether a policy would load, and never rejects. The compiled policy stays on its thread, and the check is
   * dropped if it has not begun within `timeoutMs`.
   */
  async checkPolicy(source: PolicySource, timeoutMs: number): Promise<PolicyCheck> {
    if (isLightPolicy(source)) return this.compilePolicy(source);
    const job = new Job(source.namespace, { awaitedMs: timeoutMs, graceMs: 0 });
    const task = this.#policyTask('checkPolicy', source, job);
    return this.#run<PolicyCheck>(task).catch((error: unknown) => failedPolicy(source, error));
  }

  close(): Promise<void> {
    return this.#threads.close();
  }

  /** Returns undefined if the check must go to a worker after all. */
  async #acceptOnMainThread(request: AcceptRequest, job: Job): Promise<Accepted | undefined> {
    const time = this.#mainThreadTime;
    if (time.isOverspent(job.owner)) return undefined;
    const { acceptSignature } = await import('../accept/accept.ts');
    await takeTurnForCheck(job);
    return this.#mainThread.run(job, 1, async () => {
      if (time.isOverspent(job.owner)) return undefined;
      const checking = time.spend(job.owner, () => runInTimeSlice(SLICE_MS, () => acceptSignature(request)));
      // OpenPGP.js works with streams. One that never ends must not keep the main thread from all other checks.
      const verdict = await within(checking, LONGEST_WAIT_MS, () => undefined);
      if (!verdict) time.charge(job.owner, OVERRUN_CHARGE_MS);
      return verdict;
    });
  }

  #policyTask(name: Task['name'], source: PolicySource, job: Job): Placed {
    const task = { name, input: source, job };
    if (source.namespace === undefined) return { ...task, isTrusted: true, budget: this.#forClusterLoads };
    const budget = yamlBytesOf(source) > LARGE_YAML_BYTES ? this.#forLargeWork : this.#forNamespacePolicies;
    return { ...task, isTrusted: false, budget };
  }

  #run<T>({ job, budget, isTrusted, inputBytes, ...task }: Placed): Promise<T> {
    const isLarge = budget === this.#forLargeWork;
    const time = isLarge ? this.#largeWorkTime : this.#workerTime;
    return budget.run(job, 1, async () => {
      if (inputBytes !== undefined) expectHeadroom(job.owner, inputBytes);
      const abort = new AbortController();
      const stop = (cause: string): void =>
        abort.abort(new UndecidedError('limit-exceeded', `it took more than ${cause}`));
      const timeoutMs = isTrusted ? TASK_TIMEOUT_MS : UNTRUSTED_TASK_TIMEOUT_MS;
      const startedAt = performance.now();
      // A policy that is being loaded keeps its thread, or two large ones could stop each other for good.
      const mayYield = isLarge && time.isOverspent(job.owner) && task.name !== 'compilePolicy';
      const timer = setInterval(() => {
        const tookMs = performance.now() - startedAt;
        if (tookMs >= timeoutMs) stop(`${timeoutMs / 1000} s to process`);
        else if (mayYield && tookMs >= CONTESTED_TIMEOUT_MS && budget.hasWaitersBesides(job.owner))
          stop(`${CONTESTED_TIMEOUT_MS / 1000} s to process while another namespace waited`);
      }, 250);
      try {
        return await time.spend(job.owner, () => this.#threads.run<T>(task, abort.signal));
      } finally {
        clearInterval(timer);
      }
    });
  }
}

function failedPolicy(source: PolicySource, error: unknown): LoadedPolicy {
  const unfinished = unfinishedPolicy(source, messageOf(error));
  // Out of memory makes the policy invalid: every worker has the same heap limit, so a retry would fail too.
  return isOutOfMemory(error) ? invalidPolicy(source, unfinished.problem) : unfinished;
}
