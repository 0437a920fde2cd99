// Replicas and the audit, as processes, around one stand-in API server.
import { afterAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { forEachLimited } from '../../src/concurrency/timing.ts';
import { parseReceipt } from '../../src/receipts/receipt.ts';
import { CosignSigner } from '../support/cosign.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap, pullSecret } from '../support/kube-api.ts';
import { countersign, until } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { containers, patchOf, pod, podWith, startWebhook } from '../support/webhook.ts';

const [registry, api] = [await Registry.start(), await FakeKubeApi.start()];
afterAll(() => Promise.all([registry.close(), api.close()]));
const ci = new CosignSigner();
const SHARED = ['--kubeconfig', api.kubeconfig, '--receipts=receipts', '--audit-status=status', '--stale-ttl=24h'];

const signed = (count) => Promise.all(Array.from({ length: count }, () => ci.sign(registry.push())));
const pages = () => [...api.all('configmaps').values()].filter(({ metadata }) => metadata.name.startsWith('receipts'));
const stored = () => pages().flatMap(({ data }) => data.receipts.split('\n').filter((line) => line.endsWith('null]')));
const untilStored = (count) => until(`${count} receipts`, () => stored().length === count, 50_000);
const stopRegistry = () => (registry.intercept = (_, response) => response.writeHead(503).end());
const shutDown = ({ child, exited }) => (child.kill('SIGTERM'), exited);
const audit = () => countersign(['audit', ...SHARED, '--events', '--exit-zero']);

async function startReplica() {
  const replica = await startWebhook([...SHARED, '--pin', '--shutdown-delay=0s']);
  onTestFinished(() => replica.stop());
  return replica;
}

beforeEach(() => {
  api.objects.clear();
  api.intercept = registry.intercept = undefined;
  const files = { ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: ci.requirement() }) };
  api.put('configmaps', policyConfigMap('countersign', 'main', files));
});

test('two replicas write at once, and a third pins from what they wrote, with a warning', async () => {
  const [images, replicas] = [await signed(8), [await startReplica(), await startReplica()]];
  await Promise.all(images.map((image, index) => replicas[index % 2].admits(image.byDigest)));
  await Promise.all(images.map((image, index) => replicas[(index + 1) % 2].mutate(pod(image))));
  // A replica that stops writes all that is waiting, so these two meet on the same pages.
  await Promise.all(replicas.map(shutDown));
  expect(stored()).toHaveLength(16);

  stopRegistry();
  const third = await startReplica();
  expect(patchOf(await third.mutate(pod(images[0])))).toMatchObject([{ value: images[0].pinned }]);
  expect(await third.validate(pod(images[0].pinned))).toMatchObject({
    allowed: true,
    warnings: [expect.stringMatching(/verification from .* ago/)],
  });
  expect(await third.metric('countersign_receipts')).toBe(16);
});

test('a dry run writes none', async () => {
  const [[tried, real], replica] = [await signed(2), await startReplica()];
  expect(await replica.admits(tried.byDigest, { dryRun: true })).toBe(true);
  expect(await replica.admits(real.byDigest)).toBe(true);
  await shutDown(replica);
  expect(stored()).toEqual([expect.stringContaining(real.digest)]);
});

test('refused writes fail no review, and are made up for', async () => {
  const [[image], replica] = [await signed(1), await startReplica()];
  api.intercept = ({ method }, response) => method !== 'GET' && response.writeHead(403).end('{}');
  expect(await replica.admits(image.byDigest)).toBe(true);
  await until('a failure', () => replica.metric('countersign_receipt_failures_total', { cause: 'write' }));
  api.intercept = undefined;
  await untilStored(1);
});

test('a missing or damaged page is written anew, and one of a later release is left alone', async () => {
  const [images, replica] = [await signed(80), await startReplica()];
  const labels = { 'countersign.dev/receipts': 'receipts' };
  const put = (number, data) =>
    api.put('configmaps', { metadata: { namespace: 'countersign', name: `receipts-${number}`, labels }, data });
  for (let number = 0; number < 8; number++) put(number, number % 2 ? { version: '1', receipts: '[{\0' } : undefined);
  const later = put(8, { version: '2', receipts: 'new' });
  for (const image of images) expect(await replica.admits(image.byDigest)).toBe(true);
  await shutDown(replica);
  expect(api.all('configmaps').get('countersign/receipts-8')).toEqual(later);
  expect(pages().flatMap(({ data }) => data?.receipts.match(/sha256/g) ?? []).length).toBeGreaterThan(60);
});

test('a burst of 1,000 new images is written in batches, over a second apart', async () => {
  const [images, replica] = [await signed(1000), await startReplica()];
  const writtenAt = [];
  api.intercept = ({ method }) => void (method !== 'GET' && writtenAt.push(performance.now()));
  await forEachLimited(images, 16, async (image) => expect(await replica.admits(image.byDigest)).toBe(true));
  await untilStored(1000);
  // A slow machine only widens the gaps.
  expect(Math.min(...writtenAt.slice(1).map((at, index) => at - writtenAt[index]))).toBeGreaterThan(1000);
}, 120_000);

