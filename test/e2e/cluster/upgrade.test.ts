// The upgrade from the last release, with all that it has stored.
import { afterAll, expect, test } from 'vitest';
import { ACCEPT, REJECT, scoped } from '../../support/judge.ts';
import { policyConfigMap } from '../../support/kube-api.ts';
import { deployment } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { enforcing, NS, Release } from '../support/cluster/release.ts';
import { outcomeOf, outcomesDuring } from '../support/cluster/traffic.ts';
import { LAST_RELEASE } from '../support/images.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('upgrade');
afterAll(cluster.stop);
const { registry } = cluster;
const [release, ci] = [await Release.prepare(cluster), await cosignKey()];
const lastRelease = await release.pushRelease(LAST_RELEASE);
const [running, signed, unwanted] = [
  await ci.sign(await registry.push()),
  await ci.sign(await registry.push()),
  await ci.sign(await registry.push()),
];
const unsigned = await registry.push();

const dataOf = async (...args) => (await cluster.get(...args, ...NS)).items.map(({ data }) => data);
const policyAndSecret = () => dataOf('secret/countersign-tls', 'configmap/countersign-policy');
const receipts = async () => JSON.stringify(await dataOf('configmaps', '-l', 'countersign.dev/receipts'));
const imageOfReplicas = async () => (await release.replicas())[0].spec.containers[0].image;

test('from 0.2.0, it drops no request and keeps the policies and the TLS Secret', async () => {
  await release.install(enforcing(cluster, ci), { source: lastRelease });
  await cluster.addNamespace('shop');
  const own = policyConfigMap('shop', 'own', { 'policy.json': scoped({ [unwanted.name]: REJECT }, ACCEPT) });
  await release.changingPolicy(() => cluster.apply(own));
  await expect.poll(() => outcomeOf(cluster, unsigned)).toBe('unsigned');
  await cluster.apply(deployment('web', running), '-n', 'shop');
  await cluster.readyPods('shop', 'app=web', 1);
  await expect.poll(receipts).toContain(running.digest);
  expect(await imageOfReplicas()).toMatch(/:0\.2\.0$/);

  const before = await policyAndSecret();
  const outcomes = await outcomesDuring(cluster, [signed, unsigned, unwanted], async () => {
    await release.upgrade({}, '--wait', '--rollback-on-failure');
    await release.rolledOut();
  });
  expect(outcomes).toEqual([[signed.pinned], ['unsigned'], ['rejected']]);
  expect(await policyAndSecret()).toEqual(before);
  expect(await imageOfReplicas()).not.toMatch(/:0\.2\.0$/);
  expect(await release.test()).toMatch(/Phase: +Succeeded/);
});

test('a receipt of 0.2.0 then admits an image that no new replica has verified', async () => {
  await registry.stop();
  await cluster.kubectl('delete', 'pods', '-l', 'app=web', '-n', 'shop');
  const [{ spec }] = await cluster.readyPods('shop', 'app=web', 1);
  expect(spec.containers[0].image).toBe(running.pinned);
});
