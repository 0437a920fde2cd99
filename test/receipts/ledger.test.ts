import { afterEach, describe, expect, test, vi } from 'vitest';
import { Ledger } from '../../src/receipts/ledger.ts';
import { MOST_RECEIPTS_PER_PAGE, pageNumberOf, parsePage } from '../../src/receipts/page.ts';
import { formatLines, formatReceipt, slotOf } from '../../src/receipts/receipt.ts';
import { DAY } from '../support/gpg.ts';
import { effectivePolicy, newVerifier, scoped } from '../support/judge.ts';
import { countFound, receipt, write } from '../support/receipts.ts';
import { digestOf } from '../support/registry.ts';

afterEach(() => vi.useRealTimers());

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

test('a damaged line loses only itself, and one from the future counts for nothing', () => {
  const good = receipt('shop', 1);
  const page = (text) => new Map([[pageNumberOf(slotOf(good)), text]]);
  const line = formatReceipt(good);
  expect(countFound(page(`null\n[1]\n${line.slice(0, 80)}\n\0\n${line}\r\n{`), [good])).toBe(1);
  expect(countFound(page(formatReceipt({ ...good, seenAt: Date.now() + DAY })), [good])).toBe(0);
});

/** Stops both clocks, and returns the time. Only `vi.advanceTimersByTime` and `vi.setSystemTime` then move them. */
function stopClocks() {
  vi.useFakeTimers({ toFake: ['Date', 'performance'] });
  return Date.now();
}

function holding(...receipts) {
  const ledger = new Ledger(DAY);
  for (const each of receipts) store(ledger, each);
  return ledger;
}
const store = (ledger, each) => ledger.setStored(pageNumberOf(slotOf(each)), formatLines(each));
const finds = (ledger, each) => ledger.find(slotOf(each)) !== undefined;
const denial = (of, seenAt, more) => ({ ...of, kind: 'denied', seenAt, voids: () => true, ...more });

test.each([
  ['one that expires in a moment', (now) => ({ validUntil: now + 1 }), true],
  ['one that expires now', (now) => ({ validUntil: now }), false],
  ['one in the last moment of its term', (now) => ({ seenAt: now - DAY + 1 }), true],
  ['one whose term is over', (now) => ({ seenAt: now - DAY }), false],
  ['one from a clock that is less than a minute ahead', (now) => ({ seenAt: now + 59_999 }), true],
  ['one from a clock that is a minute ahead', (now) => ({ seenAt: now + 60_000 }), false],
])('whether it finds %s', (_, fields, expected) => {
  const each = receipt('shop', 1, fields(stopClocks()));
  expect(finds(holding(each), each)).toBe(expected);
});

