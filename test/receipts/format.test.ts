// The lines of a page, and which receipt a page keeps.
import { describe, expect, test } from 'vitest';
import { formatPage, isNewer, mergeInto, parsePage } from '../../src/receipts/page.ts';
import { formatLines, formatReceipt, parseLines, parseReceipt, shortIdOf, slotOf } from '../../src/receipts/receipt.ts';
import { receipt } from '../support/receipts.ts';

const GOOD = receipt('shop', 1, { seenAt: 1000 });

describe('a line', () => {
  const withField = (index, value) => JSON.stringify(JSON.parse(formatReceipt(GOOD)).with(index, value));

  test.each([
    ['all that it may hold', GOOD],
    ['a void', { ...GOOD, validUntil: 0 }],
    ['an expiry', { ...GOOD, validUntil: 5000 }],
    ['no members', { ...GOOD, members: [] }],
    ['unknown members', { ...GOOD, members: undefined }],
    ['logins and no sources', { ...GOOD, sources: [] }],
    ['neither logins nor sources', { ...GOOD, logins: undefined, sources: undefined }],
  ])('with %s reads back the same', (_, written) => expect(parseLines(formatLines(written))).toEqual([written]));

  test.each([
    ['a namespace that is a number', withField(0, 1)],
    ['a digest that is cut short', withField(4, 'sha256:abc')],
    ['no basis', withField(5, null)],
    ['members that are no list', withField(6, '01234567')],
    ['a member that is cut short', withField(6, ['01234567', '0123'])],
    ['a member that is no text', withField(6, [[...'01234567']])],
    ['a time as text', withField(7, '1000')],
    ['an expiry as text', withField(8, 'never')],
    ['a field too many', formatReceipt(GOOD).replace(/]$/, ',0]')],
    ['nine characters in place of nine fields', '"123456789"'],
  ])('with %s is skipped', (_, line) => expect(parseReceipt(line)).toBeUndefined());

  test.each([
    ['another receipt', formatReceipt(receipt('shop', 2))],
    ['IDs that are not all text', '["abcd",1]'],
  ])('takes no logins from %s below it', (_, next) =>
    expect(parseLines(`${formatReceipt(GOOD)}\n${next}`)[0].logins).toBeUndefined(),
  );

  test('holds too little of a login to give it away', () => {
    expect(shortIdOf('a secret')).toHaveLength(4);
    expect(shortIdOf('a secret')).not.toBe(shortIdOf('another'));
  });
});

test.each([
  ['namespace', { namespace: 'bank' }],
  ['policy', { policy: 'other' }],
  ['repository', { repository: 'a.example/other' }],
  ['tag', { tag: 'other' }],
])('another %s is another slot', (_, change) => expect(slotOf({ ...GOOD, ...change })).not.toBe(slotOf(GOOD)));

describe('of two receipts for one slot', () => {
  test.each([
    ['the later', { seenAt: 1001 }, { validUntil: 0 }],
    ['at the same time, the void', { validUntil: 0, members: undefined }, {}],
    ['then the one whose members are known', {}, { members: undefined }],
  ])('%s wins', (_, better, worse) => {
    expect(isNewer({ ...GOOD, ...better }, { ...GOOD, ...worse })).toBe(true);
    expect(isNewer({ ...GOOD, ...worse }, { ...GOOD, ...better })).toBe(false);
  });

  test.each([GOOD, { ...GOOD, members: undefined }])('an equal one does not replace the first', (each) =>
    expect(isNewer({ ...each }, each)).toBe(false),
  );

  test('a page that has both keeps the later, in either order', () => {
    const voided = { ...GOOD, seenAt: 2000, validUntil: 0 };
    expect([...parsePage(formatLines(voided) + formatLines(GOOD)).values()]).toEqual([voided]);
    expect([...parsePage(formatLines(GOOD) + formatLines(voided)).values()]).toEqual([voided]);
  });
});

describe('a page that is nearly full', () => {
  /** Eight of these fill a namespace's quota, and nine the page. */
  const large = (namespace, index, more) => receipt(namespace, index, { basis: 'b'.repeat(100_000), ...more });
  const pageOf = (...receipts) => new Map(receipts.map((each) => [slotOf(each), each]));
  const eight = [5, 3, 1, 7, 2, 8, 4, 6].map((index) => large('shop', index, { seenAt: index }));
  const timesIn = (page) => [...page.values()].map(({ seenAt }) => seenAt).sort((a, b) => a - b);

  test("evicts a namespace's own oldest receipt", () => {
    const page = pageOf(...eight);
    expect(mergeInto(page, [large('shop', 9, { seenAt: 9 })])).toBe(0);
    expect(timesIn(page)).toEqual([2, 3, 4, 5, 6, 7, 8, 9]);
  });

  test('evicts nothing to replace a receipt, and does not evict the replacement for being old', () => {
    const page = pageOf(...eight);
    mergeInto(page, [large('shop', 1, { seenAt: 10, validUntil: 0 }), large('shop', 9, { seenAt: 9 })]);
    expect(timesIn(page)).toEqual([3, 4, 5, 6, 7, 8, 9, 10]);
  });

  test("refuses a receipt sooner than evict another namespace's", () => {
    const page = pageOf(...eight);
    expect(mergeInto(page, [large('bank', 1, { seenAt: 20 }), large('lab', 1, { seenAt: 30 })])).toBe(1);
    expect(timesIn(page)).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 20]);
    expect(formatPage(page).length).toBeLessThan(1_000_000);
  });
});
