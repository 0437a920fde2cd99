// Bounds the time of a signature check on the main thread. A small signature can be crafted to cost seconds, with slow
// keys or long chains, and the main thread cannot be interrupted. So the costly loops call `checkTimeSlice`.
import { AsyncLocalStorage } from 'node:async_hooks';

interface Slice {
  readonly ms: number;
  /** Set by the first call of `timeLeftInSlice`, so that the loading of a library before it is not counted. */
  endsAt?: number;
  isGivenUp?: true;
}

const slices = new AsyncLocalStorage<Slice>();

/** Runs `work`, which must not reject. Returns undefined if it gave up, whatever it made of that itself. */
export async function runInTimeSlice<T>(ms: number, work: () => Promise<T>): Promise<T | undefined> {
  const slice: Slice = { ms };
  const result = await slices.run(slice, work);
  return slice.isGivenUp ? undefined : result;
}

/** Returns Infinity outside `runInTimeSlice`. */
export function timeLeftInSlice(): number {
  const slice = slices.getStore();
  return slice ? (slice.endsAt ??= performance.now() + slice.ms) - performance.now() : Infinity;
}

export function isInTimeSlice(): boolean {
  return slices.getStore() !== undefined;
}

/** Gives up if the slice is used up. */
export function checkTimeSlice(): void {
  if (timeLeftInSlice() <= 0) throw giveUpTimeSlice();
}

/** Has the result of the work in this slice discarded. Returns an error to throw, so that the work ends. */
export function giveUpTimeSlice(): Error {
  const slice = slices.getStore();
  if (slice) slice.isGivenUp = true;
  return new Error('this is too much work for the main thread');
}
