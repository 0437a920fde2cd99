// An operator's way in, against the real API server: import, audit, mend, enforce.
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { pullSecret } from '../support/kube-api.ts';
import { countersign, scratch, scratchFile, writeFiles } from '../support/process.ts';
import { chart, Cluster } from './support/cluster.ts';
import { gnupgKey } from './support/gnupg.ts';
import { Replicas, runPod } from './support/kubelet.ts';
import { cosignKey } from './support/real-cosign.ts';
import { RealRegistry } from './support/real-registry.ts';

const [cluster, registry] = await Promise.all([Cluster.start(), RealRegistry.distribution()]);
const [release, stranger, ci] = [await gnupgKey({ algorithm: 'rsa3072' }), await gnupgKey(), await cosignKey()];
let replicas;
afterAll(() => Promise.all([replicas, cluster, registry, release, stranger].map((each) => each?.stop())));

const gpgSigned = await registry.push('gpg/app', '1.0', { signBy: release });
const cosigned = await ci.sign(await registry.push('cosign/app'));
const podmanStyle = await ci.sign(await registry.push('podman/app'), 'legacy');
const forgotten = await registry.push('cosign/forgotten');

const keys = scratch({ 'RPM-GPG-KEY-release': await release.export(), 'ci.pub': ci.pem });
const etcContainers = scratch({
  'policy.json': {
    default: [{ type: 'reject' }],
    transports: {
      docker: {
        [`${registry.host}/gpg`]: [{ type: 'signedBy', keyType: 'GPGKeys', keyPath: `${keys}/RPM-GPG-KEY-release` }],
        [`${registry.host}/podman`]: [
          { type: 'sigstoreSigned', keyPath: `${keys}/ci.pub`, signedIdentity: { type: 'matchRepository' } },
        ],
        [`${registry.host}/cosign`]: [{ type: 'cosignSigned', keyPath: `${keys}/ci.pub` }],
      },
    },
  },
  'registries.d/default.yaml': registry.policyFiles['stores.yaml'],
  'certs.d/README': '',
  [`certs.d/${registry.host}/ca.crt`]: registry.tls.ca,
});

const imported = async (mode) => (await countersign(['policy', 'import', etcContainers, '--mode', mode])).stdout;
const applyImported = async (mode) => cluster.apply(parse(await imported(mode)));
const audit = (...args) => countersign(['audit', ...args], { env: cluster.env });
const reports = async () => (await cluster.get('policyreports', '-A')).items;

async function runCronJob() {
  const { spec } = await cluster.get('cronjob/countersign-audit', '-n', 'countersign');
  const job = await runPod(cluster, 'countersign', spec.jobTemplate.spec.template.spec);
  return { status: await job.exited, stderr: job.stderr };
}

async function startRunning(namespace, image) {
  const { name, status } = await cluster.run(namespace, image);
  const containerStatuses = [{ name, image: image.ref, imageID: image.byDigest, ready: true, restartCount: 0 }];
  await cluster.kubectl(
    'patch',
    'pod',
    name,
    '-n',
    namespace,
    '--subresource=status',
    '-p',
    JSON.stringify({ status: { phase: 'Running', containerStatuses } }),
  );
  return status;
}

test('pods run before Countersign arrives', async () => {
  for (const namespace of ['shop', 'lab']) {
    await cluster.addNamespace(namespace);
    await cluster.apply(pullSecret(namespace, 'pull', registry.auths));
    await cluster.kubectl(
      'patch',
      'serviceaccount',
      'default',
      '-n',
      namespace,
      '-p',
      '{"imagePullSecrets": [{"name": "pull"}]}',
    );
  }
  for (const image of [gpgSigned, cosigned, podmanStyle, forgotten]) expect(await startRunning('shop', image)).toBe(0);
  expect(await startRunning('lab', cosigned)).toBe(0);
});

test('import, then audit the candidate: one workload would break', async () => {
  const { status, stdout } = await audit('--policy', scratchFile('policy.yaml', await imported('enforce')));
  expect(stdout).toMatch(/cosign\/forgotten:1.0 +deny \(unsigned\)/);
  expect(stdout).toContain('4 allowed, 1 denied, 0 undecided');
  expect(status).toBe(1);
});

