// One process's view of the receipts: what the cluster holds, and what is waiting to be written. It does no I/O, and
// nothing in it can fail a review.
import { LRUCache } from 'lru-cache';
import { contentId } from '../support/bytes.ts';
import { formatPage, isNewer, mergeInto, type Page, pageNumberOf, PAGES, parsePage } from './page.ts';
import { type Receipt, slotOf } from './receipt.ts';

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
const MOST_PENDING_PER_PAGE = 2000;
const MOST_CONTRADICTIONS = 4096;

export class Ledger {
  /** How many receipts found no room. */
  refused = 0;
  readonly #termMs: number;
  readonly #stored = Array.from({ length: PAGES }, (): Page => new Map());
  /** Of the text behind each stored page. A writer is shown its own page again and again, and parsing it makes much garbage. */
  readonly #textIds: string[] = [];
  readonly #pending = Array.from({ length: PAGES }, (): Page => new Map());
  /** Each look-up of a tag asks about its repository. A stored page is replaced and never changed, so its index stays true. */
  readonly #indexes = new WeakMap<Page, ReadonlyMap<string, Receipt[]>>();
  /** Kept a while, since another replica's receipt may still be on its way. */
  readonly #contradictions = new LRUCache<string, Contradiction>({ max: MOST_CONTRADICTIONS, ttl: 600_000 });
  #unapplied: Contradiction[] = [];

  constructor(termMs: number) {
    this.#termMs = termMs;
  }

  get size(): number {
    return this.#stored.reduce((sum, { size }) => sum + size, 0);
  }

  /** The receipt in a slot, if it may stand in now. */
  find(slot: string): Receipt | undefined {
    this.#applyContradictions();
    const receipt = this.#latest(slot);
    const now = Date.now();
    return receipt && now < receipt.validUntil && this.#isInTerm(receipt) ? receipt : undefined;
  }

