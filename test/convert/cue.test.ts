import { afterAll, expect, test } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { configMap, convertWith, policyController } from '../support/peers.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const convert = convertWith(registry);
const ci = new CosignSigner();
const scanned = (predicate) => ci.attest(registry.push(), { predicate });
const withPolicy = (policy) =>
  policyController(`${registry.host}/**`, {
    key: { data: ci.pem },
    attestations: [{ name: 'scan', predicateType: 'vuln', policy: { type: 'cue', ...policy } }],
  });

test('CUE that only restates the type needs the attestation, and nothing of it', async () => {
  const { outcomes, problems } = await convert(withPolicy({ data: `predicateType: "${VULN}"\n` }));
  expect(problems).toEqual([]);
  expect(await outcomes([await scanned({}), await ci.sign(registry.push())])).toEqual(['allow', 'attestation-missing']);
});

test.each([
  ['// ours\npredicate: {\n  a: {\n    b: "x//y" // why\n  },\n  ...\n}', { a: { b: 'x//y' } }, { a: { b: 'z' } }],
  ['package rules\n{predicate: "the-key": if: true}', { 'the-key': { if: true } }, { 'the-key': { if: false } }],
  ['predicate: a: "x"', { a: 'x' }, {}],
  ['predicate: a?: "x"', {}, { a: 'y' }],
  ['predicate: a?: b?: "x"', { a: {} }, { a: ['c'] }],
  ['predicate: a!: =~"^v\\\\d" & !~"rc"', { a: 'v1' }, { a: 'v1-rc' }],
  ['predicate: a: >=1 & <5.5\npredicate: a: int', { a: 5 }, { a: 1.5 }],
  ['predicate: a: "x" |\n  0 | null', { a: null }, { a: 1 }],
  ['predicate: a: >0 & <2 | 9', { a: 9 }, { a: 3 }],
  ['predicate: a: (=~#"^\\d$"# | "x") & string', { a: '1' }, { a: 'd' }],
  ['predicate: a: !="deny"', { a: 'allow' }, { a: 0 }],
  ['predicate: {a: string, b: bool, c: number, d: _}', { a: '', b: true, c: 1, d: [] }, { a: 1, b: true, c: 1, d: [] }],
])('%j', async (data, passing, failing) => {
  const { outcomes, problems, warnings } = await convert(withPolicy({ data }));
  expect(problems).toEqual([]);
  expect(warnings).toContainEqual(expect.stringContaining('CUE passes a field that is missing'));
  expect(await outcomes([await scanned(passing), await scanned(failing)])).toEqual(['allow', 'condition-failed']);
});

test('another type can never pass, and says so', async () => {
  const { outcome, warnings } = await convert(withPolicy({ data: 'predicateType: "https://other.example"' }));
  expect(warnings).toContainEqual(expect.stringContaining('no attestation can pass'));
  expect(await outcome(await scanned({}))).toBe('condition-failed');
});

test('the text may be in a ConfigMap', async () => {
  const policy = withPolicy({ configMapRef: { name: 'rules', key: 'scan' } });
  const { outcomes } = await convert([policy, configMap('cosign-system', 'rules', { scan: 'predicate: ok: true' })]);
  expect(await outcomes([await scanned({ ok: true }), await scanned({ ok: false })])).toEqual([
    'allow',
    'condition-failed',
  ]);
});

test.each([
  'import "time"\npredicate: a: 1',
  'predicate: a: b',
  'predicate: a: "\\(b)"',
  'predicate: a: *"x" | string',
  'predicate: a: [1]',
  'predicate: a: 1 + 1',
  'predicate: a: 1.0',
  'predicate: a: =~"("',
  'predicate: _a: 1',
  'predicate: #A',
  'predicate: {a: 1',
  'predicate: {if a {b: 1}}',
  'predicate: a: """\n  x\n  """',
  'isCompliant: true',
  `${'a: '.repeat(5000)}1`,
])('CUE of another kind (%#) is refused, with a way to go on', async (data) => {
  const { outcome, problems } = await convert(withPolicy({ data }));
  expect(problems).toEqual([expect.stringMatching(/only CUE that compares.*add its rule to the result as CEL/)]);
  expect(await outcome(await scanned({ a: 1 }))).toBe('rejected');
});
