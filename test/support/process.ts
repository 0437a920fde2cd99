import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

export const PROJECT = path.resolve(import.meta.dirname, '../..');
export const BIN = path.join(PROJECT, 'dist/cli/bin.js');

const scratchRoot = mkdtempSync(path.join(tmpdir(), 'countersign-'));
const children = new Set();

/** Ends every child process and removes every scratch folder. */
export function cleanUp() {
  for (const { child } of children) child.kill('SIGKILL');
  rmSync(scratchRoot, { recursive: true, force: true, maxRetries: 5 });
}
process.on('exit', cleanUp);

/** Asks each process that has a `stopSignal` to exit, and waits. A process that is killed writes no coverage. */
export async function stopServers() {
  await Promise.all([...children].filter(({ stopSignal }) => stopSignal).map((running) => running.stop()));
}

export function writeFiles(directory, files) {
  for (const [name, content] of Object.entries(files)) {
    if (content === undefined) continue;
    const file = path.join(directory, name);
    mkdirSync(path.dirname(file), { recursive: true });
    writeFileSync(
      file,
      typeof content === 'string' || content instanceof Uint8Array ? content : JSON.stringify(content),
    );
  }
  return directory;
}

export const scratch = (files = {}) => writeFiles(mkdtempSync(path.join(scratchRoot, 'd')), files);
export const scratchFile = (name, content) => path.join(scratch({ [name]: content }), name);

/** None of this machine's logins, proxies or clusters, no TUF refresh, and no cloud's metadata address. */
const emptyHome = scratch();
export const isolatedEnv = (more) => ({
  PATH: process.env.PATH,
  HOME: emptyHome,
  XDG_RUNTIME_DIR: emptyHome,
  TMPDIR: scratchRoot,
  COUNTERSIGN_TUF_REFRESH: 'off',
  AWS_EC2_METADATA_DISABLED: 'true',
  METADATA_SERVER_DETECTION: 'none',
  GCE_METADATA_HOST: '127.0.0.1:9',
  ...more,
});

/** Starts a process. `stdout` and `stderr` grow as it runs, and `exited` gives its status. */
export function start(command, args, { env, input, inherit, stopSignal, ...options } = {}) {
  const child = spawn(command, args.map(String), {
    env: inherit ? { ...process.env, ...env } : isolatedEnv(env),
    ...options,
  });
  const running = { child, stopSignal, stdout: '', stderr: '' };
  children.add(running);
  for (const stream of ['stdout', 'stderr'])
    child[stream]?.setEncoding('utf8').on('data', (chunk) => (running[stream] += chunk));
  child.stdin?.on('error', () => {}).end(input);
  running.exited = once(child, 'close').then(([status]) => (children.delete(running), status));
  running.stop = (signal) => {
    child.kill(signal ?? stopSignal ?? 'SIGKILL');
    if (signal === undefined) setTimeout(() => child.kill('SIGKILL'), 5000).unref();
    return running.exited;
  };
  return running;
}

export async function run(command, args, options) {
  const running = start(command, args, options);
  const status = await running.exited;
  return { status, stdout: running.stdout, stderr: running.stderr };
}

/** Like run, but a failure throws, and the result is standard output. */
export async function must(command, args, options) {
  const { status, stdout, stderr } = await run(command, args, options);
  if (status !== 0)
    throw new Error(`${path.basename(command)} ${args.join(' ')} exited with ${status}:\n${stderr}${stdout}`);
  return stdout;
}

export const countersign = (args, options) => run(process.execPath, [BIN, ...args], options);

/** Polls until `probe` gives something true, and returns that. */
export async function until(what, probe, timeoutMs = 30_000) {
  let last;
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; await sleep(50)) {
    try {
      if ((last = await probe())) return last;
    } catch (error) {
      last = error;
    }
  }
  throw new Error(`gave up waiting for ${what}: ${last}`);
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((closed) => server.close(closed));
  return port;
}
