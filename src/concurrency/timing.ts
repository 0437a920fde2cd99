/** The longest delay that `setTimeout` supports. A longer one overflows, and the timer fires at once. */
const LONGEST_DELAY_MS = 2 ** 31 - 1;

/** `setTimeout` with the delay clamped to the supported range, so that a negative or infinite one is safe. */
export function startTimer(callback: () => void, ms: number): NodeJS.Timeout {
  return setTimeout(callback, Math.min(Math.max(0, ms), LONGEST_DELAY_MS));
}

/** Races `work` against a timeout. After `ms`, settles with the result of `late()`. The work is not cancelled. */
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

/** Resolves once the event loop has handled all the I/O that is ready. Callers in one iteration share the promise. */
export function endOfTurn(): Promise<void> {
  turn ??= new Promise<void>((resolve) => setImmediate(resolve)).then(() => (turn = undefined));
  return turn;
}

/** Exponential backoff with jitter, so that replicas do not retry in step. */
export function backoffMs(attempt: number, firstMs: number, maxMs: number): number {
  return Math.min(maxMs, firstMs * 2 ** attempt) * (0.75 + Math.random() / 2);
}

/** Runs `task` at once, and again after each delay that it returns, until `signal` aborts. `task` must not reject. */
export function repeat(task: () => Promise<number>, signal: AbortSignal): void {
  const run = async (): Promise<void> => {
    if (signal.aborted) return;
    const delayMs = await task();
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
