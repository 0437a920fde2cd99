// Everything that one namespace could use up is a budget: memory, threads, connections, DNS lookups and the main thread.
// Work takes its amount before it starts and gives it back when it ends, and no namespace gets all of a budget.
import { LRUCache } from 'lru-cache';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { getOrCreate } from '../support/maps.ts';
import type { Job } from './job.ts';
import type { TimeAccounts } from './time-accounts.ts';

export interface BudgetOptions {
  readonly total: number;
  /** The most that one owner may hold. */
  readonly share: number;
  /** An owner may hold this much even if the others have used up `total`, so that small work always goes on. */
  readonly guaranteed?: number;
  /**
   * If set, whoever has used the least time goes first, and the owners who have overspent get only one `share` between
   * them. Otherwise the owners take turns.
   */
  readonly time?: TimeAccounts;
  /** The most that may wait of one owner's work. */
  readonly maxWaiting?: number;
  /** Creates the error for work past `maxWaiting`. */
  readonly overflow?: () => Error;
}

export type GiveBack = () => void;

interface Waiter extends PromiseWithResolvers<GiveBack> {
  readonly job: Job;
  readonly amount: number;
}

interface Account {
  readonly owner: string;
  held: number;
  readonly waiting: Set<Waiter>;
}

/**
 * This many accounts stay open when they are empty. V8 gives a small Map a new table, in the old generation, whenever it
 * shrinks. Closing an account after each review would cause a full collection every second, and double the p99.
 */
const KEPT_ACCOUNTS = 64;

/** How many pieces of each owner's work wait, in all budgets together. */
const waitingByOwner = new Map<string, number>();
const recentlyRefused = new LRUCache<string, true>({ max: 4096, ttl: 1000 });

/** True if some of this owner's work waits for a budget, or was just refused by one. */
export function isHeldUp(owner: string): boolean {
  return waitingByOwner.has(owner) || wasJustRefused(owner);
}

export function wasJustRefused(owner: string): boolean {
  return recentlyRefused.has(owner);
}

export function noteRefusal(owner: string): void {
  recentlyRefused.set(owner, true);
}

export class Budget {
  readonly #options: BudgetOptions;
  readonly #accounts = new Map<string, Account>();
  /** The accounts that have work waiting, in the order of their turns. */
  readonly #queue = new Set<Account>();
  #held = 0;

  constructor(options: BudgetOptions) {
    this.#options = options;
  }

  get isIdle(): boolean {
    return this.#held === 0 && this.#queue.size === 0;
  }

  heldBy(owner: string): number {
    return this.#accounts.get(owner)?.held ?? 0;
  }

  hasWaitersBesides(owner: string): boolean {
    return this.#queue.values().some((account) => account.owner !== owner);
  }

