import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseMoment } from '../../src/parse/date.ts';
import { parseDuration } from '../../src/parse/duration.ts';

test.each([
  '2030-01-31',
  '2030/1/31',
  '20300131',
  '31.01.2030',
  '31/01/2030',
  '1/31/2030',
  '31 Jan 2030',
  '31-JAN-2030',
  'January 31st, 2030',
  'Thursday, 31 January 2030',
  ' 2030-01-31 00:00 ',
])('%j is midnight UTC on that day', (text) =>
  expect(new Date(parseMoment(text)).toISOString()).toBe('2030-01-31T00:00:00.000Z'),
);

test.each([
  '2030-01-31T18:00:00Z',
  '2030-01-31 18:00',
  '2030-01-31T19:30:00,000+01:30',
  '2030-01-31 13:00:00 -0500',
  'Jan 31, 2030 6:00 PM',
  'Thu, 31 Jan 2030 18:00:00 GMT',
  '2030-01-31 18:00:00 +0000 UTC',
])('%j is 18:00 UTC', (text) => expect(new Date(parseMoment(text)).toISOString()).toBe('2030-01-31T18:00:00.000Z'));

test.each([
  ['01/02/2030', 'ambiguous'],
  ['31/01/30', 'four-digit year'],
  ['2030-02-30', 'not a date'],
  ['2030-31-01', 'not a date'],
  ['2030-01-31 25:00', 'not a date'],
  ['2030-01-31 18:00 CET', 'not a date'],
  ['31 Foo 2030', 'not a date'],
  ['tomorrow', 'not a date'],
])('%j is refused', (text, cause) => expect(() => parseMoment(text)).toThrow(cause));

test('any ISO date is read to the millisecond, and any HTTP date to the second', async () => {
  await fc.assert(
    fc.property(fc.integer({ min: 0, max: 2 ** 43 }), (ms) => {
      const date = new Date(ms);
      expect([date.toISOString(), date.toUTCString()].map(parseMoment)).toEqual([ms, ms - (ms % 1000)]);
    }),
  );
});

test('durations', () => {
  expect(['0', '250ms', '1h30m', '1.5h', '7d'].map(parseDuration)).toEqual([0, 250, 5_400_000, 5_400_000, 604_800_000]);
  for (const text of ['', '5', '-1h', '1y', '1h and a bit'])
    expect(() => parseDuration(text)).toThrow('not a duration');
});
