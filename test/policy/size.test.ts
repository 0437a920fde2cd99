// The limits on the size of a policy, and the indexes that keep a large one quick.
import * as fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { Composer } from 'yaml';
import { parseImage } from '../../src/image/reference.ts';
import { parseBoundedJson } from '../../src/parse/bounded-json.ts';
import { parseYaml, parseYamlDocuments } from '../../src/parse/strict-yaml.ts';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { ActivePolicies } from '../../src/policy/in-force/active-policies.ts';
import { scopeCandidates, starrableText } from '../../src/policy/scope-names.ts';
import { indexOfSelections } from '../../src/policy/selection-index.ts';
import { LIMITS } from '../../src/support/limits.ts';
import { range } from '../support/floods.ts';
import { compile, scoped, sourceOf } from '../support/judge.ts';

describe('YAML with too many values is refused before it is built', () => {
  const count = LIMITS.documentValues + 1;
  test.each([
    ['a flow list', `[${'1,'.repeat(count)}]`],
    ['a block list of nulls', '-\n'.repeat(count)],
    ['a map', 'a:\n'.repeat(count)],
    ['brackets', '['.repeat(count)],
    ['the second document', `a: 1\n---\n${'- a\n'.repeat(count)}`],
  ])('%s', (_, text) => {
    const compose = vi.spyOn(Composer.prototype, 'compose');
    expect(() => parseYamlDocuments(text)).toThrow('documentValues');
    expect(compose).not.toHaveBeenCalled();
    compose.mockRestore();
  });

  test('text that only looks like values does not count', () => {
    expect(parseYaml(`# ${','.repeat(count)}\na: |\n${'  - a,\n'.repeat(count)}`).a).toHaveLength(5 * count);
  });
});

test('aliases may not repeat more text than the limit', () => {
  const repeating = (times) => `- &long ${'x'.repeat(2 ** 19)}\n${'- *long\n'.repeat(times)}`;
  expect(parseYaml(repeating(100))).toHaveLength(101);
  expect(() => parseYaml(repeating(200))).toThrow('expandedBytes');
});

test('a statement may have many objects, but not many kinds of them', () => {
  const read = (keyOf) => {
    const objects = range(LIMITS.statementShapes * 1.2, (number) => `{"${keyOf(number)}":{"a":"}"}}`);
    return parseBoundedJson(Buffer.from(`[${objects.join()}]`), 'statementValues');
  };
  expect(read((number) => `key${number % 100}`)).toHaveLength(LIMITS.statementShapes * 1.2);
  expect(() => read((number) => `key${number}`)).toThrow('statementShapes');
  expect(() => read(() => '1000')).toThrow('statementShapes');
});

describe('a namespace policy', () => {
  /** A few kilobytes, which take about this many MiB once compiled and copied. */
  const taking = (mib) => ({
    'policy.json': scoped({}),
    'countersign.yaml': `exceptions:\n- {images: &all [a.example], reason: &why ${'x'.repeat(2 ** 16)}}\n${'- {images: *all, reason: *why}\n'.repeat(16 * mib)}`,
  });

  test('may have only so many tokens of YAML, and keeps its mode if it has more', async () => {
    const files = { 'policy.yaml': `default: [${'1,'.repeat(300_000)}]`, 'countersign.yaml': 'mode: audit' };
    expect(await compile(files, { namespace: 'shop' })).toMatchObject({
      problem: expect.stringContaining('namespacePolicyTokens'),
      mode: 'audit',
    });
  });

  test("may take only so much memory, unlike the cluster's", async () => {
    expect((await compile(taking(50), { namespace: 'shop' })).problem).toContain('policyBytesPerNamespace');
    expect((await compile(taking(50))).valid).toBe(true);
  });

  test('shares that memory with the others of its namespace, but not with its own last version', async () => {
    const policies = new ActivePolicies(compilePolicy);
    const load = (namespace, name) =>
      new Promise((onLoaded) =>
        policies.update(name, { uid: name, source: sourceOf(taking(30), { namespace, name }), onLoaded }),
      );
    for (const namespace of ['shop', 'shop', 'other']) expect((await load(namespace, 'first')).valid).toBe(true);
    expect((await load('shop', 'second')).problem).toContain('together past the limit policyBytesPerNamespace');
  });
});

test('the index of exceptions answers as a search through all of them does, also as time passes', () => {
  const scopes = [
    '',
    'a.example',
    '*.example',
    'a.example/team',
    'a.example/team/app',
    'a.example/team/app:1',
    'b.example',
  ];
  const selection = fc.record({
    scopes: fc.subarray(scopes, { maxLength: 2 }).map((each) => new Set(each)),
    prefixes: fc.subarray(['a.example/', 'a.example/te', 'a.example/team/app:', 'b.example/x'], { maxLength: 1 }),
    namespaces: fc.constantFrom(undefined, new Set(['shop'])),
    until: fc.constantFrom(1, 2, 3, Infinity),
  });
  const question = fc.record({
    reference: fc.constantFrom('a.example/team/app:1', 'a.example/tea:1', 'b.example/x:2', 'c.test/x').map(parseImage),
    namespace: fc.constantFrom('shop', 'other'),
    now: fc.integer({ min: 0, max: 4 }),
  });
  const clock = vi.spyOn(Date, 'now');
  const agrees = (selections, questions) => {
    for (const { reference, namespace, now } of questions) {
      const covers = (each) =>
        (each.namespaces?.has(namespace) ?? true) &&
        (each.prefixes.some((prefix) => starrableText(reference).startsWith(prefix)) ||
          ['', ...scopeCandidates(reference)].some((scope) => each.scopes.has(scope)));
      const covering = [...selections.keys()].filter((at) => covers(selections[at]));
      const lapsed = covering.filter((at) => selections[at].until <= now);
      clock.mockReturnValue(now);
      expect(indexOfSelections(selections).covering([reference], namespace)).toEqual({
        inForce: covering.find((at) => now < selections[at].until),
        lapsed: lapsed.sort((a, b) => selections[b].until - selections[a].until)[0],
      });
      clock.mockReset();
    }
  };
  fc.assert(fc.property(fc.array(selection), fc.array(question), agrees), { numRuns: 300 });
  clock.mockRestore();
});
