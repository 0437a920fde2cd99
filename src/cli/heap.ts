/** V8 sizes its heap by the machine, and on a large node it would hold hundreds of megabytes of garbage. */
const HEAP_FLAGS = ['--max-semi-space-size=8', '--heap-growing-percent=20'];
/** glibc keeps an arena for each thread. DNS look-ups take a thread each, and four would let one slow name delay the rest. */
const THREAD_SETTINGS = { MALLOC_ARENA_MAX: '2', UV_THREADPOOL_SIZE: '16' };
const LONG_RUNNING_COMMANDS = ['serve', 'audit'];

/** The flags work only at start, so the process replaces itself, keeping its ID. One that has flags is left alone. */
export function restartWithSmallHeap(): void {
  const isTuned = [...process.execArgv, process.env.NODE_OPTIONS ?? ''].some((flag) => /semi.space/.test(flag));
  // A channel to a parent process would not survive.
  if (isTuned || process.send || process.platform === 'win32' || !LONG_RUNNING_COMMANDS.includes(process.argv[2] ?? ''))
    return;
  process.execve?.(process.execPath, [process.execPath, ...HEAP_FLAGS, ...process.execArgv, ...process.argv.slice(1)], {
    ...THREAD_SETTINGS,
    ...process.env,
  });
}
