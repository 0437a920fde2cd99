// One namespace uses up its share of something, and another's image is verified all the same.
import { promisify } from 'node:util';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { takeReviewMemory } from '../../src/admission/review-memory.ts';
import { Job } from '../../src/concurrency/job.ts';
import { endOfTurn } from '../../src/concurrency/timing.ts';
import { takeMemory } from '../../src/concurrency/working-memory.ts';
import { AddressGuard } from '../../src/registry/http/address-guard.ts';
import { connectorTo } from '../../src/registry/http/dial.ts';
import { RevocationLists } from '../../src/registry/revocation-lists.ts';
import { LIMITS } from '../../src/support/limits.ts';
import { logReview } from '../../src/telemetry/review-log.ts';
import { startAdmission } from '../support/admission.ts';
import { BUNDLE, CosignSigner } from '../support/cosign.ts';
import { range } from '../support/floods.ts';
import { ACCEPT, compile, effectivePolicy, keychainOf, newVerifier, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { Registry } from '../support/registry.ts';
import { pod } from '../support/webhook.ts';

const ci = new CosignSigner();
const scan = ci.requirement({ type: 'attested', predicateType: 'vuln' });
const registry = await Registry.start();
afterAll(registry.close);
const files = { ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: ci.requirement() }, ACCEPT) };

/** Gives `judge(namespace, image)`, under a policy with this requirement for every image. */
async function judging(requirement, registries, network) {
  const verifier = newVerifier({ network: { requestTimeoutMs: 600_000, ...network } });
  const policy = await effectivePolicy({
    'registries.conf': registries.map(({ policyFiles }) => policyFiles['registries.conf']).join(''),
    'policy.json': scoped({}, requirement),
  });
  const keychain = async () => keychainOf();
  return (namespace, image, timeoutMs = 60_000) =>
    verifier.verify(image.byDigest ?? image, policy, { namespace, keychain, timeoutMs });
}

async function secondRegistry(intercept) {
  const other = Object.assign(await Registry.start(), { intercept });
  onTestFinished(other.close);
  return other;
}

test('unfinished manifests', async () => {
  const mostOfIt = Buffer.alloc(LIMITS.manifestBytes - 1, ' ');
  const slow = await secondRegistry(({ url }, response) => url.endsWith('.att') && (response.write(mostOfIt), true));
  const judge = await judging(scan, [registry, slow]);
  const findings = range(48, () => judge('noisy', slow.push()));
  expect((await Promise.race(findings)).reason).toContain('workingBytesPerNamespace');
  const image = await ci.attest(registry.push(), { predicate: { log: 'x'.repeat(3_000_000) } });
  expect((await judge('shop', image)).verdict).toBe('allow');
});

test('blobs that never come, even if it asked for the same image first', async () => {
  const slow = await secondRegistry(({ url }) => url.includes('/blobs/'));
  const judge = await judging(scan, [registry, slow]);
  const layer = { bytes: Buffer.alloc(2 ** 23), mediaType: BUNDLE };
  for (const image of range(12, () => slow.push())) void judge('loud', (slow.addReferrer(image, layer), image));
  const downloads = () => slow.requests.filter(({ path }) => path.includes('/blobs/')).length;
  await expect.poll(downloads).toBe(9);

  const image = await ci.attest(registry.push(), { predicate: { log: 'x'.repeat(8_000_000) } });
  expect((await judge('loud', image, 500)).code).toBe('timeout');
  expect((await judge('shop', image)).verdict).toBe('allow');
  expect(downloads()).toBe(9);
});

test('names that never resolve, which is no outage for the names that wait behind them', async () => {
  const asked = [];
  const resolve = (name) => (asked.push(name), name.startsWith('silent') ? new Promise(() => {}) : []);
  const judge = await judging(ci.requirement(), [], { resolve: async (name) => resolve(name), stallMs: 10 });
  const findings = await Promise.all(range(20, (number) => judge('noisy', `silent-${number}.test/app:1`, 300)));
  expect(asked).toHaveLength(4);
  expect(findings.map(({ outage }) => outage)).toEqual([...range(4, () => true), ...range(16, () => false)]);
  void judge('shop', 'own.test/app:1', 300);
  await expect.poll(() => asked).toContain('own.test');
});

test.each([
  ['names of digits and dots', (number) => `${number + 1}..`, false],
  ['names that a check for the proxy has given up on', (number) => `name-${number}.test`, true],
])('%s are looked up within the share too', async (_, nameOf, haveFailedBefore) => {
  const names = range(10, nameOf);
  const asked = [];
  let isSilent = false;
  const guard = new AddressGuard((name) =>
    isSilent ? new Promise(() => asked.push(name)) : Promise.reject(new Error('none')),
  );
  if (haveFailedBefore) for (const name of names) await guard.refuseIfKnownLocal(name);
  isSilent = true;
  for (const name of names) void guard.beginLookup(name, new Job('digits')).then(() => guard.addressesOf(name, false));
  await endOfTurn();
  expect(asked).toEqual(names.slice(0, 4));
});

