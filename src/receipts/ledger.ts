// The ledger is one process's view of the receipts (saved records that an image was allowed). They are sharded into
// *pages*, one for each ConfigMap. The ledger holds those pages and the changes that are waiting to be written. To
// *void* a receipt is to invalidate it, by replacing it with a tombstone: a copy whose `validUntil` is 0. The ledger
// does no I/O, so it cannot fail a review. verify/old-allows.ts decides which receipts are written, used and voided.
import { LRUCache } from 'lru-cache';
import { toWallTime, wallNow } from '../concurrency/clock.ts';
import { contentId } from '../support/bytes.ts';
import {
  formatPage,
  isNewer,
  mergeInto,
  MOST_RECEIPTS_PER_PAGE,
  type Page,
  pageNumberOf,
  PAGES,
  parsePage,
} from './page.ts';
import { type Receipt, type ReceiptSubject, slotOf } from './receipt.ts';

/**
 * A live result that disproves earlier allows, such as a denial or a moved tag. It invalidates each receipt, in any
 * namespace, that is no newer than `seenAt` and that `voids` matches.
 */
export interface Contradiction {
  readonly policy: string;
  readonly repository: string;
  /** A key for deduplication: of contradictions with the same policy, repository and kind, only the latest is kept. */
  readonly kind: string;
  readonly seenAt: number;
  readonly voids: (receipt: Receipt) => boolean;
}

/**
 * The clock skew that is tolerated. A receipt dated further in the future is ignored, since it would outlast its TTL.
 */
const CLOCK_SKEW_MS = 60_000;
/** An unchanged receipt is rewritten only after this fraction of its TTL, to limit writes to the API server. */
const RENEWAL_SHARE = 1 / 24;
const MAX_CONTRADICTIONS = 4096;
/**
 * Without ConfigMaps to write to, changes are merged in batches of this size, since each merge reads a whole page
 * (shard).
 */
const BATCH = 128;

export class Ledger {
  /** How many receipts were dropped because their ConfigMap had no room for them. */
  refused = 0;
  /** Incremented whenever a receipt is invalidated or its tag moves, here or on another replica. */
  voidCount = 0;
  readonly isInMemory: boolean;
  readonly #termMs: number;
  readonly #stored = Array.from({ length: PAGES }, (): Page => new Map());
  /**
   * A hash of each ConfigMap's text, to skip parsing one that has not changed. That is common, because the Kubernetes
   * watch reports each of our own writes back to us.
   */
  readonly #textIds: string[] = [];
  readonly #pending = Array.from({ length: PAGES }, (): Page => new Map());
  /**
   * For each page (shard), its receipts by repository, which are searched whenever a tag is resolved. Pages are
   * replaced and never mutated, so an index cannot go stale.
   */
  readonly #indexes = new WeakMap<Page, ReadonlyMap<string, Receipt[]>>();
  /**
   * Recent denials and moved tags. They are kept for ten minutes, to invalidate older receipts that arrive late from
   * another replica.
   */
  readonly #contradictions = new LRUCache<string, Contradiction>({ max: MAX_CONTRADICTIONS, ttl: 600_000 });
  /** By `imageKey`: when a receipt of that image was last invalidated, in any namespace. */
  readonly #voidedAt = new LRUCache<string, number>({ max: MAX_CONTRADICTIONS });
  /** The wall-clock time at which the monotonic clock was zero. It decreases when the wall clock is set back. */
  #clockOrigin = toWallTime(0);

  /**
   * `termMs` is the receipts' TTL. With `in memory`, receipts are never written to ConfigMaps, and end with the
   * process.
   */
  constructor(termMs: number, place: 'in the cluster' | 'in memory' = 'in the cluster') {
    this.#termMs = termMs;
    this.isInMemory = place === 'in memory';
  }

  get size(): number {
    return this.#stored.reduce((sum, { size }) => sum + size, 0);
  }

  /**
   * Returns the receipt stored under the map key `slot`, unless it is invalidated or expired. It does not check that
   * the policy is still the one under which the receipt was written.
   */
  find(slot: string): Receipt | undefined {
    this.#followClock();
    const receipt = this.#latest(slot);
    return receipt && Date.now() < receipt.validUntil && this.#isInTerm(receipt) ? receipt : undefined;
  }

