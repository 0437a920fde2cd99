// What the manual shows must load, and what it links to must exist.
import { existsSync } from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { LIMITS } from '../../src/support/limits.ts';
import { newKeyPair, publicPem } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { compile, REJECT } from '../support/judge.ts';
import { codeBlocks, PAGES, readPage } from '../support/pages.ts';
import { certify } from '../support/pki.ts';
import { PROJECT } from '../support/process.ts';
import { Sigstore } from '../support/sigstore.ts';

const [gpg, ca] = [await gpgSigner(), await certify({ ca: true })];
const { root } = await Sigstore.create();
const MAKE_FILE = { pub: () => publicPem(newKeyPair()), gpg: () => gpg.armored, pem: () => ca.pem, json: () => root };
const SETTINGS = Object.keys(JSON.parse(readPage('docs/schemas/settings.schema.json')).properties);
const CHART_VALUES = Object.keys(parse(readPage('charts/countersign/values.yaml')));
const NO_SCOPES = { 'policy.json': { default: [REJECT] } };

/** The policy that a YAML block is, or is a part of. Nothing for a block that is plainly something else. */
function policyAround(block) {
  const value = parseAllDocuments(block)[0].toJS();
  const keys = Object.keys(value);
  if (value.kind === 'ConfigMap' && value.metadata.labels?.['countersign.dev/policy']) return value.data;
  if (value.default) return { 'policy.yaml': block };
  if (value[0]?.type) return { 'policy.json': { default: value } };
  if (value.docker) return { ...NO_SCOPES, 'stores.yaml': block };
  if (keys.some((key) => SETTINGS.includes(key))) return { ...NO_SCOPES, 'countersign.yaml': block };
  const isWorkflow = (value.jobs ?? value[0]?.uses) !== undefined;
  const isTests = value[0]?.expect !== undefined;
  if (value.apiVersion || isWorkflow || isTests || keys.every((key) => CHART_VALUES.includes(key))) return undefined;
  throw new Error(`this is no policy, manifest, workflow or set of chart values:\n${block}`);
}

const policies = PAGES.flatMap((page) => [
  ...codeBlocks(page, 'yaml').map((block) => [page, block, policyAround(block)]),
  ...codeBlocks(page, 'toml').map((block) => [page, block, { ...NO_SCOPES, 'registries.conf': block }]),
]).filter(([, , files]) => files);

test('the manual has policies to load', () => expect(policies.length).toBeGreaterThan(20));

test.each(policies)('a policy in %s loads (%#)', async (_, block, files) => {
  const named = [...block.matchAll(/(?:Path: |Paths: \[|, )([\w-]+\.(pub|gpg|pem|json))/g)].map(([, name, kind]) => [
    name,
    MAKE_FILE[kind](),
  ]);
  const policy = await compile({ ...files, ...Object.fromEntries(named) });
  expect(policy.problem, block).toBeUndefined();
});

const prose = (page) => readPage(page).replace(/^ *```.*?^ *```/gms, '');
const anchorsOf = (page) =>
  [...prose(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test.each([...PAGES, 'CONTRIBUTING.md'])('each link in %s leads somewhere', (page) => {
  const links = [...prose(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]+))?\)/g)];
  const broken = links.filter(([, file, anchor]) => {
    const target = file ? path.join(path.dirname(page), file) : page;
    return !existsSync(path.join(PROJECT, target)) || (anchor && !anchorsOf(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});

test('the limits page names every limit', () => {
  const page = readPage('docs/limits.md');
  expect(Object.keys(LIMITS).filter((name) => !page.includes(`\`${name}\``))).toEqual([]);
});
