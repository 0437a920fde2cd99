import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { LIMITS } from '../../src/support/limits.ts';
import { CosignSigner, statement, VULN } from '../support/cosign.ts';
import { judgeWith, outcomeWith } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const [ci, other] = [new CosignSigner(), new CosignSigner()];
const attested = (predicateType, ...expressions) =>
  ci.requirement({ type: 'attested', predicateType, conditions: expressions.map((expression) => ({ expression })) });
const scanned = (predicate, image = registry.push()) => ci.attest(image, { predicate });

describe.each(['attest', 'bundle'])('written by %s', (write) => {
  test.each([
    ['slsaprovenance', 'https://slsa.dev/provenance/v0.2'],
    ['slsaprovenance1', 'https://slsa.dev/provenance/v1'],
    ['spdxjson', 'https://spdx.dev/Document'],
    ['spdx', 'https://spdx.dev/Document/v2.3'],
    ['cyclonedx', 'https://cyclonedx.org/bom'],
    ['cyclonedx', 'https://cyclonedx.org/schema'],
    ['vuln', 'cosign.sigstore.dev/attestation/vuln/v1'],
    ['openvex', 'https://openvex.dev/ns/v0.2.0'],
    ['https://types.example/v1', 'https://types.example/v1'],
  ])('predicateType %s finds %s, and no other does', async (name, predicateType) => {
    const image = await ci[write](registry.push(), { predicateType });
    expect(await outcome(image, attested(name))).toBe('allow');
    expect(await outcome(image, attested('link'))).toBe('attestation-missing');
  });

  test('the signer and the subject must be right', async () => {
    expect(await outcome(await other[write](registry.push(), { predicateType: VULN }), attested('vuln'))).toBe(
      'untrusted-signer',
    );
    const image = registry.push();
    const elsewhere = statement(registry.push(), { predicateType: VULN });
    expect(await outcome(await ci[write](image, { document: elsewhere }), attested('vuln'))).toBe('digest-mismatch');
    const both = {
      ...elsewhere,
      _type: 'https://in-toto.io/Statement/v0.1',
      subject: [...elsewhere.subject, ...statement(image).subject],
    };
    expect(await outcome(await ci[write](image, { document: both }), attested('vuln'))).toBe('allow');
  });
});

test('a signature is no attestation, and one version of SLSA is not another', async () => {
  const image = await ci.sign(
    await ci.bundle(await ci.attest(registry.push(), { predicateType: 'https://slsa.dev/provenance/v1' })),
  );
  expect(await judge(image, attested('slsaprovenance'))).toMatchObject({
    outcome: 'attestation-missing',
    reason: expect.stringContaining('provenance/v1'),
  });
});

test.each([
  ['predicate.critical == 2 && predicate.critical < 2.5', 'allow'],
  ['predicate.critical < 2', 'condition-failed'],
  [
    "predicate.items.exists(i, i.name.matches('^lib[a-z]+$')) && predicate.items.map(i, i.name).join(',') == 'libx,y'",
    'allow',
  ],
  ["predicate.items.all(i, i.name.matches('(?i)LIB'))", 'condition-failed'],
  ["predicate.?absent.orValue('none') == 'none' && !has(predicate.absent)", 'allow'],
  [
    "statement.subject[0].digest.sha256 == image.digest.substring(7) && image.tag == '1.0' && image.reference.startsWith(image.repository)",
    'allow',
  ],
  ["matches(predicate.odd.constructor, '^x$') && predicate.odd.a == 'b'", 'allow'],
  ['predicate.absent == 1', 'condition-failed'],
  ['!(predicate.absent == 1)', 'condition-failed'],
  ['predicate.critical', 'condition-failed'],
  ["'true'", 'condition-failed'],
  ['has(predicate.constructor) || has(predicate.toString)', 'condition-failed'],
])('%s: %s', async (expression, expected) => {
  expect(
    await outcome(
      await scanned({ critical: 2, odd: { constructor: 'x', a: 'b' }, items: [{ name: 'libx' }, { name: 'y' }] }),
      attested('vuln', expression),
    ),
  ).toBe(expected);
});

