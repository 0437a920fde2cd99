// One process's view of the receipts: what the cluster holds, and what is waiting to be written. It does no I/O, and
// nothing in it can fail a review. It only stores: verify/old-allows.ts decides what is written, used and voided.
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

/** What a registry has shown to be untrue. It voids the receipts that are about it and no newer, in any namespace. */
export interface Contradiction {
  readonly policy: string;
  readonly repository: string;
  /** Only the latest of each kind is kept. */
  readonly kind: string;
  readonly seenAt: number;
  readonly voids: (receipt: Receipt) => boolean;
}

/** A receipt from a clock that is further ahead than this would outlast its term. */
const CLOCK_SKEW_MS = 60_000;
/** A receipt is written again once it is this much of its term out of date. */
const RENEWAL_SHARE = 1 / 24;
const MOST_CONTRADICTIONS = 4096;
/** In memory, changes are merged into their page in batches of this size, since each merge reads the whole page. */
const BATCH = 128;

export class Ledger {
  /** How many receipts found no room. */
  refused = 0;
  /** Grows whenever a receipt is voided or its tag moves, here or on another replica. */
  voidCount = 0;
  readonly isInMemory: boolean;
  readonly #termMs: number;
  readonly #stored = Array.from({ length: PAGES }, (): Page => new Map());
  /** Of the text behind each stored page. A writer is shown its own page again and again, and parsing it makes much garbage. */
  readonly #textIds: string[] = [];
  readonly #pending = Array.from({ length: PAGES }, (): Page => new Map());
  /** Each look-up of a tag asks about its repository. A stored page is replaced and never changed, so its index stays true. */
  readonly #indexes = new WeakMap<Page, ReadonlyMap<string, Receipt[]>>();
  /** Kept a while, since another replica's receipt may still be on its way. */
  readonly #contradictions = new LRUCache<string, Contradiction>({ max: MOST_CONTRADICTIONS, ttl: 600_000 });
  /** By `imageKey`: when a receipt of that image was last voided, in any namespace. */
  readonly #voidedAt = new LRUCache<string, number>({ max: MOST_CONTRADICTIONS });
  /** It falls when the wall clock is set back. */
  #clockOrigin = toWallTime(0);

  /** A ledger `in memory` has no writer, and keeps its pages within their size by itself. */
  constructor(termMs: number, place: 'in the cluster' | 'in memory' = 'in the cluster') {
    this.#termMs = termMs;
    this.isInMemory = place === 'in memory';
  }

  get size(): number {
    return this.#stored.reduce((sum, { size }) => sum + size, 0);
  }

  /** The receipt in a slot, unless it is void or has run out. */
  find(slot: string): Receipt | undefined {
    this.#followClock();
    const receipt = this.#latest(slot);
    return receipt && Date.now() < receipt.validUntil && this.#isInTerm(receipt) ? receipt : undefined;
  }

  /** True if the slot has a receipt from after `seenAt` that is void, or names another digest. */
  isSuperseded(slot: string, digest: string, seenAt: number): boolean {
    this.#followClock();
    const latest = this.#latest(slot);
    if (!latest || !this.#isInTerm(latest) || latest.seenAt <= seenAt) return false;
    return latest.digest !== digest || isVoid(latest);
  }

  /** True if some receipt of this image was voided after `seenAt`, under any spelling and in any namespace. */
  wasVoidedSince(image: ReceiptSubject, seenAt: number): boolean {
    this.#followClock();
    return this.#voidedAt.size > 0 && (this.#voidedAt.get(imageKey(image)) ?? 0) > seenAt;
  }

  /** The receipts that are held now, and that this would void. */
  voidedBy(contradiction: Contradiction): Receipt[] {
    this.#followClock();
    const now = wallNow();
    // A receipt from the future was not earned after the contradiction: its writer's clock is ahead.
    const isEarlier = ({ seenAt }: Receipt): boolean => seenAt <= contradiction.seenAt || seenAt > now;
    return this.#receiptsOf(contradiction.repository).filter(
      (receipt) => isEarlier(receipt) && this.#isVoidedBy(receipt, contradiction),
    );
  }

  wouldVoid(contradiction: Contradiction): boolean {
    return this.voidedBy(contradiction).length > 0;
  }

  /** Whether writing this would add anything. */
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

  /** Takes a page as the cluster holds it now. */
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

  /** The numbers of the pages with something to write. Those that void a receipt come first. */
  dirtyPages(): number[] {
    const hasVoid = (page: Page): number => Number([...page.values()].some(isVoid));
    const dirty = [...this.#pending.entries()].filter(([, { size }]) => size > 0);
    return dirty.sort(([, a], [, b]) => hasVoid(b) - hasVoid(a) || b.size - a.size).map(([number]) => number);
  }

  /** The text that a page should have, given what it has. Call `onWritten` once the cluster has taken it. */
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

  /** The stored page with the pending changes. `commit` makes it the stored one. */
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
    // A void always finds room. It replaces a stored receipt, so there cannot be too many.
    if (!old && pending.size >= MOST_RECEIPTS_PER_PAGE && !isVoid(receipt)) this.refused++;
    else if (!old || !this.#isInTerm(old) || isNewer(receipt, old)) pending.set(slot, receipt);
  }

  #void(receipt: Receipt, seenAt: number): void {
    this.#noteVoid(receipt, seenAt);
    // It must outrank the receipt, even one from a clock that is ahead.
    const voidedAt = this.#isInTerm(receipt) ? Math.max(seenAt, receipt.seenAt) : seenAt;
    this.#put({ ...receipt, seenAt: voidedAt, validUntil: 0 });
  }

  #noteVoid(receipt: Receipt, seenAt: number): void {
    this.voidCount++;
    const key = imageKey(receipt);
    this.#voidedAt.set(key, Math.max(Math.min(seenAt, wallNow()), this.#voidedAt.get(key) ?? 0));
  }

  /** Applies the recent contradictions to receipts that were earned before them, and have come only now. */
  #voidLateArrivals(receipts: Iterable<Receipt>): void {
    if (this.#contradictions.size === 0) return;
    const byRepository = Map.groupBy(receipts, ({ repository }) => repository);
    // The earliest goes first, or the void could outrank the receipt of the image that a tag has moved to.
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
    const isAboutIt = receipt.policy === policy && !isVoid(receipt) && voids(receipt);
    return isAboutIt && this.#latest(slotOf(receipt)) === receipt;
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
   * Receipts carry wall-clock times, since replicas share them. When this clock is set back, those that it stamped move back
   * with it and so keep their age. Of the cluster's, only one that now lies in the future can be told to be ours.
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
