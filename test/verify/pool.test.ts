// Where a check runs.
import { createHook } from 'node:async_hooks';
import { deflateRawSync } from 'node:zlib';
import { afterAll, afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Job } from '../../src/concurrency/job.ts';
import { takeTurn } from '../../src/concurrency/turns.ts';
import { inlineExecutor } from '../../src/verify/workers/executor.ts';
import { WorkerPool } from '../../src/verify/workers/pool.ts';
import { Threads } from '../../src/verify/workers/threads.ts';
import { runInTimeSlice } from '../../src/support/time-slice.ts';
import { CosignSigner } from '../support/cosign.ts';
import { range } from '../support/floods.ts';
import { gpgSigner, packet, simpleSigning } from '../support/gpg.ts';
import { judgeWith, newVerifier, scoped, sourceOf } from '../support/judge.ts';
import { NotationSigner } from '../support/notation.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const sigstore = await Sigstore.create();
const [ci, release, keyless] = [new CosignSigner(), await gpgSigner(), await sigstore.keyless()];
const notation = await NotationSigner.create();
const scan = (expression) => ci.requirement({ type: 'attested', predicateType: 'vuln', conditions: [{ expression }] });
const judge = (image, requirement, executor) =>
  judgeWith(registry, sigstore.files())(image, requirement, { verifier: newVerifier({ executor }) });

let pool, threadsStarted;
const hook = createHook({ init: (_, type) => void (threadsStarted += Number(type === 'WORKER')) });
beforeEach(() => {
  [pool, threadsStarted] = [new WorkerPool(), 0];
  hook.enable();
});
afterEach(() => (hook.disable(), vi.restoreAllMocks(), pool.close()));

/** The request that the verifier makes for an image's one signature. */
async function requestFor(image, requirement) {
  const acceptSignature = vi.fn(inlineExecutor.acceptSignature);
  expect((await judge(image, requirement, { acceptSignature })).verdict).toBe('allow');
  return acceptSignature.mock.calls[0][0];
}

const KINDS = {
  'a key': async () => [await ci.sign(registry.push()), ci.requirement()],
  keyless: async () => [await keyless.bundle(registry.push(), { stamp: true }), keyless.requirement()],
  Notation: async () => [await notation.sign(registry.push()), notation.requirement()],
  GPG: async () => [await release.sign(registry.push()), release.requirement()],
  'an attestation': async () => [await ci.attest(registry.push()), scan('size(predicate) == 0')],
};

test.each(Object.keys(KINDS))(
  '%s needs no thread under a cluster policy, and gets one under a namespace policy',
  async (kind) => {
    const request = await requestFor(...(await KINDS[kind]()));
    // With the clock stopped, a busy machine cannot make the check outlast its slice.
    vi.spyOn(performance, 'now').mockReturnValue(performance.now());
    const under = async (tenant) => [
      (await pool.acceptSignature(request, { tenant, namespace: 'shop' })).verdict,
      threadsStarted,
    ];
    expect(await under('')).toEqual(['allow', 0]);
    expect(await under('shop')).toEqual(['allow', 1]);
  },
);

test.each(['a key', 'keyless', 'Notation'])('the check of %s gives up once its slice is used', async (kind) => {
  const request = await requestFor(...(await KINDS[kind]()));
  expect(await runInTimeSlice(0, () => inlineExecutor.acceptSignature(request))).toBeUndefined();
});

test('so does a condition', async () => {
  const image = await ci.attest(registry.push(), { predicate: { list: range(700, Number) } });
  const request = await requestFor(image, scan('predicate.list.all(a, predicate.list.all(b, a >= 0))'));
  expect(await runInTimeSlice(10, () => inlineExecutor.acceptSignature(request))).toBeUndefined();
});

test("a namespace's line of checks keeps neither its other work nor another namespace's check waiting", async () => {
  const request = await requestFor(...(await KINDS['a key']()));
  const accept = (namespace) => pool.acceptSignature(request, { tenant: '', namespace });
  let checked = 0;
  const checks = range(50, () => accept('busy').then(() => checked++));
  await Promise.race(checks);
  await takeTurn(new Job('busy'));
  await accept('shop');
  expect(checked).toBeLessThan(10);
  await Promise.all(checks);
});

