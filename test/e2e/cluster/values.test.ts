// No change of a chart value refuses a good pod, or admits a bad one.
import { afterAll, expect, test } from 'vitest';
import { issueCertificate } from '../../../src/tls/issue.ts';
import { scoped } from '../../support/judge.ts';
import { pullSecret } from '../../support/kube-api.ts';
import { until } from '../../support/process.ts';
import { sample } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { NODE_IP, REGISTRY_NAME } from '../support/cluster/network.ts';
import { enforcing, NS, Release } from '../support/cluster/release.ts';
import { outcomeOf, outcomesDuring } from '../support/cluster/traffic.ts';
import { cosignKey } from '../support/real-cosign.ts';
import { RealRegistry } from '../support/real-registry.ts';

const cluster = await Cluster.start('values');
const locked = await RealRegistry.distribution({ name: REGISTRY_NAME, address: NODE_IP, tls: cluster.registry.tls });
afterAll(() => Promise.all([locked.stop(), cluster.stop()]));
const [release, ci] = [await Release.prepare(cluster), await cosignKey()];
const [signed, unsigned] = [await ci.sign(await cluster.registry.push()), await cluster.registry.push()];
await cluster.addNamespace('shop');

const ENFORCED = [[signed.pinned], ['unsigned']];
const during = (disturb) => outcomesDuring(cluster, [signed, unsigned], disturb);
const change = (values) => release.upgrade(values, '--wait').then(() => release.rolledOut());

async function newTlsSecret(name) {
  const { ca, cert, key } = await issueCertificate(['countersign.countersign.svc'], 3_600_000);
  const stringData = { 'tls.crt': cert, 'tls.key': key };
  await cluster.apply(
    { apiVersion: 'v1', kind: 'Secret', type: 'kubernetes.io/tls', metadata: { name }, stringData },
    ...NS,
  );
  return { source: 'secret', secretName: name, caBundle: ca };
}
const trusted = async () => (await release.webhooks()).map(({ clientConfig }) => atob(clientConfig.caBundle));

test('pin, off and on again', async () => {
  await release.install(enforcing(cluster, ci));
  expect(await during(() => change({ pin: false }))).toEqual([[signed.pinned, signed.ref], ['unsigned']]);
  expect(await during(() => change({ pin: true }))).toEqual([[signed.ref, signed.pinned], ['unsigned']]);
});

let mine;

test('tls.source, to a Secret of your own, to one under another CA, and back', async () => {
  for (const name of ['mine', 'another']) {
    const tls = await newTlsSecret(name);
    mine ??= tls;
    expect(await during(() => change({ tls }))).toEqual(ENFORCED);
  }
  expect(await release.test()).toMatch(/Phase: +Succeeded/);
  expect(await during(() => change({ tls: { source: 'self' } }))).toEqual(ENFORCED);
});

test('a certificate that is not from tls.caBundle stops the rollout, and the old replicas answer on', async () => {
  const outcomes = await during(async () => {
    await release.upgrade({ tls: { ...mine, secretName: 'another' } });
    const logs = () => cluster.try(['logs', '-l', 'app.kubernetes.io/component=webhook', ...NS]);
    await until('the cause', async () => (await logs()).stdout.includes('not from the CA in --tls-ca'), 60_000);
    await change({ tls: { source: 'self' } });
  });
  expect(outcomes).toEqual(ENFORCED);
});

test('the pull secrets, from those of pods to a cluster-wide one', async () => {
  const image = await ci.sign(await locked.push(), 'legacy');
  await cluster.apply(pullSecret('countersign', 'shared', locked.auths));
  await cluster.apply(pullSecret('shop', 'pull', locked.auths));
  await cluster.kubectl(
    'patch',
    'serviceaccount/default',
    '-n',
    'shop',
    '-p',
    '{"imagePullSecrets": [{"name": "pull"}]}',
  );
  const policy = scoped({ [locked.host]: { type: 'cosignSigned', keyData: ci.pem } });
  await release.changingPolicy(() => release.upgrade({ policy }));
  // An old replica outlasts the loss of its permission only if it has read the Secret, so reach both of them first.
  await Promise.all(Array.from({ length: 32 }, () => outcomeOf(cluster, image)));
  const outcomes = await outcomesDuring(cluster, [image, image, image], () =>
    change({ registryCredentials: { fromPods: false, secrets: ['shared'] }, networkPolicy: { enabled: true } }),
  );
  expect(outcomes).toEqual(Array(3).fill([image.pinned]));
  expect(await cluster.trial('default', image)).toBe('admitted');
});

test('tls.validity, after which the certificate rotates past the expiry of the old one', async () => {
  const served = new Set();
  const outcomes = await during(async () => {
    await change({ tls: { validity: '30s' } });
    const hasRotatedTwice = async () => {
      const expiries = (await release.scrapes()).map((text) => sample(text, 'countersign_certificate_expiry_seconds'));
      const { data } = await cluster.get('secret/countersign-tls', ...NS);
      return Math.max(...expiries) < 60 && served.add(data['tls.crt']).size >= 3;
    };
    await until('three short-lived certificates', hasRotatedTwice, 150_000);
  });
  expect(outcomes).toEqual(ENFORCED);
});

test('a CA that no replica serves under any more is no longer trusted', async () => {
  await expect.poll(async () => (await trusted()).join(), { timeout: 150_000 }).not.toContain(mine.caBundle.trim());
});

test("the host's network, other ports, and the user that OpenShift would assign", async () => {
  const outcomes = await during(async () => {
    const values = { hostNetwork: true, ports: { https: 9443, ops: 9080 }, replicas: 1, tls: { validity: '365d' } };
    await release.upgrade(values, '--wait');
    const [{ status }] = await release.rolledOut(1);
    expect(status.podIP).toBe(NODE_IP);
    expect(await release.test()).toMatch(/Phase: +Succeeded/);
    await release.upgrade({ hostNetwork: false }, '--wait');
    const assigned = { spec: { template: { spec: { securityContext: { runAsUser: 1_000_650_000, runAsGroup: 0 } } } } };
    await cluster.kubectl('patch', 'deployment/countersign', ...NS, '-p', JSON.stringify(assigned));
    await release.rolledOut(1);
  });
  expect(outcomes).toEqual(ENFORCED);
});

test('createPolicy=false is refused while it would leave the cluster with no policy', async () => {
  await expect(release.upgrade({ createPolicy: false })).rejects.toThrow('apply your own first');
  expect(await outcomeOf(cluster, signed)).toBe(signed.pinned);
});
