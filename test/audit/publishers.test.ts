import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { columnsOf } from '../../src/support/wrap.ts';
import { mirroredPolicy, pushAs } from '../support/drafts.ts';
import { REJECT, scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { Sigstore } from '../support/sigstore.ts';
import { startTufRepository } from '../support/tuf.ts';

const [registry, api, sigstore, tuf] = [
  await Registry.start(),
  await FakeKubeApi.start(),
  await Sigstore.create(),
  await startTufRepository(),
];
afterAll(() => Promise.all([registry, api, tuf].map((each) => each.close())));
tuf.publish(sigstore.root);
const KEDA = { repository: 'kedacore/keda', file: 'release-build.yml' };
const signedAs = (name, run) => sigstore.signAsRun(pushAs(registry, name), run);
const images = {
  operator: await signedAs('ghcr.io/kedacore/keda:2.17.0', KEDA),
  metrics: await signedAs('ghcr.io/kedacore/keda-metrics-apiserver:2.17.0', KEDA),
  forged: await signedAs('quay.io/metallb/speaker:v0.15.0', { repository: 'mallory/metallb' }),
  unwanted: await signedAs('ghcr.io/rook/ceph:v1.19.0', { repository: 'rook/rook', file: 'push-build.yaml' }),
  velero: pushAs(registry, 'docker.io/velero/velero:v1.17.0'),
};
for (const [name, image] of Object.entries(images))
  api.put('pods', runningPod({ namespace: 'ops', name, owner: name, image }));
api.put(
  'configmaps',
  policyConfigMap(
    'countersign',
    'main',
    mirroredPolicy(registry, { 'policy.yaml': scoped({ 'ghcr.io/rook': REJECT }) }),
  ),
);

const AS_PUBLIC_ROOT = ['--tuf-update', '--tuf-mirror', tuf.url, '--tuf-root', tuf.rootFile];
const audit = (flags, env) => countersign(['audit', '--kubeconfig', api.kubeconfig, ...flags], { env });
const fixesOf = async (...flags) => JSON.parse((await audit([...flags, '-o', 'json'])).stdout).fixes;
const fixes = await fixesOf(...AS_PUBLIC_ROOT, '--receipts', 'receipts');
const fixFor = (word) => fixes.find(({ title }) => title.includes(word));

test("the fix for a known publisher's images is its scope, and no exception", () => {
  expect(fixes[0]).toMatchObject({
    title: 'Trust what KEDA signs',
    frees: 2,
    exceptions: [],
    scopes: [{ policy: 'countersign/main' }],
  });
  expect(Object.keys(parse(fixes[0].scopes[0].yaml).transports.docker)).toEqual([
    images.operator.name,
    images.metrics.name,
  ]);
});

test('trying a signer leaves no receipt', () => {
  expect([...api.all('configmaps').keys()]).toEqual(['countersign/main']);
});

test('pasted from a narrow terminal, the scope frees those workloads', async () => {
  const { stdout } = await audit(AS_PUBLIC_ROOT, { COLUMNS: '60' });
  expect(Math.max(...stdout.split('\n').map(columnsOf))).toBeLessThanOrEqual(60);
  const [pasted] = /^transports:[^]*?(?=^Fix 2)/m.exec(stdout);
  const candidate = scratch(mirroredPolicy(registry, { 'policy.yaml': `default: [{ type: reject }]\n${pasted}` }));
  expect(
    JSON.parse((await audit([...AS_PUBLIC_ROOT, '--policy', candidate, '-o', 'json'])).stdout).coverage,
  ).toMatchObject({ verified: 2, refused: 3 });
  expect((await audit([...AS_PUBLIC_ROOT, '-o', 'html'])).stdout).toContain('ghcr.io/kedacore/keda:\n');
});

test('a forged image draws a warning, a publisher who does not sign is named, and a reject scope is left alone', () => {
  expect(fixFor('metallb')).toMatchObject({
    scopes: [],
    notes: expect.arrayContaining([expect.stringMatching(/WARNING.*MetalLB/)]),
  });
  expect(fixFor('velero')).toMatchObject({
    exceptions: [{}],
    notes: expect.arrayContaining([expect.stringContaining('does not sign')]),
  });
  expect(fixFor('rook')).toMatchObject({ title: `Replace or allow ${images.unwanted.name}`, scopes: [] });
});

test('a scope is offered only once the image verifies, here under --trusted-root', async () => {
  expect((await fixesOf()).flatMap(({ scopes }) => scopes)).toEqual([]);
  const [first] = await fixesOf('--trusted-root', scratchFile('ours.json', sigstore.root));
  expect(first.scopes[0].yaml).toContain('trustedRootPath: ours.json');
});
