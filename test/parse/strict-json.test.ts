import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseStrictJson } from '../../src/parse/strict-json.ts';
import { parseYaml } from '../../src/parse/strict-yaml.ts';

const attempt = (parse, text) => {
  try {
    return { value: parse(text) };
  } catch (error) {
    return { error: error.message };
  }
};

test('it reads whatever JSON.stringify writes', async () => {
  await fc.assert(
    fc.property(fc.jsonValue({ stringUnit: 'binary', maxDepth: 6 }), fc.nat(3), (value, indent) => {
      const text = JSON.stringify(value, null, indent);
      expect(parseStrictJson(text)).toEqual(JSON.parse(text));
    }),
  );
});

test('on damaged JSON it agrees with JSON.parse, but for duplicate keys', async () => {
  const damage = fc.constantFrom('', ...'{}[]",:\\0-.eu \n\0', 'null');
  await fc.assert(
    fc.property(fc.json({ maxDepth: 4 }), fc.nat(), damage, fc.nat(2), (json, position, insert, cut) => {
      const at = position % json.length;
      const text = json.slice(0, at) + insert + json.slice(at + cut);
      const [strict, native] = [attempt(parseStrictJson, text), attempt(JSON.parse, text)];
      fc.pre(!strict.error?.includes('duplicate'));
      expect(strict).toEqual(native.error ? { error: expect.stringMatching(/^line \d+: /) } : native);
    }),
    { numRuns: 5000 },
  );
});

test('a duplicate key is refused however it is escaped', async () => {
  await fc.assert(
    fc.property(fc.string(), (key) => {
      const escaped = key.split('').map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
      expect(() => parseStrictJson(`[{${JSON.stringify(key)}: 1,\n"${escaped.join('')}": 2}]`)).toThrow(
        'line 2: duplicate key',
      );
    }),
  );
});

test('__proto__ is an ordinary key', () => {
  expect(Object.keys(parseStrictJson('{"__proto__": {"a": 1}}'))).toEqual(['__proto__']);
});

test('nesting is limited', () => {
  expect(() => parseStrictJson('['.repeat(100_000))).toThrow('documentDepth');
  expect(() => parseYaml(`${'['.repeat(100)}${']'.repeat(100)}`)).toThrow('documentDepth');
  expect(() => parseYaml('&loop [*loop]')).toThrow('documentDepth');
});

test('YAML aliases work, and cannot blow up', () => {
  expect(parseYaml('a: &x {k: 1}\nb: {<<: *x, j: 2}')).toEqual({ a: { k: 1 }, b: { k: 1, j: 2 } });
  const levels = Array.from({ length: 12 }, (_, level) => `l${level + 1}: &l${level + 1} [${`*l${level},`.repeat(9)}]`);
  expect(() => parseYaml(['l0: &l0 x', ...levels].join('\n'))).toThrow(/alias|documentValues/);
});
