// A registry that takes only a cloud login, under ECR's name. moto gives the login, and OpenBao holds the key.
import { afterAll, expect, test } from 'vitest';
import { scoped } from '../../support/judge.ts';
import { SUBJECT } from '../../support/notation.ts';
import { certify } from '../../support/pki.ts';
import { podWith, containers } from '../../support/webhook.ts';
import { Cluster, UNSCHEDULABLE } from '../support/cluster/cluster.ts';
import { NODE_IP } from '../support/cluster/network.ts';
import { NS, Release } from '../support/cluster/release.ts';
import { ECR_LOGIN, startMoto, startOpenBao } from '../support/real-clouds.ts';
import { notationWith } from '../support/real-notation.ts';
import { RealRegistry } from '../support/real-registry.ts';

const [name, address] = ['123456789012.dkr.ecr.eu-west-1.amazonaws.com', '10.200.0.250'];
const cluster = await Cluster.start('cloud');
await cluster.network.addHost(name, address);
const [ecr, moto, bao, release] = await Promise.all([
  RealRegistry.distribution({ name, address, port: 443, login: ECR_LOGIN }),
  startMoto(NODE_IP),
  startOpenBao(NODE_IP),
  Release.prepare(cluster),
]);
afterAll(() => Promise.all([ecr.stop(), moto.stop(), bao.stop()]).then(cluster.stop));

await bao.call('transit/keys/release', { type: 'ecdsa-p256' });
const root = await certify({ ca: true });
const notation = notationWith(await certify({ issuer: root, subject: SUBJECT }), root);
const [byKms, byNotation] = [
  await bao.sign(await ecr.push('kms/app'), 'openbao://release'),
  await notation.sign(await ecr.push('notation/app')),
];

test('without the flag, a refusal names it', async () => {
  // What EKS injects for IRSA.
  const env = {
    ...moto.irsa('/var/run/secrets/kubernetes.io/serviceaccount/token'),
    ...bao.env,
    AWS_EC2_METADATA_DISABLED: 'true',
  };
  await release.install({
    mode: 'enforce',
    policy: scoped({
      [`${name}/kms`]: { type: 'cosignSigned', keyRef: 'openbao://release' },
      [`${name}/notation`]: { type: 'notationSigned', caRootsData: root.pem, subjects: [SUBJECT] },
    }),
    settings: ecr.policyFiles['countersign.yaml'],
    extraEnv: Object.entries(env).map(([name, value]) => ({ name, value })),
  });
  await cluster.addNamespace('shop');
  await expect.poll(() => cluster.trial('shop', byKms)).toContain(`--cloud-login ${name}`);
});

test('with it, pods are admitted under a KMS key and under Notation, and their unsigned twins are refused', async () => {
  await release.upgrade({ registryCredentials: { cloudLogin: ['*.dkr.ecr.*.amazonaws.com'] } });
  await release.rolledOut();
  await cluster.apply(podWith({ containers: containers(byKms, byNotation), ...UNSCHEDULABLE }), '-n', 'shop');
  expect((await cluster.pods('shop'))[0].spec.containers.map(({ image }) => image)).toEqual([
    byKms.pinned,
    byNotation.pinned,
  ]);
  expect(await cluster.trial('shop', await ecr.push('kms/app', 'twin'))).toContain('has no cosign signature');
  expect(await cluster.trial('shop', await ecr.push('notation/app', 'twin'))).toContain('has no Notation signature');
  expect((await release.logs()).join()).not.toContain('auth-token');
});

test('the audit job has the same login and key', async () => {
  await cluster.kubectl('create', 'job', 'audit', '--from=cronjob/countersign-audit', ...NS);
  await cluster.kubectl('wait', 'job/audit', '--for=condition=Complete', '--timeout=120s', ...NS);
  const [{ metadata }] = await cluster.pods('countersign', 'job-name=audit');
  expect((await cluster.call(`/api/v1/namespaces/countersign/pods/${metadata.name}/log`)).body).toContain(
    '1 allowed, 0 denied, 0 undecided',
  );
});
