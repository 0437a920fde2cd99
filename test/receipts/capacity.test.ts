import { afterEach, expect, test, vi } from 'vitest';
import { Ledger } from '../../src/receipts/ledger.ts';
import { slotOf } from '../../src/receipts/receipt.ts';
import { DAY } from '../support/gpg.ts';
import { countFound, receipt, write } from '../support/receipts.ts';

afterEach(() => vi.useRealTimers());

const many = (namespace, count) => Array.from({ length: count }, (_, index) => receipt(namespace, index));

test('20,000 images fit, each by tag and by digest, even in one namespace', () => {
  const [pages, receipts] = [new Map(), many('shop', 20_000).flatMap((each) => [each, { ...each, tag: '' }])];
  write(pages, receipts);
  expect(countFound(pages, receipts)).toBe(40_000);
});

test('a namespace that floods the store pushes out no other, and leaves room', () => {
  const [pages, earlier, afterwards] = [new Map(), many('shop', 1000), many('bank', 3000)];
  for (const receipts of [earlier, many('flood', 50_000), afterwards]) write(pages, receipts);
  expect(countFound(pages, earlier)).toBe(1000);
  expect(countFound(pages, afterwards)).toBe(3000);
});

test('a full store keeps what it has, counts what it refuses, fits in ConfigMaps, and empties with time', () => {
  const [pages, first, late] = [new Map(), many('a', 28_000), many('late', 100)];
  write(pages, first);
  write(pages, many('b', 30_000));
  expect(write(pages, late).refused).toBe(100);
  expect(countFound(pages, first)).toBe(28_000);
  expect(Math.max(...[...pages.values()].map((text) => Buffer.byteLength(text)))).toBeLessThan(1_000_000);
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + DAY });
  write(pages, many('late', 100));
  expect(countFound(pages, late)).toBe(100);
});

test('in memory, it holds as many as in the cluster, and a flood pushes out no other namespace', () => {
  const [ledger, earlier, flood] = [new Ledger(DAY, 'in memory'), many('shop', 1000), many('flood', 60_000)];
  for (const each of [...earlier, ...flood]) ledger.record(each);
  const count = (receipts) => receipts.filter((each) => ledger.find(slotOf(each))).length;
  expect(count(earlier)).toBe(1000);
  expect(count(flood)).toEqual(expect.toSatisfy((kept) => kept > 40_000 && kept < 50_000));
});