  /**
   * True if the receipt stored under the map key `slot` is dated after `seenAt`, and is either invalidated or for
   * another digest.
   */
  isSuperseded(slot: string, digest: string, seenAt: number): boolean {
    this.#followClock();
    const latest = this.#latest(slot);
    if (!latest || !this.#isInTerm(latest) || latest.seenAt <= seenAt) return false;
    return latest.digest !== digest || isVoid(latest);
  }

  /** True if a receipt for this digest was invalidated after `seenAt`, under any tag and in any namespace. */
  wasVoidedSince(image: ReceiptSubject, seenAt: number): boolean {
    this.#followClock();
    return this.#voidedAt.size > 0 && (this.#voidedAt.get(imageKey(image)) ?? 0) > seenAt;
  }

  /** Returns the receipts that a denial or a moved tag would invalidate, without invalidating them. */
  voidedBy(contradiction: Contradiction): Receipt[] {
    this.#followClock();
    const now = wallNow();
    // A receipt dated in the future also counts as older than the contradiction, since its writer's clock is ahead.
    const isEarlier = ({ seenAt }: Receipt): boolean => seenAt <= contradiction.seenAt || seenAt > now;
    return this.#receiptsOf(contradiction.repository).filter(
      (receipt) => isEarlier(receipt) && this.#isVoidedBy(receipt, contradiction),
    );
  }

  /** Kept only for programs written against release 0.2.0. It is here and not in compat/, because it is a method. */
  wouldVoid(contradiction: Contradiction): boolean {
    return this.voidedBy(contradiction).length > 0;
  }

