// docs/gitops.md, with its commands and the steps of its CI job run as they are printed. The job runs with no registry.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { codeBlocks, shellBlocks } from '../support/pages.ts';
import { must, run, scratchFile, writeFiles } from '../support/process.ts';
import { readersShell } from './support/docs.ts';
import { cosignKey } from './support/real-cosign.ts';
import { RealRegistry } from './support/real-registry.ts';
import { tool } from './support/tools.ts';

const [registry, ci] = [await RealRegistry.distribution(), await cosignKey()];
afterAll(registry.stop);
const web = await ci.sign(await registry.push('team/web'));
await registry.push('team/web', 'dev');

const [tests, workflow] = codeBlocks('docs/gitops.md', 'yaml');
const [importPolicies, record, ...untested] = shellBlocks('docs/gitops.md');
const { steps } = parse(workflow).jobs.review;
const policy = codeBlocks('README.md', 'yaml')[0];
const shell = readersShell({
  // The page's registry is the one here, under another name and with a CA of this machine's.
  env: { ...registry.env, NODE_EXTRA_CA_CERTS: path.join(registry.home, 'certs/ca.crt') },
  files: {
    'my-policy/policy.yaml': policy,
    'my-policy/cosign.pub': ci.pem,
    'my-policy/registries.conf': `[[registry]]\nprefix = "registry.example.com"\nlocation = "${registry.host}"`,
    'shop-policy/policy.yaml': 'default: [{ type: tagNotIn, tags: [latest] }]',
    'tests/images.yaml': tests,
  },
});
const saved = (name) => readFileSync(path.join(shell.cwd, name), 'utf8');

/** Gives the status of each step, for a pull request that makes this edit to the cluster policy. */
async function review(edit, { APPROVED = 'false' } = {}) {
  writeFiles(shell.cwd, { 'policies/main.yaml': edit(saved('base/policies/main.yaml')) });
  const statuses = {};
  for (const { name, run } of steps.filter((step) => step.run?.includes('countersign policy')))
    statuses[name] = (await shell(`set -e; APPROVED=${APPROVED}\n${run}`)).status;
  return statuses;
}

test('the repository is made, and skopeo reads its recording', async () => {
  expect(untested).toEqual([]);
  for (const block of [importPolicies, record, 'mkdir base && cp -r policies base'])
    expect(await shell(`set -e\n${block}`)).toMatchObject({ status: 0 });
  const layout = `oci:${path.join(shell.cwd, 'tests/recording')}:${web.ref}`;
  expect(JSON.parse(await must('skopeo', ['inspect', '--raw', layout])).layers).toHaveLength(1);
  await registry.stop();
});

test('the workflow lints', async () => {
  expect(await run(tool('actionlint'), [scratchFile('policy.yml', workflow)])).toMatchObject({ status: 0, stdout: '' });
});

test('a change that only refuses more passes', async () => {
  expect(await review((text) => text.replace('insecureAcceptAnything', 'reject'))).toEqual({
    Check: 0,
    Test: 0,
    Compare: 0,
  });
  expect(saved('diff.md')).toContain('### May refuse more');
});

test('a scope that comes to accept anything fails its test, and needs the label', async () => {
  const accepting = (text) => text.replace(/cosignSigned\n.*cosign\.pub/, 'insecureAcceptAnything');
  expect(await review(accepting)).toEqual({ Check: 0, Test: 1, Compare: 1 });
  expect(saved('diff.md')).toMatch(/### May admit more\n\nThe requirements for `registry.example.com\/team`/);
  expect(await review(accepting, { APPROVED: 'true' })).toEqual({ Check: 0, Test: 1, Compare: 0 });
});

test('a signer that anyone can be fails the check, and no label excuses an invalid policy', async () => {
  const keyless = "keyless: { issuer: 'https://token.actions.githubusercontent.com', subjectRegExp: '.*' }";
  expect(await review((text) => text.replace('keyPath: cosign.pub', keyless))).toMatchObject({ Check: 1, Compare: 1 });
  const invalid = (text) => text.replace('keyPath', 'keyPth');
  expect(await review(invalid, { APPROVED: 'true' })).toEqual({ Check: 2, Test: 2, Compare: 2 });
});
