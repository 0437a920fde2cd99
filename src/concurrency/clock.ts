// The clock for lifetimes. NTP can set the wall clock back, which would keep a cached allow alive for as much longer.

/** A smaller drift between the two clocks is ignored. */
const SMALLEST_STEP_MS = 100;

/** `Date.now()` less `performance.now()`. It changes only when the wall clock is stepped. */
let wallOffsetMs = Date.now() - performance.now();
let forwardStepsMs = 0;

/**
 * Milliseconds on a clock that never goes back. It does follow the wall clock forward, since `performance.now()` stands
 * still while a machine is suspended, and nothing must outlive its term by that.
 */
export function monotonicNow(): number {
  followWallClock();
  return performance.now() + forwardStepsMs;
}

/** A reading of `monotonicNow` as a Unix time in whole milliseconds, by the wall clock as it is set now. */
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
  // Measured again, since a pause of this process between the two readings looks like a step.
  const stepMs = measureStep();
  if (Math.abs(stepMs) < SMALLEST_STEP_MS) return;
  wallOffsetMs += stepMs;
  forwardStepsMs += Math.max(0, stepMs);
}
