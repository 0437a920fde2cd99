import { LRUCache } from 'lru-cache';
import { isHeldUp, wasJustRefused } from './budget.ts';
import { monotonicNow, toMonotonicTime, toWallTime } from './clock.ts';
import type { Job } from './job.ts';
import { within } from './timing.ts';

export interface Lifetime {
  /** The TTL: how long the value is served without being reloaded. */
  readonly freshMs: number;
  /** How long after the TTL the stale value may be served as a fallback, if reloading fails or is slow. */
  readonly staleMs?: number;
  /** A Unix time after which the value is never served, fresh or stale. */
  readonly notAfter?: number;
}

export interface LoadingCacheOptions<V> {
  readonly maxBytes: number;
  readonly sizeOf: (value: V) => number;
  readonly lifetime: (value: V, loadMs: number) => Lifetime;
  /** Reload in the background on a cache hit in the last third of the TTL, so that busy keys never wait. */
  readonly refreshAhead?: boolean;
  /** Returns true to keep the cached value after this load error. By default, any error evicts it. */
  readonly keepsStale?: (error: unknown) => boolean;
}

export interface CacheStats {
  readonly hit: number;
  readonly miss: number;
  readonly stale: number;
  readonly bytes: number;
}

export interface Dated<V> {
  readonly value: V;
  /** The Unix time at which the value's load began. */
  readonly loadedAt: number;
}

type Loader<V> = (startedAt: number) => Promise<V>;

/** A cached value. All times are on the monotonic clock. */
interface Entry<V> {
  readonly value: V;
  readonly loadedAt: number;
  wasServedStale?: true;
  refreshAt: number;
  readonly freshUntil: number;
  readonly keepUntil: number;
}

interface Load<V> {
  readonly result: Promise<V>;
  readonly startedAt: number;
  readonly job: Job | undefined;
  /** True once a load of the same key that began later has finished. */
  isOvertaken?: true;
}

export interface GetOptions {
  readonly staleAfterMs?: number;
  /** The job that asks, if loading takes from a namespace's share of some budget. */
  readonly job?: Job | undefined;
}

const ENTRY_OVERHEAD_BYTES = 160;
const REFRESH_RETRY_MS = 1000;
const DROPS_PER_LOAD = 64;
/** How often a job that waits for another namespace's load checks whether that namespace is held up. */
const HOLD_UP_CHECK_MS = 250;

/**
 * A cache bounded in bytes that runs one load per key at a time. A failed load rejects every call that awaits it, and
 * is not cached.
 *
 * A load runs on the budgets of the namespace that began it. If that namespace has used up its share, another namespace
 * that needs the same key loads it again for itself, or else the first could stall it just by asking first.
 */
export class LoadingCache<V> {
  readonly #options: LoadingCacheOptions<V>;
  readonly #entries: LRUCache<string, Entry<V>>;
  readonly #loads = new Map<string, Load<V>[]>();
  readonly #counts = { hit: 0, miss: 0, stale: 0 };

