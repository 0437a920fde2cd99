// An operator's way in: the README's install and then docs/adoption.md, with each command run as it is printed.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { shellBlock, shellBlocks } from '../../support/pages.ts';
import { scratch, writeFiles } from '../../support/process.ts';
import { deployment } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { NS, Release } from '../support/cluster/release.ts';
import { addStandInApi } from '../support/cluster/stand-ins.ts';
import { outcomesDuring } from '../support/cluster/traffic.ts';
import { readersShell } from '../support/docs.ts';
import { gnupgKey } from '../support/gnupg.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('adoption');
const [{ registry }, installation] = [cluster, await Release.prepare(cluster)];
const [release, stranger, ci] = [await gnupgKey({ algorithm: 'rsa3072' }), await gnupgKey(), await cosignKey()];
afterAll(() => Promise.all([cluster, release, stranger].map((each) => each.stop())));

const gpgSigned = await registry.push('gpg/app', '1.0', { signBy: release });
const cosigned = await ci.sign(await registry.push('team/web'));
const podmanStyle = await ci.sign(await registry.push('podman/app'), 'legacy');
const forgotten = await registry.push('team/app');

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
        [`${registry.host}/team`]: [{ type: 'cosignSigned', keyPath: `${keys}/ci.pub` }],
      },
    },
  },
  'registries.d/default.yaml': registry.policyFiles['stores.yaml'],
  'certs.d/README': '',
  [`certs.d/${registry.host}/ca.crt`]: registry.tls.ca,
});

const shell = readersShell({
  env: cluster.env,
  etcContainers,
  files: {
    'chart/Chart.yaml': { apiVersion: 'v2', name: 'app', version: '1.0.0' },
    'chart/templates/app.yaml': deployment('app', forgotten),
  },
});
const install = shellBlock('README.md', 'helm install');
const [check, bring, audit, mend, readLog, enforce, ...untested] = shellBlocks('docs/adoption.md');
const reports = async (kind) => (await cluster.get(kind, '-A')).items;

/** Runs the chart's CronJob now, and gives its output. */
async function runCronJob() {
  await cluster.kubectl('create', 'job', 'audit', '--from=cronjob/countersign-audit', ...NS);
  await cluster.kubectl('wait', 'job/audit', '--for=condition=Complete', '--timeout=120s', ...NS);
  const output = await cluster.kubectl('logs', 'job/audit', ...NS);
  await cluster.kubectl('delete', 'job/audit', '--cascade=foreground', ...NS);
  return output;
}

test('pods run before Countersign arrives', async () => {
  for (const namespace of ['shop', 'lab']) await cluster.addNamespace(namespace);
  for (const image of [gpgSigned, cosigned, podmanStyle, forgotten]) await cluster.run('shop', image);
  await cluster.run('lab', cosigned);
  expect(await cluster.readyPods('shop', 'run', 4)).toHaveLength(4);
  expect(await cluster.readyPods('lab', 'run', 1)).toHaveLength(1);
  expect(untested).toEqual([]);
});

test("the README's install refuses no pod, and its notes lead on to the same steps as the docs", async () => {
  const outcomes = await outcomesDuring(cluster, [forgotten], async () => {
    const { status, stdout, stderr } = await shell(install);
    expect(status).toBe(0);
    expect(stderr).toBe('');
    expect(stdout).toContain('countersign policy import /etc/containers --namespace countersign --mode audit');
    expect(await shell(check)).toMatchObject({ status: 0, stdout: expect.stringMatching(/Phase: +Succeeded/) });
    expect(await installation.changingPolicy(() => shell(bring))).toMatchObject({ status: 0, stderr: '' });
  });
  expect(outcomes).toEqual([[forgotten.ref]]);
});

test("the audit finds the one workload that would break, whatever the chart's default policy says", async () => {
  const { status, stdout, stderr } = await shell(audit);
  expect(stdout).toMatch(/team\/app:1.0 +deny \(unsigned\)/);
  expect(stdout).toContain('4 allowed, 1 denied, 0 undecided');
  expect(status).toBe(1);
  expect(stderr).toBe('');
  expect(readFileSync(path.join(shell.cwd, 'audit.html'), 'utf8')).toMatch(/>4 verified<.*>1 refused</s);
  expect((await shell('countersign audit --policy policy.yaml')).stdout).toContain('4 allowed, 1 denied');
});

test("the replicas' log shows what they would have refused", async () => {
  await cluster.trial('shop', forgotten);
  await expect.poll(async () => (await shell(readLog)).stdout).toMatch(/countersign\/imported.*"code":"unsigned"/);
});