test('a GPG signature that unpacks to much goes to a thread, and so do the next checks of its namespace alone', async () => {
  const image = registry.push();
  const message = await release.message(simpleSigning(image, undefined, { creator: 'x'.repeat(100_000) }));
  const [COMPRESSED, ZIP] = [8, 1];
  registry.addLookaside(image, packet(COMPRESSED, Buffer.concat([Buffer.of(ZIP), deflateRawSync(message)])));
  const [packed, plain] = [
    await requestFor(image, release.requirement()),
    await requestFor(...(await KINDS['a key']())),
  ];
  const onThreads = vi.spyOn(Threads.prototype, 'run');
  const accept = async (request, namespace) => [
    (await pool.acceptSignature(request, { tenant: '', namespace })).verdict,
    onThreads.mock.calls.length,
  ];
  expect(packed.stored.bytes.length).toBeLessThan(2000);
  expect(await accept(packed, 'noisy')).toEqual(['allow', 1]);
  expect(await accept(plain, 'noisy')).toEqual(['allow', 2]);
  expect(await accept(plain, 'shop')).toEqual(['allow', 2]);
});

test('a large attestation meets two requirements, and a thread that it has swollen is not used again', async () => {
  const predicate = { packages: range(300_000, (number) => ({ name: `package-${number}`, purl: 'x'.repeat(60) })) };
  const image = await ci.attest(registry.push(), { predicate });
  const requirements = [scan('size(predicate.packages) > 0'), scan('has(predicate.packages)')];
  expect((await judge(image, requirements, pool)).verdict).toBe('allow');
  expect(threadsStarted).toBe(2);
});

test('a namespace that holds the thread for large work again and again gives way, but only if another waits', async () => {
  const hold = (_, signal) => new Promise((_, reject) => (signal.onabort = () => reject(signal.reason)));
  vi.spyOn(Threads.prototype, 'run').mockImplementation(hold);
  vi.useFakeTimers({ toFake: ['performance', 'setInterval', 'clearInterval'] });
  const request = { stored: { bytes: Buffer.alloc(2 ** 23), annotations: {} } };
  const ended = [];
  const accept = (namespace) =>
    pool.acceptSignature(request, { tenant: '', namespace }).catch(({ message }) => ended.push(message));
  for (const namespace of ['noisy', 'shop', 'noisy']) void accept(namespace);
  await vi.advanceTimersByTimeAsync(69_000);
  expect(ended).toEqual(range(2, () => 'it took more than 30 s to process'));
  void accept('other');
  await vi.advanceTimersByTimeAsync(500);
  vi.useRealTimers();
  expect(ended[2]).toContain('while another namespace waited');
});

test("a large check is refused if the container's memory limit has no room for it", async () => {
  const onThreads = vi.spyOn(Threads.prototype, 'run').mockResolvedValue({ verdict: 'allow' });
  const request = { stored: { bytes: Buffer.alloc(2 ** 23), annotations: {} } };
  const withFreeMib = (mib) => {
    vi.spyOn(process, 'constrainedMemory').mockReturnValue((process.memoryUsage.rss() + mib * 2 ** 20) / 0.9);
    return pool.acceptSignature(request, { tenant: '', namespace: 'alone' });
  };
  await expect(withFreeMib(10)).rejects.toThrow('too little free memory');
  await withFreeMib(100);
  expect(onThreads).toHaveBeenCalledOnce();
});

test('the check of a policy is dropped if its review has ended before its turn', async () => {
  const source = sourceOf({ 'policy.json': scoped({}) }, { namespace: 'noisy' });
  const [first, second] = await Promise.all([pool.checkPolicy(source, 60_000), pool.checkPolicy(source, 0)]);
  expect(first).toEqual({ valid: true, warnings: [] });
  expect(second).toMatchObject({ valid: false, isUnfinished: true });
});