  constructor(options: LoadingCacheOptions<V>) {
    this.#options = options;
    this.#entries = new LRUCache({
      maxSize: options.maxBytes,
      sizeCalculation: (entry, key) => ENTRY_OVERHEAD_BYTES + key.length + options.sizeOf(entry.value),
    });
  }

  get stats(): CacheStats {
    return { ...this.#counts, bytes: this.#entries.calculatedSize };
  }

  /**
   * Returns the cached value if it is fresh, and otherwise loads it. A stale value is returned only if `staleAfterMs`
   * is set, and the load either runs for that long or fails with an error that `keepsStale` accepts.
   */
  async get(key: string, load: () => Promise<V>, { staleAfterMs, job }: GetOptions = {}): Promise<V> {
    const entry = this.#entries.get(key);
    // Do not pass the start time to `load`, which may have an optional parameter that means something else.
    const loadUndated = (): Promise<V> => load();
    if (entry && this.#isHit(key, entry, loadUndated, job)) return entry.value;
    this.#counts.miss++;
    const running = this.#load(key, loadUndated, job);
    if (entry && staleAfterMs !== undefined) return this.#orStale(key, running, staleAfterMs);
    return (await isWorthAwaiting(running, job)) ? running.result : this.#start(key, loadUndated, job).result;
  }

  /**
   * Returns a fresh value and the Unix time at which its load began, even if the cache does not keep the value. `load`
   * is passed that same time, so that it can date its own records to the same millisecond.
   */
  async getDated(key: string, load: Loader<V>, job?: Job): Promise<Dated<V>> {
    const entry = this.#entries.get(key);
    if (entry && this.#isHit(key, entry, load, job))
      return { value: entry.value, loadedAt: toWallTime(entry.loadedAt) };
    this.#counts.miss++;
    const running = this.#load(key, load, job);
    const { result, startedAt } = (await isWorthAwaiting(running, job)) ? running : this.#start(key, load, job);
    return { value: await result, loadedAt: toWallTime(startedAt) };
  }

  /** Returns the cached value, fresh or stale, without loading. */
  peek(key: string): V | undefined {
    const entry = this.#entries.peek(key);
    return entry && monotonicNow() < entry.keepUntil ? entry.value : undefined;
  }

  /**
   * For a value that `get` has just returned: when its load began, and whether it has been served as a stale fallback.
   * Returns undefined if that value is not the cached one.
   */
  ageOf(key: string, value: V): { loadedAt: number; isStale: boolean } | undefined {
    const entry = this.#entries.peek(key);
    if (entry?.value !== value) return undefined;
    return { loadedAt: toWallTime(entry.loadedAt), isStale: entry.wasServedStale === true };
  }

  /**
   * Returns the Unix time until which `get` returns the cached value with no reload, or 0 if it is absent. While it is
   * being reloaded, that is `whileLoadingMs` from now at the most.
   */
  steadyUntil(key: string, whileLoadingMs = 0): number {
    const entry = this.#entries.peek(key);
    const isLoading = this.#loads.has(key);
    if (!entry || (isLoading && whileLoadingMs === 0)) return 0;
    return toWallTime(Math.min(isLoading ? monotonicNow() + whileLoadingMs : entry.refreshAt, entry.freshUntil));
  }

  /** How long the load of this key has been running, or 0 if none is. */
  loadingForMs(key: string): number {
    const running = this.#loads.get(key)?.[0];
    return running ? monotonicNow() - running.startedAt : 0;
  }

  delete(key: string): void {
    this.#entries.delete(key);
  }

  /** True if the entry is fresh. If so, also counts a cache hit and starts a background refresh if one is due. */
  #isHit(key: string, entry: Entry<V>, load: Loader<V>, job: Job | undefined): boolean {
    const now = monotonicNow();
    if (now >= entry.freshUntil) return false;
    this.#counts.hit++;
    if (now >= entry.refreshAt) {
      entry.refreshAt = Math.floor(now + REFRESH_RETRY_MS);
      this.#load(key, load, job);
    }
    return true;
  }

  /** Returns a running load of this key, the job's namespace's own if there is one, or else starts one. */
  #load(key: string, load: Loader<V>, job: Job | undefined): Load<V> {
    const running = this.#loads.get(key);
    const latest = running?.some((each) => each.job?.owner === job?.owner) ? undefined : running?.at(-1);
    return latest ?? this.#start(key, load, job);
  }

  /** Starts a load, unless the job's namespace has one of this key running. */
  #start(key: string, load: Loader<V>, job: Job | undefined): Load<V> {
    const own = this.#loads.get(key)?.find((each) => each.job?.owner === job?.owner);
    if (own) {
      if (job) own.job?.joinedBy(job);
      return own;
    }
    const startedAt = monotonicNow();
    const result = load(toWallTime(startedAt)).then((value) =>
      started.isOvertaken ? value : this.#cacheValue(key, value, startedAt),
    );
    const started: Load<V> = { startedAt, result, job };
    this.#loads.set(key, [...(this.#loads.get(key) ?? []), started]);
    result.then(
      () => this.#finish(key, started, true),
      (error: unknown) => {
        const evicts = !this.#options.keepsStale?.(error);
        if (evicts) this.#entries.delete(key);
        this.#finish(key, started, evicts);
      },
    );
    return started;
  }

  /** `overtakes` is true if the load has settled what is cached, which an older load must then leave as it is. */
  #finish(key: string, finished: Load<V>, overtakes: boolean): void {
    const others = (this.#loads.get(key) ?? []).filter((each) => each !== finished);
    for (const other of others) if (overtakes && other.startedAt <= finished.startedAt) other.isOvertaken = true;
    if (others.length === 0) this.#loads.delete(key);
    else this.#loads.set(key, others);
  }

  #cacheValue(key: string, value: V, startedAt: number): V {
    const now = monotonicNow();
    const { freshMs, staleMs = 0, notAfter = Infinity } = this.#options.lifetime(value, now - startedAt);
    const latest = toMonotonicTime(notAfter);
    // V8 keeps a whole number inside its object, and any other in a box of its own.
    const after = (ms: number): number => Math.floor(Math.min(now + ms, latest));
    const freshUntil = after(freshMs);
    const refreshAt = this.#options.refreshAhead ? Math.floor(now + (freshMs * 2) / 3) : freshUntil;
    const keepUntil = after(freshMs + staleMs);
    this.#dropExpired(now);
    if (keepUntil <= now) this.#entries.delete(key);
    else this.#entries.set(key, { value, loadedAt: startedAt, refreshAt, freshUntil, keepUntil });
    return value;
  }

  /** Without this, a cache with a short TTL would fill up to its limit with entries that can never be served. */
  #dropExpired(now: number): void {
    for (let count = 0; count < DROPS_PER_LOAD; count++) {
      const [oldest] = this.#entries.rvalues();
      if (!oldest || now < oldest.keepUntil) return;
      this.#entries.pop();
    }
  }

  #orStale(key: string, { result, startedAt }: Load<V>, staleAfterMs: number): Promise<V> {
    const staleOrResult = (): V | Promise<V> => {
      const entry = this.#entries.peek(key);
      if (!entry || monotonicNow() >= entry.keepUntil) return result;
      this.#counts.stale++;
      entry.wasServedStale = true;
      return entry.value;
    };
    // If the load failed and `keepsStale` returned false, the cached value is already evicted, so `staleOrResult`
    // rethrows the error.
    return within(result, startedAt + staleAfterMs - monotonicNow(), staleOrResult).catch(staleOrResult);
  }
}

/**
 * If the load is another namespace's, waits for its end. Returns false as soon as that namespace turns out to be held up
 * by a budget.
 */
async function isWorthAwaiting<V>({ result, job: theirs }: Load<V>, job: Job | undefined): Promise<boolean> {
  if (!job || !theirs || theirs.owner === job.owner) return true;
  const ended = result.then(
    () => true,
    () => !wasJustRefused(theirs.owner),
  );
  for (;;) {
    const isWorthIt = await within<boolean | undefined>(ended, HOLD_UP_CHECK_MS, () => undefined);
    if (isWorthIt !== undefined) return isWorthIt;
    if (isHeldUp(theirs.owner)) return false;
  }
}