test('enforcement does not begin while the audit fails', async () => {
  expect((await shell(enforce)).status).toBe(1);
  expect(await cluster.trial('shop', forgotten)).toBe('admitted');
});

test("the chart's CronJob writes reports to whichever API the cluster has", async () => {
  await installation.upgrade({ audit: { enabled: true }, tuf: { refresh: 'off' } }, '--wait');
  await installation.rolledOut();
  expect(await runCronJob()).toContain('no openreports.io/v1alpha1 API and no wgpolicyk8s.io/v1alpha2 API');
  const expected = [
    { metadata: { namespace: 'lab', name: 'countersign' }, summary: { pass: 1, fail: 0 } },
    {
      metadata: { namespace: 'shop' },
      summary: { pass: 3, fail: 1 },
      results: expect.arrayContaining([expect.objectContaining({ result: 'fail', rule: 'unsigned' })]),
    },
  ];
  await addStandInApi(cluster, { group: 'openreports.io', version: 'v1alpha1', kind: 'Report' });
  // A finalizer keeps this namespace terminating, so it can take no report.
  await cluster.addNamespace('ending');
  const { name } = await cluster.run(
    'ending',
    cosigned,
    '--overrides={"metadata": {"finalizers": ["example.com/hold"]}, "spec": {"nodeName": "gone"}}',
  );
  await cluster.kubectl('delete', 'namespace/ending', '--wait=false');
  expect(await runCronJob()).not.toContain('warning');
  expect(await reports('reports')).toMatchObject(expected);
  await cluster.kubectl('patch', 'pod', name, '-n', 'ending', '-p', '{"metadata": {"finalizers": null}}');
  await cluster.try(['delete', 'pod', name, '-n', 'ending', '--force']);

  await cluster.kubectl('delete', 'crd/reports.openreports.io');
  await addStandInApi(cluster, { group: 'wgpolicyk8s.io', version: 'v1alpha2', kind: 'PolicyReport' });
  await cluster.apply({
    apiVersion: 'wgpolicyk8s.io/v1alpha2',
    kind: 'PolicyReport',
    metadata: { namespace: 'lab', name: 'foreign' },
  });
  expect(await runCronJob()).not.toContain('warning');
  expect(await reports('policyreports')).toMatchObject(expected.toSpliced(1, 0, { metadata: { name: 'foreign' } }));
});

test('verify explains the failure, and passes once the image is signed', async () => {
  expect(await shell(mend)).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/result: unsigned[^]*Deployment\/app/),
  });
  await ci.sign(forgotten);
  expect(await shell(mend)).toMatchObject({ status: 0, stderr: '' });
});

test('enforce: images signed by skopeo and by cosign really start, and the rest are refused with the reason', async () => {
  const unsigned = await registry.push('gpg/unsigned');
  expect((await installation.changingPolicy(() => shell(enforce))).status).toBe(0);
  for (const image of [gpgSigned, cosigned, podmanStyle, forgotten])
    expect(await cluster.run('shop', image, '--labels=new=yes')).toMatchObject({ status: 0, stderr: '' });
  const started = await cluster.readyPods('shop', 'new=yes', 4);
  expect(started.map(({ spec }) => spec.containers[0].image).sort()).toEqual(
    [gpgSigned, cosigned, podmanStyle, forgotten].map(({ pinned }) => pinned).sort(),
  );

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
  expect(await cluster.trial('shop', await (await cosignKey()).sign(await registry.push('team/other')))).toContain(
    'untrusted-signer',
  );
});

test('a key revoked today flips the verdict with no restart, and shows on pods admitted before', async () => {
  await release.revoke();
  writeFiles(keys, { 'RPM-GPG-KEY-release': await release.export() });
  await shell('countersign policy import /etc/containers --mode enforce | kubectl apply -f -');
  await expect.poll(() => cluster.trial('shop', gpgSigned)).toContain('revoked');
  expect((await installation.replicas()).map(({ status }) => status.containerStatuses[0].restartCount)).toEqual([0, 0]);

  await cluster.kubectl('delete', 'pods', '--all', '-n', 'lab');
  await runCronJob();
  const [foreign, shop, ...others] = await reports('policyreports');
  expect(foreign.metadata.name).toBe('foreign');
  expect(others).toEqual([]);
  expect(shop.results.filter(({ result }) => result === 'fail').map(({ rule }) => rule)).toEqual([
    'revoked',
    'revoked',
  ]);
});
