// With admitReplacementsWhenDown, workloads get their pods back while no replica answers, and nothing else gets in.
import { afterAll, describe, expect, test } from 'vitest';
import { containers, deployment, podWith } from '../../support/webhook.ts';
import { Cluster, UNSCHEDULABLE } from '../support/cluster/cluster.ts';
import { enforcing, NS, Release } from '../support/cluster/release.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('replacements');
afterAll(cluster.stop);
const { registry } = cluster;
const [release, ci] = [await Release.prepare(cluster), await cosignKey()];
const [signed, unsigned] = [await ci.sign(await registry.push()), await registry.push()];

const SHOP = ['-n', 'shop'];
const CLOSED = 'failed calling webhook "images.countersign.dev"';
const SERVICES = { Deployment: 'web', DaemonSet: 'agent', StatefulSet: 'database' };
const create = (object, ...args) => cluster.try(['create', '-f', '-', ...SHOP, ...args], object);
const bare = (metadata) => podWith({ containers: containers(signed), ...UNSCHEDULABLE }, metadata);
const imagesOf = async (name) =>
  (await cluster.pods('shop', `app=${name}`)).map(({ spec }) => spec.containers[0].image);
const trustsReplicas = async () =>
  (await release.webhooks()).some(
    ({ name, rules, clientConfig }) => name === 'replacements.countersign.dev' && rules && clientConfig.caBundle,
  );

function cronJob(name, schedule) {
  const spec = { containers: containers(signed), restartPolicy: 'Never', ...UNSCHEDULABLE };
  const jobTemplate = { spec: { template: { metadata: { labels: { app: name } }, spec } } };
  return {
    apiVersion: 'batch/v1',
    kind: 'CronJob',
    metadata: { name },
    spec: { schedule, jobTemplate, suspend: true },
  };
}

test('an upgrade turns it on, and the replicas put its webhook in force', async () => {
  await cluster.addNamespace('shop');
  await cluster.apply(deployment('legacy', unsigned, UNSCHEDULABLE), ...SHOP);
  await expect.poll(() => imagesOf('legacy')).toEqual([unsigned.ref]);
  await release.install(enforcing(cluster, ci));
  await expect.poll(() => cluster.trial('shop', unsigned)).toContain('unsigned');
  expect(await trustsReplicas()).toBe(false);
  await release.upgrade({ admitReplacementsWhenDown: true }, '--wait');
  await expect.poll(trustsReplicas).toBe(true);
  // A later upgrade leaves alone what the replicas have filled in.
  await release.upgrade({}, '--wait');
  expect(await trustsReplicas()).toBe(true);
  await release.test();
});

describe('while a replica answers', () => {
  test("the controllers' pods are verified and pinned", async () => {
    for (const [kind, name] of Object.entries(SERVICES))
      await cluster.apply({ ...deployment(name, signed, { terminationGracePeriodSeconds: 0 }), kind }, ...SHOP);
    await cluster.apply(cronJob('report', '* * * * *'), ...SHOP);
    for (const name of Object.values(SERVICES)) {
      await cluster.readyPods('shop', `app=${name}`, 1);
      expect(await imagesOf(name)).toEqual([signed.pinned]);
    }
  });

  test('an unsigned replacement is refused', async () => {
    await cluster.kubectl('delete', 'pods', '-l', 'app=legacy', ...SHOP);
    const failures = async () =>
      JSON.stringify(await cluster.get('events', '--field-selector=reason=FailedCreate', ...SHOP));
    await expect.poll(failures).toMatch(/replacements\.countersign\.dev\W+ denied the request: .*unsigned/);
    expect(await imagesOf('legacy')).toEqual([]);
  });
});

describe('with every replica down', () => {
  test('a Deployment, a DaemonSet, a StatefulSet and a CronJob go on making pods, which are not pinned', async () => {
    await cluster.kubectl('scale', 'deployment/countersign', '--replicas=0', ...NS);
    await release.replicas(0);
    await cluster.kubectl('patch', 'cronjob/report', '-p', '{"spec":{"suspend":false}}', ...SHOP);
    await cluster.kubectl('delete', 'pods', '-l', `app in (${Object.values(SERVICES)})`, ...SHOP);
    for (const name of Object.values(SERVICES)) {
      await cluster.readyPods('shop', `app=${name}`, 1);
      expect(await imagesOf(name)).toEqual([signed.ref]);
    }
    await expect.poll(() => imagesOf('report'), { timeout: 150_000 }).toContain(signed.ref);
  });

  test('a bare pod, and one that claims an owner, are refused', async () => {
    const [{ metadata }] = await cluster.pods('shop', 'app=web');
    const { ownerReferences, labels } = metadata;
    expect(ownerReferences).toMatchObject([{ kind: 'ReplicaSet', controller: true }]);
    for (const object of [bare({ name: 'bare' }), bare({ name: 'claims-an-owner', ownerReferences, labels })])
      expect(await create(object)).toMatchObject({ status: 1, stderr: expect.stringContaining(CLOSED) });
  });

  test("so is a pod from a ServiceAccount that only has a controller's name", async () => {
    await cluster.kubectl(
      'create',
      'rolebinding',
      'edit',
      '--clusterrole=edit',
      '--serviceaccount=shop:job-controller',
      ...SHOP,
    );
    const answer = await create(bare({ name: 'impostor' }), '--as=system:serviceaccount:shop:job-controller');
    expect(answer.stderr).toContain(CLOSED);
  });

  test.each([
    ...['deployment/web', 'daemonset/agent', 'statefulset/database', 'cronjob/report'].map((object) => [
      `a changed template of ${object}`,
      ['set', 'image', object, `c0=${unsigned.ref}`],
    ]),
    ['a new Deployment', ['create', 'deployment', 'new', `--image=${signed.ref}`]],
    ['a Job made by hand', ['create', 'job', 'now', '--from=cronjob/report']],
  ])('%s is refused', async (_, command) =>
    expect(await cluster.try([...command, ...SHOP])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(CLOSED),
    }),
  );

  test('a refused image whose controller is retrying starts too, and the audit finds it', async () => {
    await cluster.kubectl('scale', 'deployment/legacy', '--replicas=2', ...SHOP);
    await expect.poll(() => imagesOf('legacy'), { timeout: 120_000 }).toContain(unsigned.ref);
    await cluster.kubectl('create', 'job', 'audit', '--from=cronjob/countersign-audit', ...NS);
    await cluster.kubectl('wait', 'job/audit', '--for=condition=Complete', '--timeout=120s', ...NS);
    const { items } = await cluster.get('events', '--field-selector=reason=ImageNoLongerTrusted', ...SHOP);
    expect(items.map(({ involvedObject }) => involvedObject.name)).toEqual(['legacy']);
  });
});

test('turning it off removes its webhook', async () => {
  await release.upgrade({ admitReplacementsWhenDown: false }, '--force-conflicts', '--wait');
  expect((await release.webhooks()).filter(({ name }) => name.startsWith('replacements'))).toEqual([]);
  const asController = '--as=system:serviceaccount:kube-system:replicaset-controller';
  const answer = async () =>
    (await create(podWith({ containers: containers(unsigned) }), asController, '--dry-run=server')).stderr;
  await expect.poll(answer).toContain('"images.countersign.dev" denied the request');
});