  /** True if the receipt is new, differs from the older one that it would replace, or is due for renewal. */
  isWorthWriting(receipt: Omit<Receipt, 'basis' | 'members'>, hasBasis: (old: Receipt) => boolean): boolean {
    this.#followClock();
    const old = this.#latest(slotOf(receipt));
    if (!old || !this.#isInTerm(old)) return true;
    if (receipt.seenAt <= old.seenAt) return false;
    const contentOf = (each: typeof receipt): string =>
      [each.digest, each.validUntil, each.logins, each.sources].join();
    const isSame = contentOf(old) === contentOf(receipt) && hasBasis(old);
    return !isSame || receipt.seenAt > old.seenAt + this.#termMs * RENEWAL_SHARE;
  }

  record(receipt: Receipt): void {
    this.#followClock();
    this.#put(receipt);
    this.#voidLateArrivals([receipt]);
  }

  contradict(contradiction: Contradiction): void {
    const { policy, repository, kind, seenAt } = contradiction;
    for (const receipt of this.voidedBy(contradiction)) this.#void(receipt, seenAt);
    const key = `${policy} ${repository} ${kind}`;
    if (seenAt >= (this.#contradictions.peek(key)?.seenAt ?? 0)) this.#contradictions.set(key, contradiction);
  }

  /** Replaces one page (shard) of receipts with the text that its ConfigMap holds now. */
  setStored(number: number, text: string): void {
    this.#followClock();
    const textId = contentId(text);
    if (textId === this.#textIds[number]) return;
    const page = parsePage(text);
    for (const [slot, receipt] of page) {
      const old = this.#latest(slot);
      if (old && !isVoid(old) && isNewer(receipt, old) && (isVoid(receipt) || receipt.digest !== old.digest))
        this.#noteVoid(old, receipt.seenAt);
    }
    this.#stored[number] = page;
    this.#textIds[number] = textId;
    this.#voidLateArrivals(page.values());
  }

  /**
   * Returns the numbers of the pages (ConfigMaps) that have changes to write. Those that invalidate a receipt come
   * first.
   */
  dirtyPages(): number[] {
    const hasVoid = (page: Page): number => Number([...page.values()].some(isVoid));
    const dirty = [...this.#pending.entries()].filter(([, { size }]) => size > 0);
    return dirty.sort(([, a], [, b]) => hasVoid(b) - hasVoid(a) || b.size - a.size).map(([number]) => number);
  }

  /**
   * Merges the pending changes into a ConfigMap's current `text`, and returns the text to write. Call `onWritten` once
   * the write succeeds.
   */
  rewrite(number: number, text: string): { text: string; onWritten: () => void } {
    this.setStored(number, text);
    const { page, commit } = this.#merge(number);
    const newText = formatPage(page);
    const onWritten = (): void => {
      commit();
      this.#textIds[number] = contentId(newText);
    };
    return { text: newText, onWritten };
  }

  /**
   * Returns a copy of one page (shard) with the pending changes applied. `commit` puts that copy in the page's place.
   */
  #merge(number: number): { page: Page; commit: () => void } {
    const pending = this.#pending[number] as Page;
    const page = new Map([...(this.#stored[number] as Page)].filter(([, receipt]) => this.#isInTerm(receipt)));
    const changes = new Map(pending);
    const refused = mergeInto(
      page,
      [...changes.values()].filter((receipt) => this.#isInTerm(receipt)),
    );
    const commit = (): void => {
      this.refused += refused;
      this.#stored[number] = page;
      for (const [slot, receipt] of changes) if (pending.get(slot) === receipt) pending.delete(slot);
    };
    return { page, commit };
  }

  #put(receipt: Receipt): void {
    const slot = slotOf(receipt);
    const number = pageNumberOf(slot);
    const pending = this.#pending[number] as Page;
    if (this.isInMemory && pending.size >= BATCH) this.#merge(number).commit();
    const old = pending.get(slot);
    // An invalidated receipt is exempt from the size limit. Each replaces an existing receipt, so their number is
    // bounded anyway.
    if (!old && pending.size >= MOST_RECEIPTS_PER_PAGE && !isVoid(receipt)) this.refused++;
    else if (!old || !this.#isInTerm(old) || isNewer(receipt, old)) pending.set(slot, receipt);
  }

  #void(receipt: Receipt, seenAt: number): void {
    this.#noteVoid(receipt, seenAt);
    // The invalidated copy replaces the receipt only if it is at least as new, and the receipt may come from a replica
    // whose clock is ahead.
    const voidedAt = this.#isInTerm(receipt) ? Math.max(seenAt, receipt.seenAt) : seenAt;
    this.#put({ ...receipt, seenAt: voidedAt, validUntil: 0 });
  }

  #noteVoid(receipt: Receipt, seenAt: number): void {
    this.voidCount++;
    const key = imageKey(receipt);
    this.#voidedAt.set(key, Math.max(Math.min(seenAt, wallNow()), this.#voidedAt.get(key) ?? 0));
  }

  /** Invalidates receipts that have only just arrived, but date from before a recent denial or tag move. */
  #voidLateArrivals(receipts: Iterable<Receipt>): void {
    if (this.#contradictions.size === 0) return;
    const byRepository = Map.groupBy(receipts, ({ repository }) => repository);
    // Apply the earliest first, since the first match dates the invalidation. With a later date, the invalidated
    // receipt could be newer than the receipt for the tag's new image, which has the same map key, and would overwrite
    // it.
    const earliestFirst = [...this.#contradictions.values()]
      .filter(({ repository }) => byRepository.has(repository))
      .sort((a, b) => a.seenAt - b.seenAt);
    for (const contradiction of earliestFirst) {
      const { repository, seenAt } = contradiction;
      for (const receipt of byRepository.get(repository) ?? [])
        if (receipt.seenAt <= seenAt && this.#isVoidedBy(receipt, contradiction)) this.#void(receipt, seenAt);
    }
  }

  #isVoidedBy(receipt: Receipt, { policy, voids }: Contradiction): boolean {
    const isContradicted = receipt.policy === policy && !isVoid(receipt) && voids(receipt);
    return isContradicted && this.#latest(slotOf(receipt)) === receipt;
  }

  #isInTerm({ seenAt }: Receipt): boolean {
    const ageMs = Date.now() - seenAt;
    return ageMs > -CLOCK_SKEW_MS && ageMs < this.#termMs;
  }

  #receiptsOf(repository: string): Receipt[] {
    const receipts = this.#stored.flatMap((page) => this.#indexOf(page).get(repository) ?? []);
    for (const page of this.#pending)
      for (const receipt of page.values()) if (receipt.repository === repository) receipts.push(receipt);
    return receipts;
  }

  #indexOf(stored: Page): ReadonlyMap<string, Receipt[]> {
    const index = this.#indexes.get(stored) ?? Map.groupBy(stored.values(), ({ repository }) => repository);
    this.#indexes.set(stored, index);
    return index;
  }

  #latest(slot: string): Receipt | undefined {
    const number = pageNumberOf(slot);
    const pending = this.#pending[number]?.get(slot);
    const stored = this.#stored[number]?.get(slot);
    return pending && (!stored || !this.#isInTerm(stored) || isNewer(pending, stored)) ? pending : stored;
  }

  /**
   * Keeps receipts from living longer when the wall clock is set back, by moving their times back by the same amount.
   * Receipts carry wall-clock times because replicas share them. A receipt in a ConfigMap may come from a replica whose
   * clock did not change, so it is moved only if it is now dated in the future.
   */
  #followClock(): void {
    const origin = toWallTime(0);
    const setBackMs = this.#clockOrigin - origin;
    this.#clockOrigin = origin;
    if (setBackMs <= 1) return;
    this.#contradictions.clear();
    this.#voidedAt.clear();
    for (const [number, pending] of this.#pending.entries()) {
      const stored = [...(this.#stored[number] as Page)];
      const own = this.isInMemory ? stored : stored.filter(([, { seenAt }]) => seenAt > Date.now());
      const latest = [...new Map([...own, ...pending]).keys()].flatMap((slot) => this.#latest(slot) ?? []);
      for (const receipt of latest) pending.set(slotOf(receipt), { ...receipt, seenAt: receipt.seenAt - setBackMs });
      if (this.isInMemory) this.#stored[number] = new Map();
    }
  }
}

function imageKey({ policy, repository, digest }: ReceiptSubject): string {
  return `${policy} ${repository}@${digest}`;
}

function isVoid({ validUntil }: Receipt): boolean {
  return validUntil === 0;
}
