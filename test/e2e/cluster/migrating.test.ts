// From a Kyverno policy to an enforced cluster, with each command of docs/migrating.md run as it is printed. The other
// tools are not installed: the API server only stores their objects.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { codeBlocks, shellBlock, shellBlocks, withKey } from '../../support/pages.ts';
import { NotationSigner, SUBJECT } from '../../support/notation.ts';
import { scratch } from '../../support/process.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { Release } from '../support/cluster/release.ts';
import { addStandInApi } from '../support/cluster/stand-ins.ts';
import { readersShell } from '../support/docs.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('migrating');
afterAll(cluster.stop);
const [{ registry }, installation, ci] = [cluster, await Release.prepare(cluster), await cosignKey()];
const [signed, forgotten] = [await ci.sign(await registry.push('team/web')), await registry.push('team/app')];
const [unsigned, unmatched] = [await registry.push('team/new'), await registry.push('vendor/tool')];

const caFile = path.join(registry.home, 'certs/ca.crt');
const shell = readersShell({ env: { ...cluster.env, SSL_CERT_FILE: caFile } });
const [convert, audit, trial, tryImage, enforce, remove, fromSigstore, fromOpenShift, fromNotation, ...untested] =
  shellBlocks('docs/migrating.md');
const [source, printed] = codeBlocks('docs/migrating.md', 'yaml').map((block) => withKey(block, ci.pem));

async function addApis(group, version, scopes) {
  for (const [kind, scope] of Object.entries(scopes)) await addStandInApi(cluster, { group, version, kind, scope });
}
const create = (apiVersion, kind, name, spec) => cluster.apply({ apiVersion, kind, metadata: { name }, spec });
const statusOfVerify = async ({ ref }) => (await shell(`countersign verify --policy policy.yaml ${ref}`)).status;

test("a cluster has workloads and a Kyverno policy, and gets the README's install", async () => {
  expect(untested).toEqual([]);
  await addApis('kyverno.io', 'v1', { ClusterPolicy: 'Cluster', Policy: 'Namespaced' });
  await cluster.apply(parse(source));
  await cluster.addNamespace('shop');
  for (const image of [signed, forgotten, unmatched]) await cluster.run('shop', image);
  await cluster.readyPods('shop', 'run', 3);
  expect((await shell(shellBlock('README.md', 'helm install'))).status).toBe(0);
});

test('the conversion is the one that the page prints', async () => {
  expect((await shell(convert)).status).toBe(0);
  expect(parse(readFileSync(path.join(shell.cwd, 'policy.yaml'), 'utf8'))).toEqual(parse(printed));
});

test('the audit finds the unsigned workload, the trial refuses nothing, and enforcement waits', async () => {
  expect(await shell(audit)).toMatchObject({ status: 1, stdout: expect.stringContaining(`Sign ${forgotten.name}`) });
  expect((await installation.changingPolicy(() => shell(trial))).status).toBe(0);
  expect((await shell(enforce)).status).toBe(1);
  expect(await cluster.trial('shop', unsigned)).toMatch(/^admitted/);
});

test("both the audit and the trial show that the replicas lack the registry's CA, until --registry-ca brings it", async () => {
  expect((await shell(audit)).stderr).toContain('only through a CA of this machine');
  expect(await shell(tryImage)).toMatchObject({ status: 0, stderr: expect.stringMatching(/unreachable.*registryCAs/) });
  const withCa = (block) => block.replace('convert ', `convert --registry-ca ${caFile} `);
  await installation.changingPolicy(() => shell(withCa(convert) + withCa(trial)));
  expect((await shell(audit)).stderr).toBe('');
  expect((await shell(tryImage)).stderr).toBe('');
});

test('once that is signed, the cluster enforces what Kyverno did', async () => {
  await ci.sign(forgotten);
  expect((await installation.changingPolicy(() => shell(enforce))).status).toBe(0);
  expect((await shell(remove)).status).toBe(0);
  expect(await cluster.trial('shop', unsigned)).toMatch(/unsigned: .*policy "countersign\/verify-images"/);
  for (const image of [signed, forgotten, unmatched]) await cluster.run('shop', image, '--labels=new=yes');
  const started = await cluster.readyPods('shop', 'new=yes', 3);
  expect(started.map(({ spec }) => spec.containers[0].image).sort()).toEqual(
    [signed.pinned, forgotten.pinned, unmatched.ref].sort(),
  );
});

test("policy-controller's objects convert as the API server gives them", async () => {
  await addApis('policy.sigstore.dev', 'v1beta1', { ClusterImagePolicy: 'Cluster', TrustRoot: 'Cluster' });
  await cluster.addNamespace('cosign-system');
  await cluster.kubectl('create', 'configmap', 'config-policy-controller', '-n', 'cosign-system');
  await create('policy.sigstore.dev/v1beta1', 'ClusterImagePolicy', 'team', {
    images: [{ glob: `${registry.host}/team/**` }],
    authorities: [{ key: { data: ci.pem } }],
  });
  expect((await shell(`${fromSigstore}kubectl apply --dry-run=server -f policy.yaml`)).status).toBe(0);
  expect(await Promise.all([signed, unsigned, unmatched].map(statusOfVerify))).toEqual([0, 1, 1]);
});

test("OpenShift's objects do too", async () => {
  await addApis('config.openshift.io', 'v1', {
    ClusterImagePolicy: 'Cluster',
    ImagePolicy: 'Namespaced',
    Image: 'Cluster',
  });
  await create('config.openshift.io/v1', 'Image', 'cluster', {});
  await create('config.openshift.io/v1', 'ClusterImagePolicy', 'team', {
    scopes: [`${registry.host}/team`],
    policy: {
      rootOfTrust: { policyType: 'PublicKey', publicKey: { keyData: btoa(ci.pem) } },
      signedIdentity: { matchPolicy: 'MatchRepository' },
    },
  });
  await ci.sign(signed, 'legacy');
  expect((await shell(`${fromOpenShift}kubectl apply --dry-run=server -f policy.yaml`)).status).toBe(0);
  expect(await Promise.all([signed, unsigned, unmatched].map(statusOfVerify))).toEqual([0, 1, 0]);
});

test("Notation's trust policy converts from its own folder", async () => {
  const { chain } = await NotationSigner.create();
  const statement = {
    name: 'team',
    registryScopes: [signed.name],
    signatureVerification: { level: 'strict' },
    trustStores: ['ca:team'],
    trustedIdentities: [`x509.subject: ${SUBJECT}`],
  };
  const home = scratch({
    '.config/notation/trustpolicy.json': { version: '1.0', trustPolicies: [statement] },
    '.config/notation/truststore/x509/ca/team/root.pem': chain[1].pem,
  });
  expect((await shell(`HOME=${home}\n${fromNotation}`)).status).toBe(0);
  expect((await shell(`countersign verify --policy policy.yaml ${signed.ref}`)).stdout).toContain(
    'has no Notation signature',
  );
});
