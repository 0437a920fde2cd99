// Persists the receipts (records of earlier allows), sharded into *pages* of one ConfigMap each. There is no leader
// election: writes are conditional on resourceVersion, and after a conflict (409) the writer reads the ConfigMap and
// merges again.
import { backoffMs, repeat } from '../concurrency/timing.ts';
import type { Ledger } from '../receipts/ledger.ts';
import { PAGES } from '../receipts/page.ts';
import { FORMAT_VERSION } from '../receipts/receipt.ts';
import { messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { isConflict, type KubeApi, resourcePath } from './api.ts';
import type { ConfigMap } from './objects.ts';
import { SupervisedWatch } from './supervised-watch.ts';

export interface ReceiptPlace {
  readonly api: KubeApi;
  readonly namespace: string;
  /** The prefix of the ConfigMaps' names, which run from `<name>-0` to `<name>-15`. */
  readonly name: string;
}

const LABEL = 'countersign.dev/receipts';
/** The minimum delay between writes, which keeps a replica under one write per second. */
const WRITE_INTERVAL_MS = 1100;
const IDLE_CHECK_MS = 250;
const LONGEST_BACKOFF_MS = 30_000;
const MAX_FLUSH_ATTEMPTS = 10;

export class ReceiptConfigMaps {
  failedWrites = 0;
  readonly #place: ReceiptPlace;
  readonly #ledger: Ledger;

  constructor(place: ReceiptPlace, ledger: Ledger) {
    this.#place = place;
    this.#ledger = ledger;
  }

  /** Watches the ConfigMaps and starts the background writer, for a replica. Resolves after the initial list. */
  start(log: Log, signal: AbortSignal): Promise<undefined> {
    this.keepWriting((problem) => log.warn({ problem }, 'cannot write receipts; they are kept in memory'), signal);
    const onChange = (key: string, configMap?: ConfigMap): void => this.#read(key.split('/')[1], configMap);
    return new SupervisedWatch({ api: this.#place.api, log, signal, ...this.#listing(), onChange, onRemove: onChange })
      .synced;
  }

  /**
   * Writes the ConfigMaps that have unsaved changes, one at a time, until the signal aborts. `onProblem` is called only
   * for the first of consecutive failures.
   */
  keepWriting(onProblem: (problem: string) => void, signal: AbortSignal): void {
    let failures = 0;
    let lastTried = -1;
    repeat(async () => {
      const dirty = this.#ledger.dirtyPages();
      // After a failure, take the ConfigMaps in turn, so that an unwritable one does not block the others.
      const number =
        failures > 0
          ? (dirty.toSorted((a, b) => a - b).find((each) => each > lastTried) ?? Math.min(...dirty))
          : dirty[0];
      if (dirty.length === 0 || number === undefined) return IDLE_CHECK_MS;
      try {
        lastTried = number;
        await this.#write(number);
        failures = 0;
      } catch (error) {
        if (isConflict(error)) return WRITE_INTERVAL_MS * (1 + Math.random());
        this.failedWrites++;
        if (failures++ === 0) onProblem(messageOf(error));
      }
      return Math.max(WRITE_INTERVAL_MS, failures > 0 ? backoffMs(failures, 500, LONGEST_BACKOFF_MS) : 0);
    }, signal);
  }

  /** Reads all the receipts' ConfigMaps once, without a watch. The audit uses this. */
  async readAll(): Promise<void> {
    const { resource, query } = this.#listing();
    await this.#place.api.list<ConfigMap>(resource, query, (configMap) =>
      this.#read(configMap.metadata?.name, configMap),
    );
  }

  /**
   * Writes all the ConfigMaps that have unsaved changes, in parallel, and retries conflicts. Throws on any other error,
   * or when out of attempts.
   */
  async flush(): Promise<void> {
    for (let attempt = 1; this.#ledger.dirtyPages().length > 0; attempt++) {
      const writes = await Promise.allSettled(this.#ledger.dirtyPages().map((number) => this.#write(number)));
      const failure = writes.find(
        (write) => write.status === 'rejected' && (attempt >= MAX_FLUSH_ATTEMPTS || !isConflict(write.reason)),
      );
      if (failure?.status === 'rejected') throw failure.reason;
    }
  }

  #listing(): { resource: string; query: Record<string, string> } {
    const { namespace, name } = this.#place;
    return {
      resource: resourcePath('/api/v1', namespace, 'configmaps'),
      query: { labelSelector: `${LABEL}=${name}`, limit: '4' },
    };
  }

  #read(name: string | undefined, configMap: ConfigMap | undefined): void {
    for (let number = 0; number < PAGES; number++) {
      if (name === `${this.#place.name}-${number}`) this.#ledger.setStored(number, textOf(configMap));
    }
  }

  async #write(number: number): Promise<void> {
    const { api, namespace, name: label } = this.#place;
    const name = `${label}-${number}`;
    const resource = resourcePath('/api/v1', namespace, 'configmaps', name);
    const existing = await api.find<ConfigMap>(resource);
    if (Number(existing?.data?.version) > FORMAT_VERSION)
      throw new Error(`${name} is in the format of a later release`);

    const { text, onWritten } = this.#ledger.rewrite(number, textOf(existing));
    const labels = { ...existing?.metadata?.labels, [LABEL]: label };
    const body: ConfigMap = {
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: { ...existing?.metadata, namespace, name, labels },
      data: { version: String(FORMAT_VERSION), receipts: text },
    };
    if (!existing) await api.call(resourcePath('/api/v1', namespace, 'configmaps'), { method: 'POST', body });
    else if (text !== textOf(existing)) await api.call(resource, { method: 'PUT', body });
    onWritten();
  }
}

/** Returns the receipts in a ConfigMap, or '' if it is missing or has another format version. */
function textOf(configMap: ConfigMap | undefined): string {
  const { version, receipts = '' } = configMap?.data ?? {};
  return version === String(FORMAT_VERSION) ? receipts : '';
}
