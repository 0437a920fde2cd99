// A fault of our own, or time that we did not get, says nothing of an image or a policy.
import crypto from 'node:crypto';
import { cpSync, globSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import path from 'node:path';
import { afterAll, afterEach, expect, test, vi } from 'vitest';
import { admitConfigMap } from '../../src/admission/policy-gate.ts';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { ActivePolicies } from '../../src/policy/in-force/active-policies.ts';
import { unfinishedPolicy } from '../../src/policy/policy.ts';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, judgeWith, newVerifier, scoped, sourceOf } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { NotationSigner } from '../support/notation.ts';
import { PROJECT, run, scratch, until } from '../support/process.ts';
import { newStore } from '../support/receipts.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => (vi.restoreAllMocks(), syncBuiltinESMExports(), void (registry.intercept = undefined)));
const [ci, notary, sigstore] = [new CosignSigner(), await NotationSigner.create(), await Sigstore.create()];
const judge = judgeWith(registry);

test.each([
  ['a key', ci, crypto, 'verify'],
  ['Notation', notary, crypto, 'verify'],
  ['a keyless chain', await sigstore.keyless(), crypto.X509Certificate.prototype, 'checkIssued'],
])('a TypeError under %s is an error, for which a receipt stands in', async (_, signer, holder, method) => {
  const [known, unseen] = [await signer.sign(registry.push()), await signer.sign(registry.push())];
  const store = newStore(registry);
  const ask = (image) => store.ask(image, signer.requirement(), { files: sigstore.files(), patienceMs: Infinity });
  await ask(known);
  vi.spyOn(holder, method).mockImplementation(() => undefined.missing);
  syncBuiltinESMExports();
  expect(await ask(unseen)).toMatchObject({ verdict: 'error', code: 'internal', outage: false });
  expect(await ask(known)).toMatchObject({ verdict: 'allow', staleSince: expect.any(Number) });
});

test('a module that does not load is an error, and no bad signature', async () => {
  const copy = scratch();
  for (const name of ['dist', 'package.json'])
    cpSync(path.join(PROJECT, name), path.join(copy, name), { recursive: true });
  symlinkSync(path.join(PROJECT, 'node_modules'), path.join(copy, 'node_modules'));
  const chunks = globSync(path.join(copy, 'dist/bundle/*.js'));
  rmSync(chunks.find((file) => readFileSync(file, 'utf8').includes('function openNotationSigned')));
  const policy = scratch({ ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: notary.requirement() }) });
  const { ref } = await notary.sign(registry.push());
  const { status, stdout } = await run(process.execPath, [
    path.join(copy, 'dist/cli/bin.js'),
    'verify',
    '--policy',
    policy,
    ref,
  ]);
  expect(status).toBe(3);
  expect(stdout).toEqual(expect.stringContaining('internal'));
});

test('a condition that runs out of time is an error', async () => {
  // Comparing two large maps costs the meter one step.
  const map = Object.fromEntries(Array.from({ length: 20_000 }, (_, index) => [`key${index}`, index]));
  const predicate = { list: Array.from({ length: 600 }, (_, index) => index), left: map, right: map };
  const expression = 'predicate.list.all(a, predicate.list.all(b, predicate.left == predicate.right))';
  const requirement = ci.requirement({ type: 'attested', predicateType: 'vuln', conditions: [{ expression }] });
  expect(await judge(await ci.attest(registry.push(), { predicate }), requirement)).toMatchObject({
    verdict: 'error',
    code: 'limit-exceeded',
    reason: expect.stringContaining('ran for more than'),
    outage: false,
  });
});

test('an error keeps its remedy and its steps', async () => {
  const requirement = { type: 'cosignSigned', keyRef: 'hashivault://release' };
  expect(
    await judge(await ci.sign(registry.push()), requirement, { verifier: newVerifier({ explain: true }) }),
  ).toMatchObject({
    verdict: 'error',
    remedy: 'Check the key, and that Countersign may read it',
    steps: [expect.stringContaining('sig-tag')],
  });
});

test('a policy whose load ran out of time is an error until it is loaded again', async () => {
  const source = sourceOf({ 'policy.json': scoped({}, ACCEPT) });
  const outcomes = [unfinishedPolicy(source, 'it took too long'), unfinishedPolicy(source, 'it took too long')];
  const store = new ActivePolicies(async () => outcomes.shift() ?? compilePolicy(source));
  store.update('test', { source, uid: '1' });
  const verify = async () =>
    newVerifier().verify('app', (await store.policiesFor('shop'))[0], { keychain: async () => ANONYMOUS });
  expect(await verify()).toMatchObject({ verdict: 'error', code: 'timeout', outage: false });
  await until('the third try', async () => (await verify()).verdict === 'allow');
});

test('a version that has been replaced is not put in force by a late retry', async () => {
  const [slow, next] = ['warn', 'audit'].map((mode) =>
    sourceOf({ 'policy.json': scoped({}), 'countersign.yaml': { mode } }),
  );
  const [retried, finish] = [Promise.withResolvers(), Promise.withResolvers()];
  let tries = 0;
  const store = new ActivePolicies(async (source) => {
    if (source === slow && tries++ === 0) return unfinishedPolicy(source, 'it took too long');
    if (source === slow) return (retried.resolve(), finish.promise);
    return compilePolicy(source);
  });
  store.update('test', { source: slow, uid: '1' });
  await retried.promise;
  store.update('test', { source: next, uid: '1' });
  await store.settled();
  finish.resolve(await compilePolicy(slow));
  await new Promise(setImmediate);
  expect(store.clusterPolicies).toMatchObject([{ mode: 'audit' }]);
});

test('such a policy is not refused as invalid when it is applied', async () => {
  const gate = { ownNamespace: 'countersign', compile: async (source) => unfinishedPolicy(source, 'it took too long') };
  const request = {
    uid: '1',
    namespace: 'shop',
    object: policyConfigMap('shop', 'own', { 'policy.json': scoped({}) }),
  };
  expect(await admitConfigMap(gate, request, 60_000)).toMatchObject({
    allowed: true,
    warnings: [expect.stringContaining('in time')],
  });
});
