/** A longer delay overflows, and the timer fires at once. */
const LONGEST_DELAY_MS = 2 ** 31 - 1;

/** `setTimeout` for any delay, also a negative or an infinite one. */
export function startTimer(callback: () => void, ms: number): NodeJS.Timeout {
  return setTimeout(callback, Math.min(Math.max(0, ms), LONGEST_DELAY_MS));
}

/** Settles as `work` does or, after `ms`, as `late()` does. The work goes on either way. */
export async function within<T>(work: Promise<T>, ms: number, late: () => T | Promise<T>): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const expiry = new Promise<void>((resolve) => (timer = startTimer(resolve, ms))).then(late);
  try {
    return await Promise.race([work, expiry]);
  } finally {
    clearTimeout(timer);
  }
}

let turn: Promise<void> | undefined;

/** Settles once the event loop has read all the input that is ready. Everyone in one turn shares the promise. */
export function endOfTurn(): Promise<void> {
  turn ??= new Promise<void>((resolve) => setImmediate(resolve)).then(() => (turn = undefined));
  return turn;
}

/** Exponential backoff with jitter, so that replicas do not retry in step. */
export function backoffMs(attempt: number, firstMs: number, mostMs: number): number {
  return Math.min(mostMs, firstMs * 2 ** attempt) * (0.75 + Math.random() / 2);
}

/** Runs `step` now and again after each delay that it returns, until the signal fires. `step` must not reject. */
export function repeat(step: () => Promise<number>, signal: AbortSignal): void {
  const run = async (): Promise<void> => {
    if (signal.aborted) return;
    const delayMs = await step();
    startTimer(() => void run(), delayMs).unref();
  };
  void run();
}

/** Runs `work` on each item, at most `width` at once. */
export async function forEachLimited<T>(
  items: Iterable<T>,
  width: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const pending = [...items];
  const shared = pending.values();
  const drain = async (): Promise<void> => {
    for (const item of shared) await work(item);
  };
  await Promise.all(Array.from({ length: Math.min(width, pending.length) }, drain));
}