test('install in audit mode: nothing is blocked, and the cluster audit agrees', async () => {
  await cluster.helm(
    'install',
    'countersign',
    chart('countersign'),
    '-n',
    'countersign',
    '--create-namespace',
    '--set',
    'createPolicy=false,audit.enabled=true,tuf.refresh=off',
  );
  replicas = await Replicas.start(cluster);
  expect(await cluster.trial('shop', cosigned)).toContain('no-policy');
  await applyImported('audit');
  await expect.poll(() => cluster.trial('shop', forgotten)).toBe('admitted');
  expect((await audit()).stdout).toContain('4 allowed, 1 denied');
});

test("the chart's CronJob writes PolicyReports where that API exists", async () => {
  expect(await runCronJob()).toEqual({ status: 0, stderr: expect.stringContaining('no wgpolicyk8s.io/v1alpha2 API') });
  const versions = [
    {
      name: 'v1alpha2',
      served: true,
      storage: true,
      schema: { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } },
    },
  ];
  const metadata = { name: 'policyreports.wgpolicyk8s.io' };
  await cluster.apply({
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata,
    spec: {
      group: 'wgpolicyk8s.io',
      scope: 'Namespaced',
      names: { kind: 'PolicyReport', plural: 'policyreports' },
      versions,
    },
  });
  await cluster.kubectl('wait', '--for=condition=Established', `crd/${metadata.name}`);
  await cluster.apply({
    apiVersion: 'wgpolicyk8s.io/v1alpha2',
    kind: 'PolicyReport',
    metadata: { namespace: 'lab', name: 'foreign' },
  });
  // With no controller manager, this namespace stays terminating, and can take no report.
  await cluster.addNamespace('ending');
  await cluster.run('ending', 'other.example/app');
  await cluster.kubectl('delete', 'namespace/ending', '--wait=false');
  expect(await runCronJob()).toEqual({ status: 0, stderr: '' });
  await cluster.kubectl('delete', 'pods', '--all', '-n', 'ending');
  expect(await reports()).toMatchObject([
    { metadata: { namespace: 'lab', name: 'countersign' }, summary: { pass: 1, fail: 0 } },
    { metadata: { name: 'foreign' } },
    {
      metadata: { namespace: 'shop' },
      summary: { pass: 3, fail: 1 },
      results: expect.arrayContaining([expect.objectContaining({ result: 'fail', rule: 'unsigned' })]),
    },
  ]);
});

test('mend, and the audit is clean', async () => {
  await ci.sign(forgotten);
  expect((await audit()).status).toBe(0);
});

test('enforce: images signed by skopeo and by cosign are admitted, and the rest are refused with the reason', async () => {
  const unsigned = await registry.push('gpg/unsigned');
  await applyImported('enforce');
  await expect.poll(() => cluster.trial('shop', unsigned)).toContain('denied');
  for (const image of [gpgSigned, cosigned, podmanStyle, forgotten])
    expect(await cluster.run('shop', image)).toMatchObject({ status: 0, stderr: '' });

  const refused = await cluster.run('shop', unsigned);
  expect(refused.status).toBe(1);
  expect(refused.stderr).toContain(
    `container "${refused.name}", image "${unsigned.ref}": unsigned: ${unsigned.digest} has no GPG signature`,
  );
  expect(refused.stderr).toContain(`(policy "countersign/imported", scope "${registry.host}/gpg"). Sign the image`);
  expect(await cluster.trial('shop', await registry.push('gpg/app', '2.0', { from: gpgSigned }))).toContain(
    'identity-mismatch',
  );
  expect(await cluster.trial('shop', await registry.push('gpg/other', '1.0', { signBy: stranger }))).toContain(
    `untrusted-signer: signed by GPG key ${stranger.fingerprint}`,
  );
  expect(await cluster.trial('shop', await (await cosignKey()).sign(await registry.push('cosign/other')))).toContain(
    'untrusted-signer',
  );
});

test('a key revoked today flips the verdict with no restart, and shows on pods admitted before', async () => {
  await release.revoke();
  writeFiles(keys, { 'RPM-GPG-KEY-release': await release.export() });
  await applyImported('enforce');
  await expect.poll(() => cluster.trial('shop', gpgSigned)).toContain('revoked');
  expect(replicas.logs().filter(({ msg }) => msg === 'listening')).toHaveLength(2);

  await cluster.kubectl('delete', 'pods', '--all', '-n', 'lab');
  await runCronJob();
  const [foreign, shop, ...others] = await reports();
  expect([foreign.metadata.name, others]).toEqual(['foreign', []]);
  expect(shop.results.filter(({ result }) => result === 'fail').map(({ rule }) => rule)).toEqual([
    'revoked',
    'revoked',
  ]);
});
