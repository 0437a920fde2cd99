// The clock for TTLs. The wall clock is unsuitable: NTP can set it back, which would extend the life of a cached allow.

/** A smaller change in the gap between `Date.now()` and `performance.now()` is not treated as a clock step. */
const SMALLEST_STEP_MS = 100;

/** `Date.now()` less `performance.now()`. It changes only when the wall clock is stepped. */
let wallOffsetMs = Date.now() - performance.now();
let forwardStepsMs = 0;

/**
 * Returns milliseconds on a clock that never goes back. It does follow forward jumps of the wall clock, because
 * `performance.now()` stops while a machine is suspended, and a suspend must not extend a TTL.
 */
export function monotonicNow(): number {
  followWallClock();
  return performance.now() + forwardStepsMs;
}

/** Converts a `monotonicNow` value to a Unix time in whole milliseconds, using the wall clock's current setting. */
export function toWallTime(monotonicTime: number): number {
  return Math.floor(monotonicTime + wallTimeOfZero());
}

export function toMonotonicTime(wallTime: number): number {
  return wallTime - wallTimeOfZero();
}

/** `Date.now()`, rounded as `toWallTime` rounds, so that the two can be compared to the millisecond. */
export function wallNow(): number {
  return toWallTime(monotonicNow());
}

function wallTimeOfZero(): number {
  followWallClock();
  return wallOffsetMs - forwardStepsMs;
}

function followWallClock(): void {
  const measureStep = (): number => Date.now() - performance.now() - wallOffsetMs;
  if (Math.abs(measureStep()) < SMALLEST_STEP_MS) return;
  // Measure twice, because a pause of this process between reading the two clocks looks like a step.
  const stepMs = measureStep();
  if (Math.abs(stepMs) < SMALLEST_STEP_MS) return;
  wallOffsetMs += stepMs;
  forwardStepsMs += Math.max(0, stepMs);
}