describe('a contradiction', () => {
  test.each([
    ['a receipt of the same time', {}, false],
    ['a later receipt', { seenAt: -1 }, true],
    ['a receipt under another policy', { policy: 'other' }, true],
    ['a receipt of another repository', { repository: 'a.example/other' }, true],
    ['a receipt that its test spares', { voids: () => false }, true],
  ])('and %s', (_, { seenAt = 0, ...more }, survives) => {
    const each = receipt('shop', 1, { seenAt: stopClocks() - 1000 });
    const contradiction = denial(each, each.seenAt + seenAt, more);
    for (const arrive of [store, (ledger) => ledger.record(each)]) {
      const early = new Ledger(DAY);
      arrive(early, each);
      expect(early.wouldVoid(contradiction)).toBe(!survives);
      early.contradict(contradiction);
      expect(finds(early, each), 'it came first').toBe(survives);
      const late = new Ledger(DAY);
      late.contradict(contradiction);
      arrive(late, each);
      expect(finds(late, each), 'it came afterwards').toBe(survives);
    }
  });

  test('is not displaced by an older one of its kind, or by a newer one of another', () => {
    const now = stopClocks();
    const each = receipt('shop', 1, { seenAt: now - 2000 });
    const ledger = new Ledger(DAY);
    ledger.contradict(denial(each, now - 4000));
    ledger.contradict(denial(each, now - 1000));
    ledger.contradict(denial(each, now - 3000));
    ledger.contradict(denial(each, now, { kind: 'other', voids: () => false }));
    store(ledger, each);
    expect(finds(ledger, each)).toBe(false);
  });

  test("dates its void, so that a slower replica's earlier allow loses, and a later one wins", () => {
    const now = stopClocks();
    const each = receipt('shop', 1, { seenAt: now - 3000 });
    const ledger = holding(each);
    ledger.contradict(denial(each, now - 1000, { voids: ({ seenAt }) => seenAt === each.seenAt }));
    store(ledger, { ...each, seenAt: now - 2000 });
    expect(finds(ledger, each)).toBe(false);
    ledger.record({ ...each, seenAt: now - 1500 });
    expect(finds(ledger, each)).toBe(false);
    store(ledger, { ...each, seenAt: now });
    expect(finds(ledger, each)).toBe(true);
  });

  test('is written before any allow', () => {
    const each = receipt('shop', 1, { seenAt: Date.now() - 1000 });
    const ledger = holding(each);
    const number = pageNumberOf(slotOf(each));
    const others = Array.from({ length: 200 }, (_, index) => ({ ...each, repository: 'other', tag: `${index}` }));
    for (const other of others) if (pageNumberOf(slotOf(other)) !== number) ledger.record(other);
    ledger.contradict(denial(each, Date.now()));
    expect(ledger.dirtyPages()[0]).toBe(number);
  });

  test('finds room among the pending changes, when an allow no longer does', () => {
    const each = receipt('shop', 1, { seenAt: Date.now() - 1000 });
    const ledger = holding(each);
    const number = pageNumberOf(slotOf(each));
    for (let tag = 0, count = 0; count <= MOST_RECEIPTS_PER_PAGE; tag++) {
      const other = { ...each, repository: 'other', tag: `${tag}` };
      if (pageNumberOf(slotOf(other)) !== number) continue;
      ledger.record(other);
      count++;
    }
    ledger.contradict(denial(each, Date.now()));
    expect(finds(ledger, each)).toBe(false);
    expect(ledger.refused).toBe(1);
  });

  test('ends a receipt from a clock that is far ahead, before its time comes', () => {
    const now = stopClocks();
    const ahead = receipt('shop', 1, { seenAt: now + DAY / 2 });
    const ledger = holding(ahead);
    ledger.contradict(denial(ahead, now));
    const number = pageNumberOf(slotOf(ahead));
    const { text } = ledger.rewrite(number, formatLines(ahead));
    vi.advanceTimersByTime(DAY / 2);
    expect(countFound(new Map([[number, text]]), [ahead])).toBe(0);
  });

  test('that comes while its page is being written is written next', () => {
    const each = receipt('shop', 1, { seenAt: Date.now() - 1000 });
    const ledger = new Ledger(DAY);
    ledger.record(each);
    const [number] = ledger.dirtyPages();
    const first = ledger.rewrite(number, '');
    ledger.contradict(denial(each, Date.now()));
    first.onWritten();
    expect(ledger.dirtyPages()).toEqual([number]);
    const second = ledger.rewrite(number, first.text);
    second.onWritten();
    expect(countFound(new Map([[number, second.text]]), [each])).toBe(0);
    expect(ledger.dirtyPages()).toEqual([]);
  });
});

