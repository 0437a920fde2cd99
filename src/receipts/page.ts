// Receipts are sharded over a fixed number of pages, each of which fits in a ConfigMap. One namespace may fill most of
// a page, but it can evict only its own receipts.
import { sha256 } from '../support/bytes.ts';
import { formatLines, parseLines, type Receipt, slotOf } from './receipt.ts';

export const PAGES = 16;
const PAGE_BYTES = 999_000;
/**
 * One namespace's quota in each ConfigMap. Over all the ConfigMaps, that is room for 20,000 images, each with a receipt
 * by tag and one by digest.
 */
const NAMESPACE_BYTES = 0.85 * PAGE_BYTES;
/** Each receipt is charged at least this many bytes, which bounds the number of receipts and so their memory. */
const MIN_RECEIPT_BYTES = 312;
export const MOST_RECEIPTS_PER_PAGE = Math.floor(PAGE_BYTES / MIN_RECEIPT_BYTES);

/** The receipts of one ConfigMap, by their map key (`slotOf`). */
export type Page = Map<string, Receipt>;

export function pageNumberOf(slot: string): number {
  return sha256(slot).readUInt8(0) % PAGES;
}

export function parsePage(text: string): Page {
  const receipts = parseLines(text);
  // If damaged text has two receipts for the same image, policy and namespace, the newer receipt wins.
  return new Map(receipts.sort((a, b) => a.seenAt - b.seenAt).map((receipt) => [slotOf(receipt), receipt]));
}

export function formatPage(page: Page): string {
  return [...page.values()].map(formatLines).join('');
}

/**
 * True if `receipt` should replace `than`, which is for the same image, policy and namespace. The later `seenAt` wins.
 * On a tie the earlier expiry wins, so an invalidated receipt (expiry 0) beats a valid one. If that ties too, a receipt
 * with `members` beats one without.
 */
export function isNewer(receipt: Receipt, than: Receipt | undefined): boolean {
  if (!than) return true;
  if (receipt.seenAt !== than.seenAt) return receipt.seenAt > than.seenAt;
  if (receipt.validUntil !== than.validUntil) return receipt.validUntil < than.validUntil;
  return receipt.members !== undefined && than.members === undefined;
}

/**
 * Adds `changes` to one ConfigMap's receipts, evicting the same namespace's oldest receipts to make room. Returns how
 * many still did not fit.
 */
export function mergeInto(page: Page, changes: Iterable<Receipt>): number {
  const usage = new Usage();
  for (const receipt of page.values()) usage.add(receipt, 1);
  const remove = (receipt: Receipt): void => {
    page.delete(slotOf(receipt));
    usage.add(receipt, -1);
  };
  const oldestFirst = Map.groupBy(
    [...page.values()].sort((a, b) => a.seenAt - b.seenAt),
    ({ namespace }) => namespace,
  );

  let refused = 0;
  for (const receipt of changes) {
    const old = page.get(slotOf(receipt));
    if (!isNewer(receipt, old)) continue;
    if (old) remove(old);
    const own = oldestFirst.get(receipt.namespace) ?? [];
    for (let oldest; !usage.hasRoomFor(receipt) && (oldest = own.shift());) {
      if (page.get(slotOf(oldest)) === oldest) remove(oldest);
    }
    if (usage.hasRoomFor(receipt)) {
      page.set(slotOf(receipt), receipt);
      usage.add(receipt, 1);
    } else refused++;
  }
  return refused;
}

class Usage {
  readonly #byNamespace = new Map<string, number>();
  #total = 0;

  add(receipt: Receipt, sign: 1 | -1): void {
    const bytes = sign * bytesOf(receipt);
    this.#total += bytes;
    this.#byNamespace.set(receipt.namespace, (this.#byNamespace.get(receipt.namespace) ?? 0) + bytes);
  }

  hasRoomFor(receipt: Receipt): boolean {
    const bytes = bytesOf(receipt);
    return (
      this.#total + bytes <= PAGE_BYTES && (this.#byNamespace.get(receipt.namespace) ?? 0) + bytes <= NAMESPACE_BYTES
    );
  }
}

function bytesOf(receipt: Receipt): number {
  return Math.max(MIN_RECEIPT_BYTES, Buffer.byteLength(formatLines(receipt)));
}
