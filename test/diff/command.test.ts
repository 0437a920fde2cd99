import { expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';

const policy = scoped({ 'registry.example/team': { type: 'cosignSigned', keyPath: 'cosign.pub' } });
const files = { 'policy.json': policy, 'cosign.pub': new CosignSigner().pem };
const swapped = { ...files, 'cosign.pub': new CosignSigner().pem };
const diff = (before, after, ...flags) => countersign(['policy', 'diff', before, after, ...flags]);

test('a key swapped under the same name exits with 1, and both keys are named', async () => {
  const { status, stdout } = await diff(scratch(files), scratch(swapped));
  expect(status).toBe(1);
  expect(stdout).toContain('The requirements for registry.example/team, in every namespace');
  expect(new Set(stdout.match(/sha256:\w+… \(cosign\.pub\)/g)).size).toBe(2);
  expect(JSON.parse((await diff(scratch(files), scratch(swapped), '-o', 'json')).stdout)).toMatchObject({
    mayAdmitMore: true,
    changes: [{ effect: 'looser', kind: 'scope', images: ['registry.example/team'] }],
  });
});

test('a folder means the same as the ConfigMap that is imported from it', async () => {
  const folder = scratch({ ...files, 'registries.conf': '[[registry]]\nlocation = "a.example"\nblocked = true' });
  const imported = scratchFile('main.yaml', (await countersign(['policy', 'import', folder])).stdout);
  expect(await diff(folder, imported)).toMatchObject({ status: 0, stdout: 'The two policies mean the same.\n' });
});

test('an invalid or missing policy is bad input, and not a verdict', async () => {
  expect((await diff(scratch(files), scratch({ 'policy.json': policy }))).status).toBe(2);
  expect((await diff(`${scratch()}/missing`, scratch(files))).status).toBe(2);
});

const open = policyConfigMap('countersign', 'open', { 'policy.json': scoped({}, ACCEPT) });
const strict = policyConfigMap('countersign', 'strict', files);
const changed = (metadata) => ({ ...strict, metadata: { ...strict.metadata, ...metadata } });

test.each([
  ['is removed', { 'open.json': open }],
  ['loses its label', { 'open.json': open, 'strict.json': changed({ labels: {} }) }],
  ["leaves Countersign's namespace", { 'open.json': open, 'strict.json': changed({ namespace: 'shop' }) }],
  [
    'is left out of the kustomization',
    { 'open.json': open, 'strict.json': strict, 'kustomization.yaml': { resources: ['open.json'] } },
  ],
])('a ConfigMap that %s may admit more', async (_, after) => {
  const { status, stdout } = await diff(scratch({ 'open.json': open, 'strict.json': strict }), scratch(after));
  expect(status).toBe(1);
  expect(stdout).toMatch(/May admit more:\n\n {2}The whole policy.*\(policy countersign\/strict\)/);
});

test('a ConfigMap that kustomize keeps to itself may admit more', async () => {
  const folderWith = (each) =>
    scratch({ 'a.json': open, 'b.json': each, 'kustomization.yaml': { resources: ['a.json', 'b.json'] } });
  const local = changed({ annotations: { 'config.kubernetes.io/local-config': 'true' } });
  expect((await diff(folderWith(strict), folderWith(local))).status).toBe(1);
});

test.each([
  ['stands twice', () => scratchFile('both.json', [strict, { ...open, metadata: { name: 'strict' } }])],
  ['has a kustomization', () => scratch({ ...files, 'kustomization.yaml': 'configMapGenerator: []' })],
  ['holds both', () => scratch({ ...files, 'below/open.json': open })],
])('files of which a cluster would take other parts are bad input: %s', async (message, after) => {
  expect(await diff(scratch(files), after())).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
});

test('of many scopes with one change, the widest are named first, and the text names all', async () => {
  const names = [...Array.from({ length: 200 }, (_, n) => `a.example/${n}`), 'docker.io'];
  const [before, after] = [[], names].map((each) =>
    scratch({ 'policy.json': scoped(Object.fromEntries(each.map((name) => [name, ACCEPT]))) }),
  );
  expect((await diff(before, after, '-o', 'markdown')).stdout).toContain('for `docker.io`, ');
  expect((await diff(before, after)).stdout.match(/a\.example\/\d+/g)).toHaveLength(200);
});

test('a file whose one ConfigMap loses its label may admit more', async () => {
  const [before, after] = [strict, changed({ labels: {} })].map((each) => scratchFile('main.json', each));
  expect(await diff(before, after)).toMatchObject({ status: 1, stderr: expect.stringContaining('lacks the label') });
  expect((await diff(after, after)).status).toBe(0);
});

test("it asks which namespace is Countersign's, where the files do not say", async () => {
  const folder = scratch({ 'a.json': changed({ namespace: 'security' }), 'b.json': changed({ namespace: 'shop' }) });
  expect(await diff(folder, folder)).toMatchObject({ status: 2, stderr: expect.stringContaining('--own-namespace') });
  expect((await diff(folder, folder, '--own-namespace', 'security')).status).toBe(0);
});

test("Markdown keeps a policy's text inside code, and never shows a lookaside's login", async () => {
  const reason = '```\n<img src=x> @everyone [a](https://a.example)';
  const after = scratch({
    ...files,
    'countersign.yaml': {
      exceptions: [{ images: ['registry.example'], reason }],
      namespaceSelector: { matchLabels: { '`<b>': 'x' } },
    },
    'stores.yaml': 'default-docker: {lookaside: "https://user:hunter2@s.example/x?token=hunter2"}',
  });
  const { stdout } = await diff(scratch(files), after, '-o', 'markdown');
  expect(stdout).toContain('@everyone');
  expect(stdout).not.toContain('hunter2');
  expect(stdout.replace(/^```diff\n(?:[-+] .*\n)+```$/gm, '').replace(/`[^`\n]+`/g, '')).not.toMatch(/[<@`[]/);
});

test("Markdown fits in a pull request's comment, and says what it left out", async () => {
  const each = (text) =>
    scratch({
      'policy.json': scoped(
        Object.fromEntries(
          Array.from({ length: 1000 }, (_, n) => [`a.example/${n}`, { type: 'tagNotIn', tags: [text + n] }]),
        ),
      ),
    });
  const { stdout } = await diff(each('old'), each('new'), '-o', 'markdown');
  expect(stdout.length).toBeLessThan(65_536);
  expect(stdout).toMatch(/no room for (\d+) more changes, of which \1 may admit more/);
});