test('one attestation must meet every condition, and the message is shown', async () => {
  const image = await scanned({ a: true, b: false }, await scanned({ a: false, b: true }));
  const requirement = {
    ...attested('vuln'),
    conditions: [{ expression: 'predicate.a', message: 'A is needed' }, { expression: 'predicate.b' }],
  };
  expect(await judge(image, requirement)).toMatchObject({
    outcome: 'condition-failed',
    reason: expect.stringContaining('A is needed'),
  });
  expect(await outcome(await scanned({ a: true, b: true }, image), requirement)).toBe('allow');
});

test('an SBOM is unwrapped from Data and from a string, and a custom predicate is not', async () => {
  const sbom = { packages: [{ name: 'zlib' }] };
  for (const predicate of [sbom, { Data: sbom, Timestamp: '' }, { Data: JSON.stringify(sbom) }, JSON.stringify(sbom)]) {
    const image = await ci.attest(registry.push(), { predicateType: 'https://spdx.dev/Document', predicate });
    expect(await outcome(image, attested('spdx', "predicate.packages[0].name == 'zlib'"))).toBe('allow');
  }
  const custom = await ci.attest(registry.push(), {
    predicateType: 'https://cosign.sigstore.dev/attestation/v1',
    predicate: { Data: '1' },
  });
  expect(await outcome(custom, attested('custom', "predicate.Data == '1'"))).toBe('allow');
});

test('a 20 MB SBOM is searched to its end', async () => {
  const packages = Array.from({ length: 60_000 }, (_, index) => ({
    name: `package-${index}`,
    comment: 'x'.repeat(310),
  }));
  expect(JSON.stringify(packages).length).toBeGreaterThan(20e6);
  const image = await ci.bundle(registry.push(), {
    predicateType: 'https://spdx.dev/Document',
    predicate: { packages },
  });
  const without = (name) =>
    outcome(image, attested('spdx', `!predicate.packages.exists(p, p.name.matches('^${name}$'))`));
  expect(await without('log4j')).toBe('allow');
  expect(await without('package-59999')).toBe('condition-failed');
});

describe('an expensive expression is stopped', () => {
  const predicate = { list: Array(2000).fill('item'), text: `${'a'.repeat(50_000)}!` };
  const doubling = Array.from({ length: 40 }).reduce((body) => `cel.bind(s, s + s, ${body})`, 'size(s) > 0');
  const expectOverBudget = async (expression) =>
    expect(await judge(await scanned(predicate), attested('vuln', expression))).toMatchObject({
      outcome: 'condition-failed',
      reason: expect.stringContaining('expressionCost'),
    });

  test.each([
    'predicate.list.all(a, predicate.list.all(b, predicate.list.all(c, true)))',
    'predicate.list.all(a, predicate.list.all(b, predicate.list.all(c, true))) || true',
  ])('in a loop: %#', async (expression) => {
    // Under coverage, a loop needs as long to use up the real budget as the timeout allows, and either could come first.
    const { expressionCost } = LIMITS;
    onTestFinished(() => void Object.assign(LIMITS, { expressionCost }));
    Object.assign(LIMITS, { expressionCost: 100_000 });
    await expectOverBudget(expression);
  });

  test.each([
    `cel.bind(s, predicate.text, ${doubling})`,
    `cel.bind(s, predicate.list, ${doubling})`,
    'size(predicate.list.join(predicate.text)) > 0',
    "predicate.list.all(a, size(predicate.text.split('')) > 0)",
  ])('on a large value: %#', expectOverBudget);

  test('and a pattern that would backtrack simply does not match', async () => {
    expect(await outcome(await scanned(predicate), attested('vuln', "!predicate.text.matches('^(a+)+$')"))).toBe(
      'allow',
    );
  });
});
