/** V8 sizes its heap by the machine, and on a large node it would hold hundreds of megabytes of garbage. */
const YOUNG_HEAP_FLAG = '--max-semi-space-size=8';
/** Optimizing the HTTP client's WebAssembly parser takes tens of megabytes, which the allocator then keeps. */
const WASM_FLAG = '--liftoff-only';
const HEAP_FLAGS = [YOUNG_HEAP_FLAG, WASM_FLAG, '--heap-growing-percent=20'];
const ENVIRONMENT = {
  // glibc keeps an arena for each thread.
  MALLOC_ARENA_MAX: '2',
  // Left to itself it raises these limits, and then keeps the large buffers that have been freed.
  MALLOC_MMAP_THRESHOLD_: '131072',
  MALLOC_TRIM_THRESHOLD_: '262144',
  // DNS look-ups take a thread each, and with four one slow name delays the rest.
  UV_THREADPOOL_SIZE: '16',
};
const LONG_RUNNING_COMMANDS = ['serve', 'audit'];

/** The flags work only at start, so the process replaces itself, keeping its ID. One that has flags is left alone. */
export function restartWithSmallHeap(): void {
  const { execPath, execArgv, argv, env } = process;
  const isTuned = [...execArgv, env.NODE_OPTIONS ?? ''].some((flag) => /semi.space/.test(flag));
  // A channel to a parent process would not survive.
  if (isTuned || process.send || process.platform === 'win32' || !LONG_RUNNING_COMMANDS.includes(argv[2] ?? '')) return;
  process.execve?.(execPath, [execPath, ...HEAP_FLAGS, ...execArgv, ...argv.slice(1)], { ...ENVIRONMENT, ...env });
}