test('the audit keeps receipts of what runs, and reports a lapse on the workload', async () => {
  const [web, worker] = await signed(2);
  for (const [owner, image] of Object.entries({ web, worker }))
    api.put('pods', runningPod({ namespace: 'default', name: owner, owner, image: image.pinned, digest: null }));
  expect((await audit()).status).toBe(0);
  expect(api.all('events').size).toBe(0);
  expect(stored().length > 0).toBe(true);

  registry.routes.delete(`/v2/${web.path}/manifests/${web.digest.replace(':', '-')}.sig`);
  await audit();
  expect([...api.all('events').values()]).toMatchObject([
    { type: 'Warning', reason: 'ImageNoLongerTrusted', involvedObject: { kind: 'Deployment', name: 'web' } },
  ]);
  expect(api.all('pods').size).toBe(2);

  // An audit that cannot reach the registry leaves the lapse standing.
  stopRegistry();
  await audit();
  const replica = await startReplica();
  expect(await replica.admits(web.pinned)).toBe(false);
  expect(await replica.admits(worker.pinned)).toBe(true);
  await until('the lapse', () => replica.metric('countersign_audit_running_workloads', { verdict: 'deny' }));
});

test('the audit keeps a receipt for a pinned pod that has no template', async () => {
  const [[image], replica] = [await signed(1), await startReplica()];
  await replica.mutate(pod(image));
  await shutDown(replica);
  const bare = runningPod({ namespace: 'default', name: 'web', image: image.pinned, digest: null });
  api.put('pods', { ...bare, metadata: { ...bare.metadata, ownerReferences: [] } });
  const startedAt = Date.now();
  await audit();
  expect(Math.max(...stored().map((line) => parseReceipt(line).seenAt))).toBeGreaterThan(startedAt);
});

test.each(['Running', 'Succeeded'])(
  'the audit keeps a receipt for the tag of a sidecar, from a pod that is %s',
  async (phase) => {
    const [app, sidecar] = await signed(2);
    const spec = { containers: [app, sidecar].map(({ pinned }, index) => ({ name: `c${index}`, image: pinned })) };
    api.put(
      'pods',
      runningPod({ namespace: 'default', name: 'web', owner: 'web', image: app, digest: null, phase, spec }),
    );
    await audit();
    stopRegistry();
    expect(patchOf(await (await startReplica()).mutate(pod(sidecar)))).toMatchObject([{ value: sidecar.pinned }]);
  },
);

test('the audit writes as it goes', async () => {
  const [[quick, slow], answered] = [await signed(2), Promise.withResolvers()];
  for (const [name, { byDigest }] of Object.entries({ quick, slow }))
    api.put('pods', runningPod({ namespace: 'default', name, image: byDigest, digest: null }));
  registry.intercept = ({ url }) => url.includes(slow.path) && answered.promise;
  const auditing = audit();
  await untilStored(1);
  expect(api.all('configmaps').has('countersign/status')).toBe(false);
  answered.resolve();
  expect((await auditing).status).toBe(0);
});

test('an audit that cannot write its receipts fails, and still leaves its counts', async () => {
  const [[good], labels] = [await signed(1), { 'countersign.dev/receipts': 'receipts' }];
  for (let number = 0; number < 16; number++)
    api.put('configmaps', {
      metadata: { namespace: 'countersign', name: `receipts-${number}`, labels },
      data: { version: '2' },
    });
  for (const [name, { byDigest }] of Object.entries({ good, unsigned: registry.push() }))
    api.put('pods', runningPod({ namespace: 'default', name, image: byDigest, digest: null }));
  expect(await audit()).toMatchObject({ status: 3, stderr: expect.stringContaining('a later release') });
  expect(api.all('configmaps').get('countersign/status').data).toMatchObject({ failed: 'true', lapsed: '1' });
});

test('a receipt stands in while the API server does not give out the pull Secret', async () => {
  const [[image], first] = [await signed(1), await startReplica()];
  api.put('secrets', pullSecret('default', 'login', { [registry.host]: { username: 'robot', password: 'p' } }));
  registry.intercept = ({ headers }, response) =>
    !headers.authorization && response.writeHead(401, { 'www-authenticate': 'Basic realm="r"' }).end();
  const pulling = podWith({ containers: containers(image.byDigest), imagePullSecrets: [{ name: 'login' }] });
  expect((await first.validate(pulling)).allowed).toBe(true);
  await shutDown(first);
  api.intercept = ({ url }, response) => url.includes('/secrets/') && response.writeHead(500).end('{}');
  expect(await (await startReplica()).validate(pulling)).toMatchObject({
    allowed: true,
    warnings: [expect.any(String)],
  });
});

test('an audit in an outage renews nothing, removes nothing, and raises no lapse', async () => {
  const [image] = await signed(1);
  api.put('pods', runningPod({ namespace: 'default', name: 'web', image: image.pinned, digest: null }));
  await audit();
  const before = stored();
  stopRegistry();
  await audit();
  expect(stored()).toEqual(before);
  expect(api.all('events').size).toBe(0);
  expect(api.all('configmaps').get('countersign/status').data).toMatchObject({ lapsed: '0', undecided: '1' });
});

test('an overdue audit shows in the metrics', async () => {
  const finishedAt = new Date(Date.now() - 100_000_000).toISOString();
  api.put('configmaps', { metadata: { namespace: 'countersign', name: 'status' }, data: { finishedAt } });
  const replica = await startReplica();
  await until('its age', async () => (await replica.metric('countersign_audit_age_seconds')) >= 100_000);
});

test('a failed audit shows in the metrics', async () => {
  const replica = await startReplica();
  expect(await replica.metric('countersign_audit_failed')).toBe(0);
  api.intercept = ({ url }, response) => url.includes('/pods') && response.writeHead(403).end('{}');
  expect((await audit()).status).toBe(3);
  await until('the failure', () => replica.metric('countersign_audit_failed'));
});
