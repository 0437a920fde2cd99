import { setTimeout as sleep } from 'node:timers/promises';
import { monotonicNow } from '../concurrency/clock.ts';
import { backoffMs } from '../concurrency/timing.ts';
import { objectKey } from '../parse/values.ts';
import { messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { ApiError, type KubeApi } from './api.ts';
import type { KubeObject } from './objects.ts';

export interface WatchOptions<Item extends KubeObject = KubeObject> {
  readonly api: KubeApi;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly resource: string;
  readonly query?: Record<string, string>;
  /** The server-side timeout of each watch request. A clean end proves that an idle watch was still connected. */
  readonly watchSeconds?: number | undefined;
  /** `key` is `namespace/name`, or the name alone. */
  readonly onChange: (key: string, object: Item) => void;
  readonly onRemove: (key: string) => void;
}

const LONGEST_BACKOFF_MS = 3000;

/**
 * Lists and watches a resource until the signal aborts, and lists again with backoff after any error. It replaces
 * @kubernetes/client-node's informer, which stops permanently after a 500 or a connection reset.
 */
export class SupervisedWatch<Item extends KubeObject = KubeObject> {
  /** Settles after the first complete list. */
  readonly synced: Promise<undefined>;
  readonly #options: WatchOptions<Item>;
  readonly #firstList = Promise.withResolvers<undefined>();
  readonly #versions = new Map<string, string>();
  #confirmedAt = monotonicNow();

  constructor(options: WatchOptions<Item>) {
    this.#options = options;
    this.synced = this.#firstList.promise;
    void this.#run();
  }

  /** Seconds since the last list, event or clean end of a watch, that is, how stale the data may be. */
  get ageSeconds(): number {
    return (monotonicNow() - this.#confirmedAt) / 1000;
  }

  async #run(): Promise<void> {
    const { log, signal, resource } = this.#options;
    const isStopped = (): boolean => signal.aborted;
    let version: string | undefined;
    for (let failures = 0; !isStopped();) {
      const started = monotonicNow();
      try {
        version = await this.#watchFrom(version ?? (await this.#list()));
      } catch (error) {
        version = undefined;
        const isExpiry = error instanceof ApiError && error.status === 410;
        if (!isStopped() && !isExpiry)
          log.warn({ resource, problem: messageOf(error) }, 'watch interrupted; serving what was last seen');
      }
      // A watch that ends at once, even cleanly, must not be retried in a tight loop.
      failures = monotonicNow() - started < 1000 ? failures + 1 : 0;
      if (failures > 0) await sleep(backoffMs(failures, 50, LONGEST_BACKOFF_MS), undefined, { ref: false });
    }
  }

  async #list(): Promise<string> {
    const { api, resource, query = {} } = this.#options;
    const missing = new Set(this.#versions.keys());
    const version = await api.list<Item>(resource, query, (object) => missing.delete(this.#change(object)));
    for (const key of missing) this.#remove(key);
    this.#confirmedAt = monotonicNow();
    this.#firstList.resolve(undefined);
    return version;
  }

  async #watchFrom(start: string): Promise<string> {
    const { api, resource, query, signal, watchSeconds = 15 } = this.#options;
    let version = start;
    const watchQuery = {
      ...query,
      resourceVersion: start,
      allowWatchBookmarks: 'true',
      timeoutSeconds: String(watchSeconds),
    };
    const silence = new AbortController();
    const timer = setTimeout(() => silence.abort(new Error('it went silent')), watchSeconds * 1300);
    const stop = (): void => silence.abort();
    signal.addEventListener('abort', stop);
    try {
      await api.watch<Item>(resource, watchQuery, silence.signal, (event) => {
        switch (event?.type) {
          case 'ADDED':
          case 'MODIFIED':
            this.#change(event.object);
            break;
          case 'DELETED':
            this.#remove(objectKey(event.object));
            break;
          case 'BOOKMARK':
            break;
          default:
            throw new ApiError(event?.object?.message ?? 'a malformed event', Number(event?.object?.code));
        }
        version = event.object.metadata?.resourceVersion ?? version;
        this.#confirmedAt = monotonicNow();
        timer.refresh();
      });
    } finally {
      clearTimeout(timer);
      signal.removeEventListener('abort', stop);
    }
    this.#confirmedAt = monotonicNow();
    return version;
  }

  #change(object: Item): string {
    const key = objectKey(object);
    const version = object.metadata?.resourceVersion ?? '';
    if (version === '' || this.#versions.get(key) !== version) this.#options.onChange(key, object);
    this.#versions.set(key, version);
    return key;
  }

  #remove(key: string): void {
    this.#versions.delete(key);
    this.#options.onRemove(key);
  }
}
