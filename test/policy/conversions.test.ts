import { expect, test } from 'vitest';
import { firstUnmet } from '../../src/policy/expressions/cel.ts';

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
