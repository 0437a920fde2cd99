import { afterEach, expect, test, vi } from 'vitest';
import { Ledger } from '../../src/receipts/ledger.ts';
import { pageNumberOf, parsePage } from '../../src/receipts/page.ts';
import { formatReceipt, slotOf } from '../../src/receipts/receipt.ts';
import { DAY } from '../support/gpg.ts';
import { effectivePolicy, newVerifier, scoped } from '../support/judge.ts';
import { digestOf } from '../support/registry.ts';

afterEach(() => vi.useRealTimers());

const receipt = (namespace, index, more) => ({
  namespace,
  policy: 'countersign/countersign-policy',
  repository: `123456789012.dkr.ecr.eu-west-1.amazonaws.com/payments/service-${index % 300}`,
  tag: `2026.12.${index}`,
  digest: digestOf(`${index}`),
  basis: 'b'.repeat(27),
  members: ['01234567', '12345678', '23456789', '3456789a'],
  seenAt: Date.now(),
  validUntil: Infinity,
  logins: 'abcd',
  sources: ['efgh', 'ijkl'],
  ...more,
});
const many = (namespace, count) => Array.from({ length: count }, (_, index) => receipt(namespace, index));

function write(pages, receipts) {
  const ledger = new Ledger(DAY);
  for (const each of receipts) ledger.record(each);
  for (const number of ledger.dirtyPages()) {
    const { text, onWritten } = ledger.rewrite(number, pages.get(number) ?? '');
    pages.set(number, text);
    onWritten();
  }
  return ledger;
}

function countFound(pages, receipts) {
  const ledger = new Ledger(DAY);
  for (const [number, text] of pages) ledger.setStored(number, text);
  return receipts.filter((each) => ledger.find(slotOf(each))).length;
}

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

test('a slower replica cannot write again what another has voided', () => {
  const [pages, old] = [new Map(), receipt('shop', 1, { seenAt: Date.now() - 1000 })];
  write(pages, [{ ...old, seenAt: Date.now(), validUntil: 0 }]);
  write(pages, [old]);
  expect(countFound(pages, [old])).toBe(0);
});

test.each(['before', 'after'])(
  "a denial of a tag's old image spares the new image's receipt, recorded %s it",
  (when) => {
    const [ledger, now] = [new Ledger(DAY), Date.now()];
    const old = receipt('shop', 1, { seenAt: now - 5000 });
    const next = { ...old, digest: digestOf('next'), seenAt: now - 1000 };
    ledger.setStored(pageNumberOf(slotOf(old)), formatReceipt(old));
    const voids = ({ digest }) => digest === old.digest;
    ledger.contradict({ ...old, kind: 'the tag moved', seenAt: next.seenAt - 1, voids });
    if (when === 'before') ledger.record(next);
    ledger.contradict({ ...old, kind: 'the old image is denied', seenAt: now, voids });
    ledger.dirtyPages();
    if (when === 'after') ledger.record(next);
    expect(ledger.find(slotOf(old))).toEqual(next);
  },
);

test('a receipt from a clock that is ahead is voided all the same', () => {
  const [ledger, ahead] = [new Ledger(DAY), receipt('shop', 1, { seenAt: Date.now() + 30_000 })];
  const number = pageNumberOf(slotOf(ahead));
  ledger.setStored(number, formatReceipt(ahead));
  expect(ledger.find(slotOf(ahead))).toBeDefined();
  ledger.contradict({ ...ahead, kind: 'denied', seenAt: Date.now(), voids: () => true });
  expect(countFound(new Map([[number, ledger.rewrite(number, formatReceipt(ahead)).text]]), [ahead])).toBe(0);
});

test('the logins and sources are stored on a line of their own, which release 0.2.0 takes for damage and skips', () => {
  const [pages, stored] = [new Map(), receipt('shop', 1)];
  write(pages, [stored]);
  const [text] = pages.values();
  expect(text).toBe(`${formatReceipt(stored)}\n["abcd","efgh","ijkl"]\n`);
  expect(JSON.parse(text.split('\n')[0])).toHaveLength(9);
  expect([...parsePage(text).values()]).toEqual([stored]);
});

test('in memory, it holds as many as in the cluster, and a flood pushes out no other namespace', () => {
  const [ledger, earlier, flood] = [new Ledger(DAY, 'in memory'), many('shop', 1000), many('flood', 60_000)];
  for (const each of [...earlier, ...flood]) ledger.record(each);
  const count = (receipts) => receipts.filter((each) => ledger.find(slotOf(each))).length;
  expect(count(earlier)).toBe(1000);
  expect(count(flood)).toEqual(expect.toSatisfy((kept) => kept > 40_000 && kept < 50_000));
});

test('a damaged line loses only itself, and one from the future counts for nothing', () => {
  const good = receipt('shop', 1);
  const page = (text) => new Map([[pageNumberOf(slotOf(good)), text]]);
  const line = formatReceipt(good);
  expect(countFound(page(`null\n[1]\n${line.slice(0, 80)}\n\0\n${line}\r\n{`), [good])).toBe(1);
  expect(countFound(page(formatReceipt({ ...good, seenAt: Date.now() + DAY })), [good])).toBe(0);
});

// Users have these in their clusters. If this fails, an upgrade would lose them.
test('a receipt of format version 1 stands in', async () => {
  const keyData =
    'LS0tLS1CRUdJTiBQVUJMSUMgS0VZLS0tLS0KTUZrd0V3WUhLb1pJemowQ0FRWUlLb1pJemowREFRY0RRZ0FFQWFTSmVwd2dyRzVYNDFRZVpWditHVlJPbVB1RwphNzRkNWprdUkyWnA0TEN6Y2p5NENuSjEyS3RReVBuNDMwcVRBazhFNytIN2c5ZHhaZmlLdnZsa2Z3PT0KLS0tLS1FTkQgUFVCTElDIEtFWS0tLS0tCg==';
  const digest = `sha256:${'a'.repeat(64)}`;
  const line = `["shop","test","registry.invalid/shop/web","1.0","${digest}","m4Ob0FwzVP63Xd_4OcFo-Qz5fSc",[],1797840000000,null]\n`;
  vi.useFakeTimers({ toFake: ['Date'], now: 1_797_840_060_000 });
  const ledger = new Ledger(DAY);
  ledger.setStored(3, line);
  const policy = await effectivePolicy({
    'policy.json': scoped({ 'registry.invalid': { type: 'cosignSigned', keyData } }),
  });
  const options = { namespace: 'shop', willBePinned: true, keychain: async () => ({ id: '', lookup: () => [] }) };
  const verifier = newVerifier({ cache: { ledger, staleMs: DAY } });
  expect(await verifier.verify('registry.invalid/shop/web:1.0', policy, options)).toMatchObject({
    verdict: 'allow',
    digest,
  });
});
