/**
 * Caps V8's young generation. By default it grows with the machine's memory, and holds hundreds of megabytes of
 * garbage.
 */
const YOUNG_HEAP_FLAG = '--max-semi-space-size=4';
/**
 * Turns off the optimizing WebAssembly compiler. On undici's HTTP parser it uses tens of megabytes, which malloc never
 * returns.
 */
const WASM_FLAG = '--liftoff-only';
/**
 * After a few reviews have waited for a registry, V8 would expect the objects of all reviews to last, and create them in
 * the old generation. Each then keeps its whole request alive until a full collection.
 */
const SHORT_LIVED_FLAG = '--no-allocation-site-pretenuring';
const HEAP_FLAGS = [YOUNG_HEAP_FLAG, WASM_FLAG, SHORT_LIVED_FLAG, '--heap-growing-percent=20'];
const ENVIRONMENT = {
  // By default glibc's malloc creates an arena for each thread, and each holds on to freed memory.
  MALLOC_ARENA_MAX: '1',
  // Fixed thresholds make glibc return large freed buffers to the system. By default glibc raises both thresholds as
  // the process runs, and so keeps more freed memory. The first is the size of a socket's buffers, of which a flood of
  // downloads leaves hundreds of megabytes.
  MALLOC_MMAP_THRESHOLD_: '65536',
  MALLOC_TRIM_THRESHOLD_: '262144',
  // Each DNS lookup blocks one libuv thread. With the default of four, a few slow names would delay all others.
  UV_THREADPOOL_SIZE: '64',
};
const LONG_RUNNING_COMMANDS = ['serve', 'audit'];

/**
 * For the `serve` and `audit` commands, re-executes Node with `HEAP_FLAGS` and `ENVIRONMENT`, which save memory but
 * work only at start-up. `execve` keeps the process ID. Does nothing if V8's semi-space size is already set, by the
 * user or by an earlier restart.
 */
export function restartWithSmallHeap(): void {
  const { execPath, execArgv, argv, env } = process;
  const isTuned = [...execArgv, env.NODE_OPTIONS ?? ''].some((flag) => /semi.space/.test(flag));
  // `process.send` means an IPC channel to a parent process, which `execve` would close.
  if (isTuned || process.send || process.platform === 'win32' || !LONG_RUNNING_COMMANDS.includes(argv[2] ?? '')) return;
  process.execve?.(execPath, [execPath, ...HEAP_FLAGS, ...execArgv, ...argv.slice(1)], { ...ENVIRONMENT, ...env });
}
