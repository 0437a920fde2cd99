// `--policy` on a folder of ConfigMaps, as a GitOps repository has them.
import { afterAll, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, REJECT, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const open = policyConfigMap('countersign', 'open', { 'policy.json': scoped({}, ACCEPT) });
const bans = policyConfigMap('countersign', 'bans', { 'policy.json': scoped({ 'banned.example': REJECT }, ACCEPT) });
const unlabelled = { ...bans, metadata: { name: 'bans' } };
const verify = (files) => countersign(['verify', '--policy', scratch(files), 'banned.example/app']);

test.each([
  ['in folders below', { 'open.json': open, 'a/b/bans.yml': bans }, 1],
  ['in a file named policy.yaml', { 'policy.yaml': `${JSON.stringify(open)}\n---\n${JSON.stringify(bans)}` }, 1],
  [
    'beside files that are not policies',
    { 'bans.json': bans, 'tests.yaml': '- {image: a}', 'chart.yaml': '{{ if a }}: [' },
    1,
  ],
  ['that a kustomization lists', { 'kustomization.yaml': { resources: ['base'] }, 'base/bans.json': bans }, 1],
  [
    'and not those that it leaves out',
    { 'kustomization.yaml': { resources: ['a.json'] }, 'a.json': open, 'b.json': bans },
    0,
  ],
  [
    'that a kustomization labels',
    {
      'kustomization.yaml': { resources: ['b.json'], labels: [{ pairs: bans.metadata.labels }] },
      'b.json': unlabelled,
    },
    1,
  ],
  ['and not those without the label', { 'a.json': open, 'b.json': unlabelled }, 0],
])('it reads ConfigMaps %s', async (_, files, status) => {
  expect(await verify(files)).toMatchObject({ status });
});

test.each([
  ['no policy', { 'README.md': '' }, 'no policy.json or policy.yaml, and no policy ConfigMap'],
  ['no label', { 'b.json': unlabelled }, 'lacks the label'],
  ['one name twice', { 'a.json': bans, 'b.json': bans }, 'stands twice'],
  ['a damaged policy', { 'a.json': open, 'b.yaml': 'data:\n  policy.json: "' }, 'b.yaml: line 2'],
  ['a policy folder inside', { 'a.json': open, 'team/policy.json': scoped({}) }, 'name its own folder'],
  [
    'a patch',
    { 'kustomization.yaml': { resources: ['a.json'], patches: [] }, 'a.json': open },
    '"patches" may change a policy',
  ],
  ['a remote base', { 'kustomization.yaml': { resources: ['https://git.example/base'] } }, 'is not on this disk'],
  ['a circle', { 'kustomization.yaml': { resources: ['.'] } }, 'includes itself'],
])('%s is an error', async (_, files, message) => {
  expect(await verify(files)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
});

test("a ConfigMap outside Countersign's namespace is a team's, also with no mark", async () => {
  const folder = scratch({ 'a.json': open, 'b.json': { ...bans, metadata: { ...bans.metadata, namespace: 'shop' } } });
  const statusIn = async (namespace) =>
    (await countersign(['verify', '--policy', folder, '-n', namespace, 'banned.example/app'])).status;
  expect(await statusIn('shop')).toBe(1);
  expect(await statusIn('lab')).toBe(0);
});

test('check names the policy of each warning, and counts a missing label as one', async () => {
  const check = (files) => countersign(['policy', 'check', '--strict', scratch(files)]);
  const doubtful = policyConfigMap('countersign', 'doubtful', { 'policy.json': scoped({ nginx: ACCEPT }) });
  expect((await check({ 'a.json': open, 'b.json': doubtful })).stderr).toContain('countersign/doubtful: policy.json');
  expect((await check({ 'a.json': open, 'b.json': unlabelled })).status).toBe(1);
  expect((await check({ 'policy.json': scoped({}), 'kustomization.yaml': 'configMapGenerator: []' })).status).toBe(0);
});

const importTeam = (files, ...flags) =>
  countersign(['policy', 'import', scratch(files), '--namespace-policy', ...flags]);

test("a team's policy governs its namespace alone, and inherits the cluster's way to the registry", async () => {
  const signer = new CosignSigner();
  const team = await importTeam({ 'policy.json': scoped({}, signer.requirement()) }, '-n', 'shop');
  const cluster = scratch({ 'policy.json': scoped({}, ACCEPT), ...registry.policyFiles });
  const policies = ['--policy', cluster, '--policy', scratchFile('team.yaml', team.stdout)];
  const status = async (namespace, { ref }) =>
    (await countersign(['verify', ...policies, '-n', namespace, ref])).status;
  expect(await status('shop', await signer.sign(registry.push()))).toBe(0);
  expect(await status('shop', registry.push())).toBe(1);
  expect(await status('lab', registry.push())).toBe(0);
});

test.each([
  [
    'a keyRef',
    { 'policy.json': scoped({}, { type: 'cosignSigned', keyRef: 'k8s://a/b' }) },
    ['-n', 'shop'],
    'may not use keyRef',
  ],
  [
    'namespaces',
    { 'policy.json': scoped({}), 'countersign.yaml': { namespaces: ['lab'] } },
    ['-n', 'shop'],
    'remove namespaces',
  ],
  ["Countersign's own namespace", { 'policy.json': scoped({}) }, [], 'needs --namespace'],
])("a team's policy is not imported with %s", async (_, files, flags, message) => {
  expect(await importTeam(files, ...flags)).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining(message),
  });
});