test('connections: past 512, each is closed after its request', async () => {
  const many = await secondRegistry();
  const connector = (_, options) => connectorTo([{ address: '127.0.0.1', family: 4 }], options);
  const resolve = async () => [{ address: '192.0.2.1', family: 4 }];
  const insecure = { policyFiles: { 'registries.conf': '[[registry]]\nprefix = "*.many.test"\ninsecure = true\n' } };
  const judge = await judging(ci.requirement(), [insecure], { resolve, connector });
  for (const number of range(600, Number))
    expect((await judge('wide', `host-${number}.many.test:${many.port}/absent:1`)).code).toBe('image-not-found');
  const openCount = () => promisify(many.server.getConnections).call(many.server);
  await expect.poll(openCount).toBeLessThan(520);
  expect(await openCount()).toBeGreaterThan(500);
});

test('working memory: its cached images still pass', async () => {
  const { validate } = await startAdmission({ policies: [compile(files)] });
  const [known, fresh] = [await ci.sign(registry.push()), await ci.sign(registry.push())];
  const ask = ({ byDigest }, namespace) => validate(pod(byDigest), { namespace });
  await ask(known, 'earlier');
  onTestFinished(takeMemory('full', LIMITS.workingBytesPerNamespace));
  expect((await ask(fresh, 'full')).status.message).toContain('workingBytesPerNamespace');
  expect((await ask(known, 'full')).allowed).toEqual(true);
  expect((await ask(fresh, 'shop')).allowed).toEqual(true);
});

test('the memory for reviews: only an enforcing policy refuses, and a policy can still be mended', async () => {
  const under = (mode) =>
    startAdmission({ policies: [compile({ ...files, 'countersign.yaml': { mode, onError: 'allow' } })] });
  const [{ validate }, auditing] = [await under('enforce'), await under('audit')];
  const [image, inFull] = [await ci.sign(registry.push()), { namespace: 'full' }];
  onTestFinished(takeReviewMemory({ ...inFull, bytes: Infinity }));
  expect((await validate(pod(image), inFull)).status.message).toMatch(
    /limit-exceeded: .*waitingReviewBytesPerNamespace/,
  );
  expect((await auditing.validate(pod(image), inFull)).allowed).toBe(true);
  expect(await validate(policyConfigMap('full', 'own', { 'policy.json': scoped({}) }), inFull)).toMatchObject({
    allowed: true,
    warnings: [expect.stringContaining('could not check')],
  });
  expect((await validate(pod(image), { namespace: 'shop' })).allowed).toBe(true);
});

test('all the memory for reviews: the refusal names that limit, and a cluster policy is still checked', async () => {
  const { validate } = await startAdmission({ policies: [compile(files)] });
  for (const number of range(8, (each) => each))
    onTestFinished(takeReviewMemory({ namespace: `full-${number}`, bytes: LIMITS.waitingReviewBytes / 32 - 2048 }));
  const large = (namespace) => ({ namespace, bytes: 2 ** 20 });
  const image = await ci.sign(registry.push());
  expect((await validate(pod(image), large('shop'))).status.message).toContain('the limit waitingReviewBytes (');
  expect((await validate(pod(image), { namespace: 'shop' })).allowed).toBe(true);
  const invalid = policyConfigMap('countersign', 'main', { 'policy.json': '{' });
  expect((await validate(invalid, large('countersign'))).status.message).toContain('not a valid Countersign policy');
});

test('a pod with more findings than its namespace has time for gets a timeout, and no outage', async () => {
  const judge = await judging(ACCEPT, []);
  const findings = await Promise.all(range(5000, (number) => judge('many', `a.example/app-${number}:1`, 1)));
  expect(findings[0].verdict).toBe('allow');
  expect(findings.at(-1)).toMatchObject({ verdict: 'error', outage: false });
});

test('kept revocation lists', () => {
  const lists = new RevocationLists();
  const callerIn = (tenant) => ({ registries: { id: tenant, tenant } });
  const listOf = (bytes) => ({ bytes: Buffer.alloc(bytes), thisUpdate: new Date() });
  for (const tenant of ['', 'shop']) lists.keep(callerIn(tenant), 'own', listOf(100));
  for (const url of 'abcdef') lists.keep(callerIn('noisy'), url, listOf(LIMITS.revocationListBytes));
  expect(['', 'shop'].map((tenant) => lists.kept(callerIn(tenant), 'own')?.length)).toEqual([100, 100]);
  expect([...'af'].map((url) => lists.kept(callerIn('noisy'), url) !== undefined)).toEqual([false, true]);
});

test("the log: a review lists all of the cluster's findings, and the first refusals of the namespace's", () => {
  const findingOf = (verdict, namespace) => ({
    image: 'app',
    verdict,
    policy: { name: namespace ?? 'main', namespace },
  });
  const findings = [...range(999, () => findingOf('allow', 'noisy')), findingOf('deny', 'noisy'), findingOf('allow')];
  const lines = [];
  logReview({ info: (fields) => lines.push(fields) }, { request: {}, response: {}, findings }, 1);
  expect(lines[0].images).toHaveLength(1 + LIMITS.imagesPerPod);
  expect(lines[0].images.slice(0, 2)).toMatchObject([{ policy: 'main' }, { verdict: 'deny' }]);
});
