import { LoadingCache } from '../concurrency/loading-cache.ts';
import { digStrings } from '../parse/values.ts';
import type { Labels } from '../policy/in-force/policy-set.ts';
import { resourcePath } from './api.ts';
import type { Namespace } from './objects.ts';
import { SupervisedWatch, type WatchOptions } from './supervised-watch.ts';

const LOOKUP_TIMEOUT_MS = 1000;

/** Provides namespace labels for `namespaceSelector`. The watch starts lazily, on the first lookup. */
export class NamespaceLabels {
  readonly #options: Pick<WatchOptions, 'api' | 'log' | 'signal' | 'watchSeconds'>;
  readonly #watched = new Map<string, Labels>();
  /** Fallback by direct GET, for a namespace that the watch has not reported yet. */
  readonly #fetched = new LoadingCache<Labels | undefined>({
    maxBytes: 2 ** 20,
    sizeOf: () => 1000,
    lifetime: () => ({ freshMs: 1000 }),
  });
  #isWatching = false;

  constructor(options: Pick<WatchOptions, 'api' | 'log' | 'signal' | 'watchSeconds'>) {
    this.#options = options;
  }

  /** Returns the namespace's labels, or undefined if they cannot be fetched. */
  async of(namespace: string): Promise<Labels | undefined> {
    if (!this.#isWatching) this.#startWatch();
    return this.#watched.get(namespace) ?? this.#fetched.get(namespace, () => this.#fetch(namespace));
  }

  #startWatch(): void {
    this.#isWatching = true;
    new SupervisedWatch<Namespace>({
      ...this.#options,
      resource: '/api/v1/namespaces',
      onChange: (name, object) => this.#watched.set(name, labelsOf(object)),
      onRemove: (name) => this.#watched.delete(name),
    });
  }

  async #fetch(namespace: string): Promise<Labels | undefined> {
    try {
      const resource = resourcePath('/api/v1', undefined, 'namespaces', namespace);
      return labelsOf(await this.#options.api.call<Namespace>(resource, { timeoutMs: LOOKUP_TIMEOUT_MS }));
    } catch {
      return undefined;
    }
  }
}

export function labelsOf(namespace: Namespace | undefined): Labels {
  return digStrings(namespace?.metadata?.labels);
}
