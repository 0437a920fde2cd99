// The budget for the memory that requests and manifests take while they are in use. Work that holds
// some of it goes on to need more, so waiting for it could deadlock. Work that finds no room fails instead.
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { getOrCreate } from '../support/maps.ts';
import { Budget, type GiveBack, noteRefusal } from './budget.ts';
import type { Job } from './job.ts';

const budget = new Budget({
  total: LIMITS.workingBytes,
  share: LIMITS.workingBytesPerNamespace,
  guaranteed: LIMITS.guaranteedBytes,
});

/** For each fetched value that is in use: the jobs of each namespace that use it. */
const users = new WeakMap<object, Map<string, { readonly jobs: Set<Job>; readonly giveBack: GiveBack }>>();

/** Throws a `PastLimitError` if the namespace has no room for `bytes`. */
export function takeMemory(namespace: string, bytes: number): GiveBack {
  const giveBack = budget.tryTake(namespace, bytes);
  if (giveBack) return giveBack;
  noteRefusal(namespace);
  throw budget.heldBy(namespace) + bytes > LIMITS.workingBytesPerNamespace
    ? new PastLimitError('workingBytesPerNamespace', "the memory of this namespace's work under way")
    : new PastLimitError('workingBytes', 'the memory of the work under way');
}

export async function withMemory<T>(namespace: string, bytes: number, work: () => Promise<T>): Promise<T> {
  const giveBack = takeMemory(namespace, bytes);
  try {
    return await work();
  } finally {
    giveBack();
  }
}

/** Counts `value` against the job's namespace until the job ends. A value that several jobs share is counted once. */
export function holdUntilEnd(job: Job, value: object, bytes: number): void {
  if (!job.isRunning || bytes === 0) return;
  const byNamespace = getOrCreate(users, value, () => new Map());
  const { jobs, giveBack } = getOrCreate(byNamespace, job.owner, () => ({
    jobs: new Set<Job>(),
    giveBack: takeMemory(job.owner, bytes),
  }));
  if (jobs.has(job)) return;
  jobs.add(job);
  job.atEnd(() => {
    jobs.delete(job);
    if (jobs.size > 0) return;
    byNamespace.delete(job.owner);
    if (byNamespace.size === 0) users.delete(value);
    giveBack();
  });
}
