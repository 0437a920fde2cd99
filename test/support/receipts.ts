import { Ledger } from '../../src/receipts/ledger.ts';
import { slotOf } from '../../src/receipts/receipt.ts';
import { DAY } from './gpg.ts';
import { judgeWith, newVerifier } from './judge.ts';
import { digestOf } from './registry.ts';

/** Stands for the cluster. Each call of `ask` is a new replica, which reads the pages, judges, and writes. */
export function newStore(registry, pages = new Map()) {
  const ask = async (image, document, { tools, cache, ...options } = {}) => {
    const ledger = new Ledger(DAY);
    for (const [number, text] of pages) ledger.setStored(number, text);
    const verifier = newVerifier({ ...tools, cache: { ledger, staleMs: DAY, ...cache } });
    const finding = await judgeWith(registry)(image, document, {
      verifier,
      namespace: 'shop',
      willBePinned: true,
      ...options,
    });
    await verifier.receiptsRecorded();
    for (const number of ledger.dirtyPages()) pages.set(number, ledger.rewrite(number, pages.get(number) ?? '').text);
    return finding;
  };
  return { pages, ask };
}

/** A receipt of a realistic size. */
export const receipt = (namespace, index, more) => ({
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

/** Writes receipts to `pages` as one replica would, and returns its ledger. */
export function write(pages, receipts) {
  const ledger = new Ledger(DAY);
  for (const each of receipts) ledger.record(each);
  for (const number of ledger.dirtyPages()) {
    const { text, onWritten } = ledger.rewrite(number, pages.get(number) ?? '');
    pages.set(number, text);
    onWritten();
  }
  return ledger;
}

/** How many of the receipts a new replica finds in `pages`. */
export function countFound(pages, receipts) {
  const ledger = new Ledger(DAY);
  for (const [number, text] of pages) ledger.setStored(number, text);
  return receipts.filter((each) => ledger.find(slotOf(each))).length;
}