  /** Takes `amount` if there is room for it now. */
  tryTake(owner: string, amount: number): GiveBack | undefined {
    // An account that holds nothing may be closed, so nothing must be left to give back to it.
    if (amount === 0) return () => undefined;
    const account = this.#accountOf(owner);
    if (this.#hasRoom(account, amount)) return this.#grant(account, amount);
    this.#closeIfEmpty(account);
    return undefined;
  }

  /**
   * Takes `amount`, or the whole share if that is less, as soon as there is room. Rejects if too much of the owner's work
   * waits already, or if the job is abandoned first.
   */
  async take(job: Job, wanted = 1): Promise<GiveBack> {
    const { share, maxWaiting = LIMITS.queuedTasks, overflow } = this.#options;
    const amount = Math.min(wanted, share);
    const taken = this.tryTake(job.owner, amount);
    if (taken) return taken;

    const account = this.#accountOf(job.owner);
    if (account.waiting.size >= maxWaiting) {
      noteRefusal(job.owner);
      throw overflow?.() ?? new PastLimitError('queuedTasks', "this namespace's waiting work");
    }
    const waiter = { job, amount, ...Promise.withResolvers<GiveBack>() };
    account.waiting.add(waiter);
    this.#queue.add(account);
    countWaiting(job.owner, 1);
    this.#dropAbandoned(account);
    return waiter.promise;
  }

  async run<T>(job: Job, amount: number, work: () => Promise<T>): Promise<T> {
    const giveBack = this.tryTake(job.owner, amount) ?? (await this.take(job, amount));
    try {
      return await work();
    } finally {
      giveBack();
    }
  }

  #accountOf(owner: string): Account {
    return getOrCreate(this.#accounts, owner, () => ({ owner, held: 0, waiting: new Set() }));
  }

  #hasRoom({ owner, held }: Account, amount: number): boolean {
    const { total, share, guaranteed = 0, time } = this.#options;
    if (held + amount <= guaranteed) return true;
    if (held + amount > share || this.#held + amount > total) return false;
    if (!time?.isOverspent(owner)) return true;
    const overspent = this.#accounts.values().filter((each) => each.held > 0 && time.isOverspent(each.owner));
    return overspent.reduce((sum, each) => sum + each.held, amount) <= share;
  }

  #grant(account: Account, amount: number): GiveBack {
    account.held += amount;
    this.#held += amount;
    return () => {
      account.held -= amount;
      this.#held -= amount;
      this.#closeIfEmpty(account);
      let hasStarted = this.#queue.size > 0;
      while (hasStarted) hasStarted = this.#startNext();
    };
  }

  /** Starts the waiting work whose turn it is, and returns false if none has room. */
  #startNext(): boolean {
    const { total, guaranteed } = this.#options;
    if (this.#held >= total && guaranteed === undefined) return false;
    for (const account of this.#inOrder()) {
      this.#dropAbandoned(account);
      const waiter = nextOf(account);
      if (!waiter || !this.#hasRoom(account, waiter.amount)) continue;
      waiter.resolve(this.#grant(account, waiter.amount));
      this.#remove(account, waiter);
      // A Set keeps the order of insertion, so this sends the account to the back.
      if (this.#queue.delete(account)) this.#queue.add(account);
      return true;
    }
    return false;
  }

  /** Most owners have used no time, and thousands may be waiting, so only the others are sorted. */
  *#inOrder(): Generator<Account> {
    const spenders: [Account, number][] = [];
    for (const account of this.#queue) {
      const spentMs = this.#options.time?.spentMs(account.owner) ?? 0;
      if (spentMs === 0) yield account;
      else spenders.push([account, spentMs]);
    }
    yield* spenders.sort(([, a], [, b]) => a - b).map(([account]) => account);
  }

  /** Work is abandoned in about the order in which it came, so only the front of the line is looked at. */
  #dropAbandoned(account: Account): void {
    const now = performance.now();
    for (const waiter of account.waiting) {
      if (!waiter.job.isAbandoned(now)) return;
      this.#remove(account, waiter);
      noteRefusal(account.owner);
      waiter.reject(new PastLimitError('abandonedSeconds', 'work that no review waits for'));
    }
  }

  #remove(account: Account, waiter: Waiter): void {
    account.waiting.delete(waiter);
    countWaiting(account.owner, -1);
    if (account.waiting.size === 0) this.#queue.delete(account);
    this.#closeIfEmpty(account);
  }

  #closeIfEmpty({ owner, held, waiting }: Account): void {
    if (held === 0 && waiting.size === 0 && this.#accounts.size > KEPT_ACCOUNTS) this.#accounts.delete(owner);
  }
}

/** Work that a review waits for goes before work that only fills a cache. */
function nextOf({ waiting }: Account): Waiter | undefined {
  const now = performance.now();
  for (const waiter of waiting) if (waiter.job.isAwaited(now)) return waiter;
  return waiting.values().next().value;
}

function countWaiting(owner: string, change: number): void {
  const count = (waitingByOwner.get(owner) ?? 0) + change;
  if (count === 0) waitingByOwner.delete(owner);
  else waitingByOwner.set(owner, count);
}
