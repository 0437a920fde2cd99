// docs/incidents.md from top to bottom, with each command and policy as it is printed.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, expect, test } from 'vitest';
import { codeBlocks, shellBlock, shellBlocks } from '../../support/pages.ts';
import { scratch, writeFiles } from '../../support/process.ts';
import { deployment } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { NS, Release } from '../support/cluster/release.ts';
import { readersShell } from '../support/docs.ts';
import { startLiveSigstore } from '../support/live-sigstore.ts';
import { cosignKey } from '../support/real-cosign.ts';

const PAGE = 'docs/incidents.md';
const cluster = await Cluster.start('incidents');
const [{ registry }, release, sigstore] = [cluster, await Release.prepare(cluster), await startLiveSigstore()];
afterAll(() => Promise.all([cluster.stop(), sigstore.stop()]));

const [oldKey, newKey] = [await cosignKey(), await cosignKey()];
const caFile = path.join(registry.home, 'certs/ca.crt');
const signWithTime = (image) =>
  sigstore.write('sign', image, { args: ['--key', oldKey.file('cosign.key'), '--registry-cacert', caFile] });
const good = await signWithTime(await registry.push('team/app', '1.0'));
const poisoned = await signWithTime(await registry.push('team/app', '1.1'));
const copy = await registry.push('legacy/tool', '7', { from: poisoned });
const hotfix = await registry.push('team/app', '1.2-hotfix');

const shell = readersShell({
  etcContainers: scratch({ [`certs.d/${registry.host}/ca.crt`]: registry.tls.ca }),
  env: { ...cluster.env, COSIGN_PASSWORD: '', SSL_CERT_FILE: caFile },
  files: {
    'my-policy/old.pub': oldKey.pem,
    'my-policy/new.pub': newKey.pem,
    'my-policy/trusted_root.json': sigstore.root,
    'new.key': readFileSync(newKey.file('cosign.key')),
  },
});
const save = (name, content) => writeFiles(shell.cwd, { [`my-policy/${name}`]: content });
const yamlWith = (text) => codeBlocks(PAGE, 'yaml').find((block) => block.includes(text));
const SETTINGS = `registryCAs: [{ caData: ${btoa(registry.tls.ca)} }]\nexceptions: [{ images: [${copy.name}] }]\n`;

const ran = new Set();
/** Runs the block that holds `text`, and expects the status of its last line. Gives all that it printed. */
async function follow(text, { before = '', status: wanted = 0 } = {}) {
  const block = shellBlocks(PAGE).find((each) => each.trim() === text) ?? shellBlock(PAGE, text);
  ran.add(block);
  const { status, stdout, stderr } = await shell(`set -e\n${before}\n${block.replace('sha256:DIGEST', good.digest)}`);
  expect(status, stderr + stdout).toBe(wanted);
  return stdout + stderr;
}
const applyPolicy = () =>
  release.changingPolicy(() => follow('countersign policy import my-policy | kubectl apply -f -'));
const runningImage = async () => (await cluster.readyPods('shop', 'app=app', 1))[0].spec.containers[0].image;
const runs = (image) => expect.poll(runningImage, { timeout: 120_000 }).toContain(image);
const eventsOf = async (reason) =>
  (await cluster.get('events', ...NS, '--field-selector', `reason=${reason}`)).items.map(({ message }) => message);

test('status says whether the cluster is protected', async () => {
  await cluster.addNamespace('shop');
  await release.install({});
  expect(await follow('countersign status', { status: 1 })).toMatch(/^NOT PROTECTED: no cluster policy enforces/);

  save('policy.yaml', yamlWith('keyPath: new.pub }\n').replace(/anyOf.*/s, 'cosignSigned\n        keyPath: old.pub\n'));
  save('countersign.yaml', SETTINGS);
  await applyPolicy();
  const status = await follow('countersign status');
  expect(status).toMatch(/^Protected\./);
  expect(status).toContain('countersign: active, 2 replicas ready, fails closed');
  expect(status).toMatch(/countersign\/imported \(cluster policy\): enforce, valid/);
});

test('a poisoned build is stopped under every name, found and replaced', async () => {
  const app = deployment('app', poisoned);
  app.spec.template.spec.containers[0].name = 'app';
  await cluster.apply(app, '--namespace', 'shop');
  await runs(poisoned.pinned);
  expect(await cluster.trial('shop', copy)).toBe('admitted');

  expect(JSON.parse(await follow('skopeo inspect')).manifests).toBeUndefined();
  save('countersign.yaml', SETTINGS + yamlWith('bans:').replace(/sha256:\w+/, poisoned.digest));
  await applyPolicy();
  for (const image of [poisoned.ref, poisoned.byDigest, copy.ref])
    expect(await cluster.trial('shop', image), image).toMatch(/rejected: .* is banned: INC-412/);
  expect(await cluster.trial('shop', good)).toBe('admitted');

  const report = await follow('countersign audit --exit-zero');
  expect(report).toMatch(/Fix 1\. Replace the banned build of .*team\/app.*\n +Needed by shop\/app\./);
  expect(report).not.toContain('exceptions:');
  await follow('app=registry.example.com/team/app:1.0');
  await runs(good.pinned);
});

