import { LRUCache } from 'lru-cache';
import { monotonicNow, toMonotonicTime, toWallTime } from './clock.ts';
import { within } from './timing.ts';

export interface Lifetime {
  /** How long the value is served without asking again. */
  readonly freshMs: number;
  /** How much longer it may stand in while its source is down. */
  readonly staleMs?: number;
  /** A Unix time past which it is never served. */
  readonly notAfter?: number;
}

export interface LoadingCacheOptions<V> {
  readonly maxBytes: number;
  readonly sizeOf: (value: V) => number;
  readonly lifetime: (value: V, loadMs: number) => Lifetime;
  /** Reload a value that is used in the last third of its life, so that busy keys never wait. */
  readonly refreshAhead?: boolean;
  /** Whether the value that is held survives this failure of a load. By default none does. */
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

/** Its times are on the monotonic clock. */
interface Entry<V> {
  readonly value: V;
  readonly loadedAt: number;
  hasStoodIn?: true;
  refreshAt: number;
  readonly freshUntil: number;
  readonly keepUntil: number;
}

interface Load<V> {
  readonly result: Promise<V>;
  readonly startedAt: number;
}

const ENTRY_OVERHEAD_BYTES = 160;
const REFRESH_RETRY_MS = 1000;

/** A cache bounded in bytes that runs one load per key at a time. Failures are shared with waiters and never kept. */
export class LoadingCache<V> {
  readonly #options: LoadingCacheOptions<V>;
  readonly #entries: LRUCache<string, Entry<V>>;
  readonly #loads = new Map<string, Load<V>>();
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

  /** Only with `staleAfterMs` does a stale value stand in: when the load fails in a way that keeps it, or runs that long. */
  async get(key: string, load: () => Promise<V>, { staleAfterMs }: { staleAfterMs?: number } = {}): Promise<V> {
    const entry = this.#entries.get(key);
    // Its callers expect no argument, and may pass a function that has an optional one.
    const loadUndated = (): Promise<V> => load();
    if (entry && this.#isHit(key, entry, loadUndated)) return entry.value;
    this.#counts.miss++;
    const running = this.#load(key, loadUndated);
    return entry && staleAfterMs !== undefined ? this.#orStale(key, running, staleAfterMs) : running.result;
  }

  /**
   * Gives a fresh value and the Unix time at which its load began, even if the cache does not keep it. `load` is told the
   * same time, so that whatever the two of them date by it agrees to the millisecond.
   */
  async getDated(key: string, load: Loader<V>): Promise<Dated<V>> {
    const entry = this.#entries.get(key);
    if (entry && this.#isHit(key, entry, load)) return { value: entry.value, loadedAt: toWallTime(entry.loadedAt) };
    this.#counts.miss++;
    const { result, startedAt } = this.#load(key, load);
    return { value: await result, loadedAt: toWallTime(startedAt) };
  }

  /** The held value, fresh or stale, with no load. */
  peek(key: string): V | undefined {
    const entry = this.#entries.peek(key);
    return entry && monotonicNow() < entry.keepUntil ? entry.value : undefined;
  }

  /** Of a value that `get` has just given: when its load began, and whether it stood in for a load that failed or is slow. */
  ageOf(key: string, value: V): { loadedAt: number; isStale: boolean } | undefined {
    const entry = this.#entries.peek(key);
    if (entry?.value !== value) return undefined;
    return { loadedAt: toWallTime(entry.loadedAt), isStale: entry.hasStoodIn === true };
  }

  /** Until when `get` is sure to give the held value and start no load. */
  steadyUntil(key: string): number {
    const entry = this.#entries.peek(key);
    return entry && !this.#loads.has(key) ? toWallTime(Math.min(entry.refreshAt, entry.freshUntil)) : 0;
  }

  /** How long the load of this key has been running, or 0 if none is. */
  loadingForMs(key: string): number {
    const running = this.#loads.get(key);
    return running ? monotonicNow() - running.startedAt : 0;
  }

  delete(key: string): void {
    this.#entries.delete(key);
  }

  /** True if the entry is fresh. That counts as a hit, and starts a refresh if one is due. */
  #isHit(key: string, entry: Entry<V>, load: Loader<V>): boolean {
    const now = monotonicNow();
    if (now >= entry.freshUntil) return false;
    this.#counts.hit++;
    if (now >= entry.refreshAt) {
      entry.refreshAt = now + REFRESH_RETRY_MS;
      this.#load(key, load);
    }
    return true;
  }

  #load(key: string, load: Loader<V>): Load<V> {
    const running = this.#loads.get(key);
    if (running) return running;
    const startedAt = monotonicNow();
    const result = load(toWallTime(startedAt)).then((value) => this.#store(key, value, startedAt));
    const started = { startedAt, result };
    this.#loads.set(key, started);
    started.result.then(
      () => this.#loads.delete(key),
      (error: unknown) => {
        this.#loads.delete(key);
        if (!this.#options.keepsStale?.(error)) this.#entries.delete(key);
      },
    );
    return started;
  }

  #store(key: string, value: V, startedAt: number): V {
    const now = monotonicNow();
    const { freshMs, staleMs = 0, notAfter = Infinity } = this.#options.lifetime(value, now - startedAt);
    const latest = toMonotonicTime(notAfter);
    const keepUntil = Math.min(now + freshMs + staleMs, latest);
    const refreshAt = this.#options.refreshAhead ? now + (freshMs * 2) / 3 : Infinity;
    if (keepUntil <= now) this.#entries.delete(key);
    else
      this.#entries.set(key, {
        value,
        loadedAt: startedAt,
        refreshAt,
        freshUntil: Math.min(now + freshMs, latest),
        keepUntil,
      });
    return value;
  }

  #orStale(key: string, { result, startedAt }: Load<V>, patienceMs: number): Promise<V> {
    const staleOrResult = (): V | Promise<V> => {
      const held = this.#entries.peek(key);
      if (!held || monotonicNow() >= held.keepUntil) return result;
      this.#counts.stale++;
      held.hasStoodIn = true;
      return held.value;
    };
    // Any other failure has removed the entry by now, so it passes through.
    return within(result, startedAt + patienceMs - monotonicNow(), staleOrResult).catch(staleOrResult);
  }
}