// The caches ask this, to drop an allow that another replica has seen end.
describe("another replica's write", () => {
  test.each([
    ['a void', { validUntil: 0 }, true],
    ['another digest', { digest: digestOf('next') }, true],
    ['a renewal', {}, false],
  ])('of %s, and what was cached before it', (_, change, supersedes) => {
    const now = stopClocks();
    const each = receipt('shop', 1, { seenAt: now - 2000 });
    const ledger = holding(each);
    store(ledger, { ...each, seenAt: now - 1000, ...change });
    expect(ledger.voidCount).toBe(supersedes ? 1 : 0);
    expect(ledger.isSuperseded(slotOf(each), each.digest, now - 1001)).toBe(supersedes);
    expect(ledger.wasVoidedSince({ ...each, tag: '' }, now - 1001)).toBe(supersedes);
    expect(ledger.wasVoidedSince({ ...each, digest: digestOf('third') }, now - 1001)).toBe(false);
    expect(ledger.isSuperseded(slotOf(each), each.digest, now - 1000)).toBe(false);
    expect(ledger.wasVoidedSince(each, now - 1000)).toBe(false);
  });

  test('of an older void does not make the image seem voided earlier than it was', () => {
    const now = stopClocks();
    const each = receipt('shop', 1, { seenAt: now - 5000 });
    const elsewhere = { ...each, namespace: 'bank' };
    const ledger = new Ledger(DAY);
    ledger.record(each);
    ledger.record(elsewhere);
    store(ledger, { ...each, seenAt: now - 1000, validUntil: 0 });
    store(ledger, { ...elsewhere, seenAt: now - 3000, validUntil: 0 });
    expect(ledger.wasVoidedSince(each, now - 2000)).toBe(true);
  });
});

test.each([
  ['the same, soon after', { seenAt: 1 }, false],
  ['the same, a 24th of its term later', { seenAt: DAY / 24 + 1 }, true],
  ['another digest, but no later', { seenAt: 0, digest: digestOf('next') }, false],
  ['another digest', { seenAt: 1, digest: digestOf('next') }, true],
  ['an earlier expiry', { seenAt: 1, validUntil: 5 }, true],
  ['other logins', { seenAt: 1, logins: 'wxyz' }, true],
  ['other sources', { seenAt: 1, sources: ['wxyz'] }, true],
  ['another basis', { seenAt: 1, basis: 'other' }, true],
])('whether it writes %s', (_, change, expected) => {
  const old = receipt('shop', 1, { seenAt: stopClocks() - DAY / 2 });
  const next = { ...old, ...change, seenAt: old.seenAt + change.seenAt };
  expect(holding(old).isWorthWriting(next, ({ basis }) => basis === next.basis)).toBe(expected);
});

describe('when the clock is set back', () => {
  test.each(['in memory', 'in the cluster'])('a receipt %s ends when it would have', (place) => {
    const now = stopClocks();
    const ledger = new Ledger(DAY, place);
    const written = receipt('shop', 1, { seenAt: now - 10_000 });
    const pending = receipt('shop', 2, { seenAt: now - 10_000 });
    store(ledger, written);
    ledger.record(pending);
    vi.setSystemTime(now - 3_600_000);
    vi.advanceTimersByTime(1);
    expect(ledger.find(slotOf(pending)).seenAt).toBeCloseTo(now - 3_610_000, -3);
    expect(ledger.find(slotOf(written)).seenAt).toBeCloseTo(now - 3_610_000, -3);
  });

  test('receipts in memory gain no time, even if they are older than the step', () => {
    const now = stopClocks();
    const ledger = new Ledger(DAY, 'in memory');
    // Enough to be merged into the pages, where the receipts of a ledger in memory end up.
    const receipts = Array.from({ length: 4000 }, (_, index) => receipt('shop', index, { seenAt: now - DAY / 2 }));
    for (const each of receipts) ledger.record(each);
    expect(ledger.size).toBeGreaterThan(0);
    vi.setSystemTime(now - 3_600_000);
    vi.advanceTimersByTime(DAY / 2 - 1000);
    expect(receipts.filter((each) => finds(ledger, each))).toHaveLength(4000);
    vi.advanceTimersByTime(2000);
    expect(receipts.filter((each) => finds(ledger, each))).toHaveLength(0);
  });

  test("another replica's receipt keeps its time, and a void stays a void", () => {
    const now = stopClocks();
    const theirs = receipt('shop', 1, { seenAt: now - 50_000 });
    const voided = receipt('bank', 2, { seenAt: now - 50_000 });
    const ledger = holding(theirs);
    ledger.record(voided);
    ledger.contradict(denial(voided, now));
    vi.setSystemTime(now - 30_000);
    expect(ledger.find(slotOf(theirs))).toEqual(theirs);
    expect(finds(ledger, voided)).toBe(false);
  });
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