test("minAge holds back a publisher's new release", async () => {
  const requirement = `${yamlWith('minAge')}  trustedRootPath: root.json\n`;
  const files = { 'policy.yaml': `default:\n${requirement}`, 'vendor.pub': oldKey.pem, 'root.json': sigstore.root };
  const { stdout } = await shell(`countersign verify --policy ${scratch(files)} ${good.ref}`);
  expect(stdout).toMatch(/under minAge 3d the image will pass at \d{4}-/);
});

test('a leaked key is cut off, and what it signed before still runs', async () => {
  // Timestamps are in whole seconds.
  await sleep(1100);
  const leakedAt = new Date(Date.now() - (Date.now() % 1000)).toISOString();
  const forged = await signWithTime(await registry.push('team/miner'));
  const undated = await oldKey.sign(await registry.push('team/undated'));
  const { name } = await cluster.run('shop', forged);

  const signed = await follow('--signed-by my-policy/old.pub --exit-zero');
  expect(signed).toMatch(/^2 workloads use an image of this signer/);
  expect(signed).toContain(`- shop/Pod/${name}`);

  save('policy.yaml', yamlWith('signedBefore').replace('2026-03-19T17:00:00Z', leakedAt));
  const candidate = await follow('countersign audit --policy my-policy --exit-zero');
  expect(candidate).toMatch(/1 of 2 workloads would be refused/);
  expect(candidate).toContain(`Needed by shop/${name}.`);
  await applyPolicy();
  expect(await cluster.trial('shop', forged)).toContain(`signedBefore is ${leakedAt}`);
  expect(await cluster.trial('shop', undated)).toContain('signedBefore needs a verified time');
  expect(await cluster.trial('shop', good)).toBe('admitted');
  await cluster.kubectl('delete', 'pod', name, '--namespace', 'shop');
});

test('a key is rotated out only once nothing needs it', async () => {
  save('policy.yaml', `default:\n${yamlWith('keyPaths')}`);
  await applyPolicy();
  expect(await cluster.trial('shop', good)).toBe('admitted');

  const onlyNew = codeBlocks(PAGE, 'yaml').findLast((block) => block.startsWith('default:'));
  save('policy.yaml', onlyNew);
  expect(await follow('my-policy && countersign', { status: 1 })).not.toContain('configured');
  const before = 'cosign() { command cosign "$@" --use-signing-config=false --tlog-upload=false; }';
  await follow('cosign sign', { before });
  expect(await release.changingPolicy(() => follow('my-policy && countersign'))).toContain('configured');
  expect(await cluster.trial('shop', good)).toBe('admitted');
  expect(await cluster.trial('shop', await signWithTime(await registry.push('team/late')))).toContain(
    'untrusted-signer',
  );
});

test('someone on call ships a hotfix, with no right to edit the policy', async () => {
  await follow('kubectl create rolebinding');
  await cluster.kubectl('create', 'rolebinding', 'deploy', '-n', 'shop', '--clusterrole=edit', '--group=on-call');
  const before = `export KUBECONFIG=${cluster.controlPlane.kubeconfigs['night-shift']}`;
  expect((await shell(`${before}; kubectl auth can-i update configmaps --namespace countersign`)).stdout).toBe('no\n');
  expect(await cluster.trial('shop', hotfix)).toContain('unsigned');

  expect(await follow('--for 2h', { before })).toMatch(/Warning: .*"night-shift" opened until .*INC-415: CI is down/);
  await runs(hotfix.ref);
  expect(await eventsOf('BreakGlassOpened')).toEqual([expect.stringContaining('INC-415: CI is down')]);
  expect(await eventsOf('BreakGlassUsed')).toContainEqual(expect.stringMatching(/^Pod shop\/app-.*INC-415/));
  expect(await follow('countersign status')).toMatch(/1\.2-hotfix in shop, until .*, by night-shift: INC-415/);

  expect(await follow('break-glass --list', { before })).toMatch(/^Open: .*INC-415.*\nEnded: /);
  await expect.poll(() => cluster.trial('shop', hotfix)).toContain('unsigned');
});

test('the log says who let the hotfix in, and under which policy', async () => {
  const lines = (await follow('kubectl logs')).trim().split('\n').map(JSON.parse);
  const { images } = lines.find(
    ({ msg, kind, user }) => msg === 'decision' && kind === 'Deployment' && user === 'night-shift',
  );
  const [policy] = JSON.parse((await shell('countersign status -o json')).stdout).policies.filter(
    ({ state }) => state === 'valid',
  );
  expect(images).toMatchObject([
    {
      digest: hotfix.digest,
      policy: 'countersign/imported',
      policyVersion: policy.version,
      assurance: 'waived',
      reason: expect.stringContaining('"night-shift" opened'),
    },
  ]);
});

test('the page has no other command', () => expect(shellBlocks(PAGE).filter((block) => !ran.has(block))).toEqual([]));
