// The registry goes down, and takes no workload with it.
import { afterAll, expect, test } from 'vitest';
import { containers, deployment, podWith, sample } from '../../support/webhook.ts';
import { Cluster, UNSCHEDULABLE } from '../support/cluster/cluster.ts';
import { enforcing, NS, Release } from '../support/cluster/release.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('receipts');
afterAll(cluster.stop);
const { registry } = cluster;
const [release, ci] = [await Release.prepare(cluster), await cosignKey()];
const [signed, neverSeen, lapsing] = [
  await ci.sign(await registry.push()),
  await ci.sign(await registry.push()),
  await ci.sign(await registry.push()),
];
const SHOP = ['-n', 'shop'];
const PAGES = ['configmaps', '-l', 'countersign.dev/receipts', ...NS];
const stored = async () => (await cluster.get(...PAGES)).items.map(({ data }) => data?.receipts ?? '').join('');

async function runAudit() {
  await cluster.kubectl('create', 'job', 'audit', '--from=cronjob/countersign-audit', ...NS);
  await cluster.kubectl('wait', 'job/audit', '--for=condition=Complete', '--timeout=120s', ...NS);
  await cluster.kubectl('delete', 'job/audit', '--cascade=foreground', ...NS);
}

test('a pod costs one call by digest and two by tag, and an update that changes no image costs none', async () => {
  await release.install(enforcing(cluster, ci));
  await cluster.addNamespace('shop');
  await expect.poll(() => cluster.trial('shop', `${signed.name}:none`)).toContain('denied');
  const calls = async () =>
    (await release.logs()).join('\n').match(/"kind":"Pod","namespace":"shop","name":"counted/g)?.length ?? 0;
  const create = (name, image) =>
    cluster.apply(podWith({ containers: containers(image), ...UNSCHEDULABLE }, { name }), ...SHOP);
  await create('counted-digest', lapsing.byDigest);
  await expect.poll(calls).toBe(1);
  await cluster.kubectl('label', 'pod/counted-digest', 'tier=web', ...SHOP);
  await create('counted-tag', lapsing);
  await expect.poll(calls).toBe(3);
  await cluster.kubectl('delete', 'pods', '--all', ...SHOP);
});

test('the replicas write receipts, and an upgrade keeps them', async () => {
  for (const [name, image] of Object.entries({ web: signed, old: lapsing })) {
    await cluster.apply(deployment(name, image), ...SHOP);
    await cluster.readyPods('shop', `app=${name}`, 1);
  }
  await expect.poll(stored).toContain(signed.digest);
  await release.upgrade({}, '--wait');
  expect(await stored()).toContain(signed.digest);
});

test('an image that no longer passes raises an Event and a metric, and runs on', async () => {
  const policy = enforcing(cluster, ci).policy;
  policy.transports.docker[lapsing.byDigest] = [{ type: 'reject' }];
  await release.changingPolicy(() => release.upgrade({ policy }));
  // With these gone, only the audit can leave the receipt that the next test needs.
  for (const { metadata } of (await cluster.get(...PAGES)).items)
    await cluster.kubectl('delete', 'configmap', metadata.name, ...NS);
  await release.upgrade({});
  await runAudit();
  const { items } = await cluster.get('events', '--field-selector=reason=ImageNoLongerTrusted', ...SHOP);
  const { metadata } = await cluster.get('deployment/old', ...SHOP);
  expect(items).toMatchObject([{ involvedObject: { kind: 'Deployment', name: 'old', uid: metadata.uid } }]);
  const lapsed = (scrape) => sample(scrape, 'countersign_audit_running_workloads', { verdict: 'deny' });
  await expect.poll(async () => (await release.scrapes()).map(lapsed)).toEqual([1, 1]);
  await cluster.readyPods('shop', 'app=old', 1);
});

test('with the registry down and every replica replaced, deleted pods come back pinned', async () => {
  await registry.stop();
  await cluster.kubectl('delete', 'pods', '-l', 'app.kubernetes.io/component=webhook', ...NS);
  await release.replicas();
  await cluster.kubectl('delete', 'pods', '-l', 'app=web', ...SHOP);
  const [{ spec }] = await cluster.readyPods('shop', 'app=web', 1);
  expect(spec.containers[0].image).toBe(signed.pinned);

  expect(await cluster.trial('shop', signed)).toMatch(/^admitted\nWarning: .*verification from .* ago/);
  expect(await cluster.trial('shop', neverSeen)).toContain('unreachable');
  expect(await cluster.trial('shop', lapsing.pinned)).toContain('denied');
});
