// The README's way in for someone with no policy: install, draft, audit and enforce, each run as it is printed.
import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { SUBJECT } from '../../support/notation.ts';
import { shellBlock } from '../../support/pages.ts';
import { certify } from '../../support/pki.ts';
import { deployment } from '../../support/webhook.ts';
import { parse } from 'yaml';
import { Cluster } from '../support/cluster/cluster.ts';
import { Release } from '../support/cluster/release.ts';
import { readersShell } from '../support/docs.ts';
import { gnupgKey } from '../support/gnupg.ts';
import { startLiveSigstore } from '../support/live-sigstore.ts';
import { cosignKey } from '../support/real-cosign.ts';
import { notationWith } from '../support/real-notation.ts';

const cluster = await Cluster.start('drafting');
const [{ registry }, installation] = [cluster, await Release.prepare(cluster)];
const [ci, vendor, sigstore] = [await cosignKey(), await gnupgKey(), await startLiveSigstore()];
afterAll(() => Promise.all([cluster, vendor, sigstore].map((each) => each.stop())));
const root = await certify({ ca: true });
const notation = notationWith(await certify({ issuer: root, subject: SUBJECT, usages: ['codeSigning'] }), root);
const registryCa = path.join(registry.home, 'certs/ca.crt');
const signKeyless = (image, email) => sigstore.write('sign', image, { email, args: ['--registry-cacert', registryCa] });

const releasesAt = async (tag) => [
  await ci.sign(await registry.push('team/web', tag)),
  await ci.sign(await registry.push('team/api', tag), 'legacy'),
  await signKeyless(await registry.push('acme/tool', tag), 'release@acme.example'),
  await registry.push('vendor/db', tag, { signBy: vendor }),
  await notation.sign(await registry.push('partner/agent', tag)),
];
const [running, unsigned] = [await releasesAt('1.0'), await registry.push('legacy/reports')];
const chartImage = await ci.sign(await registry.push('charts/app'));

const shell = readersShell({
  // What is public in a reader's world is private here: the registry's CA, the vendor's lookaside and Sigstore.
  env: {
    ...cluster.env,
    COUNTERSIGN_REGISTRY_CA: registryCa,
    COUNTERSIGN_LOOKASIDE: parse(registry.policyFiles['stores.yaml'])['default-docker'].lookaside,
    COUNTERSIGN_TRUSTED_ROOT: 'trusted_root.json',
  },
  files: {
    'cosign.pub': ci.pem,
    'vendor.gpg': await vendor.export(),
    'notation.pem': root.pem,
    'trusted_root.json': sigstore.root,
    'chart/Chart.yaml': { apiVersion: 'v2', name: 'app', version: '1.0.0' },
    'chart/templates/app.yaml': deployment('app', chartImage),
  },
});
const drafted = (name) => readFileSync(path.join(shell.cwd, 'policy', name), 'utf8');

test('pods run before Countersign is installed', async () => {
  for (const namespace of ['shop', 'lab']) await cluster.addNamespace(namespace);
  for (const image of [...running, unsigned]) await cluster.run('shop', image);
  expect(await cluster.readyPods('shop', 'run', 6)).toHaveLength(6);
  expect(await shell(shellBlock('README.md', 'helm install'))).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('countersign policy draft'),
  });
});

test('the draft verifies each format, and says what is left to do', async () => {
  const { status, stdout, stderr } = await shell(shellBlock('README.md', 'policy draft'));
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toContain('5 of 6 workloads are now verified; 1 waived.');
  expect(stdout).toMatch(/to confirm[^]*release@acme.example[^]*Unsigned:\s+\S+legacy\/reports:1.0/);
  expect(Object.keys(parse(drafted('policy.yaml')).transports.docker)).toEqual(
    ['acme/tool', 'partner/agent', 'team', 'vendor/db'].map((name) => `${registry.host}/${name}`),
  );
  expect(readdirSync(path.join(shell.cwd, 'policy'))).toContain('team-cosign.pub');
});

test('in audit mode it refuses nothing, and the audit passes', async () => {
  const { status, stdout, stderr } = await installation.changingPolicy(() =>
    shell(shellBlock('README.md', 'countersign audit\n')),
  );
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toMatch(/Ready to enforce[^]*5 verified, 1 waived/);
  expect(await cluster.trial('lab', unsigned)).toBe('admitted');
});

test("enforced, it starts each signer's next release, and refuses the rest", async () => {
  expect((await installation.changingPolicy(() => shell(shellBlock('README.md', '--mode enforce')))).status).toBe(0);
  for (const image of await releasesAt('2.0'))
    expect(await cluster.run('lab', image)).toMatchObject({ status: 0, stderr: '' });
  expect(await cluster.readyPods('lab', 'run', 5)).toHaveLength(5);

  expect(await cluster.trial('shop', unsigned)).toMatch(/^admitted/);
  expect(await cluster.trial('lab', unsigned)).toContain('rejected');
  expect(await cluster.trial('shop', await registry.push('team/web', '3.0'))).toContain('unsigned');
  expect(
    await cluster.trial('shop', await signKeyless(await registry.push('acme/tool', '3.0'), 'mallory@acme.example')),
  ).toContain('untrusted-signer');
  expect(await cluster.trial('shop', await ci.sign(await registry.push('neighbour/web')))).toContain('rejected');
});

test('the pages on drafting and on publishers run as printed', async () => {
  const before = drafted('policy.yaml');
  expect(await shell(shellBlock('docs/drafting.md', 'helm template'))).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('Keys to ask for'),
  });
  expect(drafted('policy.yaml')).toBe(before);
  expect(drafted('countersign.yaml')).toContain(chartImage.ref);
  const first = shellBlock('docs/drafting.md', '--key cosign.pub');
  expect((await shell(first)).status).toBe(2);
  expect(await shell(`rm -r policy\n${first}`)).toMatchObject({
    status: 0,
    stdout: expect.stringContaining(vendor.fingerprint),
  });
  expect((await shell(shellBlock('docs/publishers.md', 'policy publishers'))).stdout).toContain(
    'quay.io/argoproj/argocd:',
  );
});
