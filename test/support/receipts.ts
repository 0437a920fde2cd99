import { Ledger } from '../../src/receipts/ledger.ts';
import { DAY } from './gpg.ts';
import { judgeWith, newVerifier } from './judge.ts';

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
