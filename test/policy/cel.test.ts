import { expect, test } from 'vitest';
import { compileExpression, firstUnmet } from '../../src/policy/expressions/cel.ts';

const unmet = (expression, x) =>
  firstUnmet([{ expression }], { predicate: { x }, statement: {}, image: {}, now: new Date(86_400_000) });

test.each([
  ...['', ' 0', '0b0', '0o0', '0X0', '1e3', '9223372036854775808', 1e19].map((value) => ['int', value]),
  ...['', '-0', '0b1', -0.5].map((value) => ['uint', value]),
  ...['', '0x0', '0b0', '1e999', '.'].map((value) => ['double', value]),
  ...[
    '2030-02-30T00:00:00Z',
    '2030-01-01T24:00:00Z',
    '2030-01-01T00:00:00.0',
    'January 1, 2030 00:00',
    '2030-01-01',
    '2030.5-01-01T00:00:00Z',
  ].map((value) => ['timestamp', value]),
  ...['', 'h', '.s', '1d', '9999999999h'].map((value) => ['duration', value]),
])('%s(%j) is an error', (name, value) => {
  expect(unmet(`${name}(predicate.x) == ${name}(predicate.x)`, value).cause).toContain(`${name}()`);
});

test.each([
  ['int(predicate.x) == -12', '-12'],
  ['int(predicate.x) == 3', 3.9],
  ['uint(predicate.x) == 7u', '7'],
  ['double(predicate.x) == 0.05', '5e-2'],
  ['string(predicate.x) == "1.5"', 1.5],
  ['now - timestamp(predicate.x) == duration("23h")', '1970-01-01T03:00:00.000000000+02:00'],
  ['duration(predicate.x) == duration("90m")', '1.5h'],
  ['int(now) == 86400 && string(now) == predicate.x', '1970-01-02T00:00:00Z'],
])('%s holds for %j', (expression, value) => expect(unmet(expression, value)).toBeUndefined());

test.each(
  [
    '!has(predicate.x.Results)',
    'predicate.x.?Results.orValue([]) == []',
    "predicate.x[?'Results'].orValue([]) == []",
    'predicate.?x.Results.orValue([]) == []',
    "!('Results' in predicate.x)",
  ].flatMap((guard) => [null, '', 'no report', 0, false].map((blank) => [guard, blank])),
)('the guard %s passes an empty report, and fails on %j', (guard, blank) => {
  expect(unmet(guard, { SchemaVersion: 2 })).toBeUndefined();
  expect(unmet(guard, blank).cause).toMatch(/cannot read Results from|no such overload/);
});

test.each([
  ['has(predicate.x[0].a) && !has(predicate.x[1].a)', [{ a: null }, {}]],
  ["has(predicate.x['a-b'].c) && !has((true ? predicate.x : {}).d)", { 'a-b': { c: 1 } }],
  ["'a' in predicate.x && !('toString' in predicate.x) && !has(predicate.x.constructor)", { a: null }],
  ['predicate.x.constructor == 1 && type(predicate.x) == map', { constructor: 1 }],
  ['predicate.x == [1, 2u] && 2u in predicate.x && predicate.x[predicate.x[0]] == 2', [1, 2]],
  ["predicate.x.lowerAscii() == 'Éa' && predicate.x.upperAscii() == 'ÉA'", 'ÉA'],
  ["predicate.x.indexOf('b') == 2 && predicate.x.charAt(1) == '😀' && predicate.x.substring(2) == 'b'", 'a😀b'],
  ["predicate.x > '\\uffff' && predicate.x.split('') == ['😀', 'a']", '😀a'],
  ["predicate.x.replace('a', '$&') == '$&b$&' && predicate.x.split('a', 2) == ['', 'ba']", 'aba'],
  ["timestamp(predicate.x) - timestamp('2030-01-01T00:00:00Z') == duration('1ns')", '2030-01-01T00:00:00.000000001Z'],
  ["timestamp(predicate.x).getHours('Europe/Berlin') == 14", '2030-07-01T12:00:00Z'],
  ['duration(predicate.x).getMilliseconds() == 90500', '1m30.5s'],
  ['bytes(predicate.x).json().approved', '{"approved": true}'],
  ["bytes(predicate.x).hex() == '6869' && bytes(predicate.x).base64() == 'aGk=' && b'hi'.at(1) == 105", 'hi'],
  ["'%.1e %s'.format([predicate.x, 1e21]) == '1.2e+00 1000000000000000000000'", 1.25],
  ['cel.bind(v, predicate.x.absent, !has(predicate.x.absent) || v == 1)', {}],
  [
    'predicate.x.all(each, each in predicate.x)',
    Array.from({ length: 2200 }, (_, index) => String(index).padStart(71)),
  ],
  ["b'hi'.string() == predicate.x", 'hi'],
  ["predicate.?x == optional.of('a') && predicate.?x.optMap(s, s + 'b').value() == 'ab'", 'a'],
  ['predicate.x.all(strings, strings > 0) && cel.bind(optional, 1, optional == 1)', [1]],
  ['predicate.x.filter(each, each >= 0).map(each, each).size() == 100000', Array(100_000).fill(1)],
])('%s holds', (expression, value) => expect(unmet(expression, value)).toBeUndefined());

test.each([
  ['has(predicate)', 'has() takes a field'],
  ['has(predicte.x)', 'Unknown variable: predicte'],
  ['sise(predicate) > 0', 'did you mean'],
  ['has_(predicate.x)', 'there is no function has_()'],
  ['int(1, 2) == 1', "'int(int, int)'"],
  ["image.tag == 1 || 'a'.charAt('b') == ''", 'no such overload'],
  ['predicate.all(1, 2, true)', 'the name of a variable'],
  ['predicate.?x.optMap(v, w)', 'Unknown variable: w'],
  ['predicate.n < 9223372036854775808', 'too large for an int'],
])('%s is refused when it loads', (expression, cause) => expect(() => compileExpression(expression)).toThrow(cause));

test.each([
  "predicate.x.replace('', predicate.x) != ''",
  "!(predicate.x + predicate.x + predicate.x).contains(predicate.x + 'b')",
  `strings.quote([${Array(40).fill('predicate.x')}].join()) != ''`,
  "'%s'.format([predicate.x.split('').map(each, predicate.x)]) != ''",
])('a function that multiplies its input is stopped by the cost limit: %#', (expression) => {
  expect(unmet(expression, 'a'.repeat(50_000)).cause).toContain('expressionCost');
});