  /** Whether a registry has since told some replica otherwise than it said at `seenAt`: that this slot held `digest`. */
  isSuperseded(slot: string, digest: string, seenAt: number): boolean {
    this.#applyContradictions();
    const latest = this.#latest(slot);
    if (!latest || !this.#isInTerm(latest) || latest.seenAt <= seenAt) return false;
    return latest.digest !== digest || latest.validUntil === 0;
  }

  /** Whether this would void any receipt that is held now. */
  wouldVoid(contradiction: Contradiction): boolean {
    const isVoided = (receipt: Receipt): boolean => isVoidedBy(receipt, contradiction);
    if (this.#stored.some((page) => this.#byRepository(page).get(contradiction.repository)?.some(isVoided)))
      return true;
    for (const page of this.#pending) for (const receipt of page.values()) if (isVoided(receipt)) return true;
    return false;
  }

  /** Whether writing this would add anything. */
  isWorthWriting(receipt: Omit<Receipt, 'basis' | 'members'>, hasBasis: (old: Receipt) => boolean): boolean {
    const old = this.#latest(slotOf(receipt));
    if (!old || old.seenAt > Date.now() + CLOCK_SKEW_MS) return true;
    const isSame = old.digest === receipt.digest && old.validUntil === receipt.validUntil && hasBasis(old);
    return receipt.seenAt > old.seenAt + (isSame ? this.#termMs * RENEWAL_SHARE : 0);
  }

  record(receipt: Receipt): void {
    const slot = slotOf(receipt);
    const pending = this.#pendingOf(slot);
    if (pending.size >= MOST_PENDING_PER_PAGE && !pending.has(slot)) this.refused++;
    else if (isNewer(receipt, pending.get(slot))) pending.set(slot, receipt);
    this.#voidAmong([receipt], [...this.#contradictions.values()]);
  }

  contradict(contradiction: Contradiction): void {
    const { policy, repository, kind } = contradiction;
    this.#contradictions.set(`${policy} ${repository} ${kind}`, contradiction);
    // They are applied in batches, since each batch reads every receipt.
    if (this.#unapplied.push(contradiction) >= MOST_CONTRADICTIONS) this.#applyContradictions();
  }

  /** Takes a page as the cluster holds it now. */
  setStored(number: number, text: string): void {
    const textId = contentId(text);
    if (textId === this.#textIds[number]) return;
    const page = parsePage(text);
    [this.#stored[number], this.#textIds[number]] = [page, textId];
    this.#voidAmong(page.values(), [...this.#contradictions.values()]);
  }

  /** The numbers of the pages with something to write. Those that void a receipt come first. */
  dirtyPages(): number[] {
    this.#applyContradictions();
    const hasVoid = (page: Page): number => Number([...page.values()].some(({ validUntil }) => validUntil === 0));
    const dirty = [...this.#pending.entries()].filter(([, { size }]) => size > 0);
    return dirty.sort(([, a], [, b]) => hasVoid(b) - hasVoid(a) || b.size - a.size).map(([number]) => number);
  }

  /** The text that a page should have, given what it has. Call `onWritten` once the cluster has taken it. */
  rewrite(number: number, text: string): { text: string; onWritten: () => void } {
    this.setStored(number, text);
    const [pending = new Map<string, Receipt>(), stored = []] = [this.#pending[number], this.#stored[number]];
    const page = new Map([...stored].filter(([, receipt]) => this.#isInTerm(receipt)));
    const changes = new Map(pending);
    const refused = mergeInto(
      page,
      [...changes.values()].filter((receipt) => this.#isInTerm(receipt)),
    );
    const newText = formatPage(page);
    const onWritten = (): void => {
      this.refused += refused;
      [this.#stored[number], this.#textIds[number]] = [page, contentId(newText)];
      for (const [slot, receipt] of changes) if (pending.get(slot) === receipt) pending.delete(slot);
    };
    return { text: newText, onWritten };
  }

  #isInTerm({ seenAt }: Receipt): boolean {
    const ageMs = Date.now() - seenAt;
    return ageMs > -CLOCK_SKEW_MS && ageMs < this.#termMs;
  }

  #byRepository(stored: Page): ReadonlyMap<string, Receipt[]> {
    const index = this.#indexes.get(stored) ?? Map.groupBy(stored.values(), ({ repository }) => repository);
    this.#indexes.set(stored, index);
    return index;
  }

  #pendingOf(slot: string): Page {
    return this.#pending[pageNumberOf(slot)] as Page;
  }

  #latest(slot: string): Receipt | undefined {
    const number = pageNumberOf(slot);
    const [pending, stored] = [this.#pending[number]?.get(slot), this.#stored[number]?.get(slot)];
    return pending && (!stored || !this.#isInTerm(stored) || isNewer(pending, stored)) ? pending : stored;
  }

  #applyContradictions(): void {
    const contradictions = this.#unapplied;
    if (contradictions.length === 0) return;
    this.#unapplied = [];
    this.#voidAmong(
      [...this.#stored, ...this.#pending].flatMap((page) => [...page.values()]),
      contradictions,
    );
  }

  #voidAmong(receipts: Iterable<Receipt>, contradictions: readonly Contradiction[]): void {
    if (contradictions.length === 0) return;
    const byRepository = Map.groupBy(contradictions, ({ repository }) => repository);
    for (const receipt of receipts) {
      const found = byRepository.get(receipt.repository)?.filter((each) => isVoidedBy(receipt, each)) ?? [];
      if (found.length === 0 || this.#latest(slotOf(receipt)) !== receipt) continue;
      // The earliest, or it could outrank the receipt of the image that the tag has moved to.
      const seenAt = Math.min(...found.map((each) => each.seenAt));
      const [slot, voided] = [slotOf(receipt), { ...receipt, seenAt, validUntil: 0 }];
      if (isNewer(voided, this.#pendingOf(slot).get(slot))) this.#pendingOf(slot).set(slot, voided);
    }
  }
}

function isVoidedBy(receipt: Receipt, { policy, repository, seenAt, voids }: Contradiction): boolean {
  const isAboutIt = repository === receipt.repository && policy === receipt.policy;
  return isAboutIt && receipt.validUntil > 0 && receipt.seenAt <= seenAt && voids(receipt);
}
