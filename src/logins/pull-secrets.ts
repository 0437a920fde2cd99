// A pod may use the pull Secrets of its own namespace and the shared ones, but never those of another namespace.
import { Budget } from '../concurrency/budget.ts';
import { monotonicNow } from '../concurrency/clock.ts';
import { Job } from '../concurrency/job.ts';
import { type CacheStats, LoadingCache } from '../concurrency/loading-cache.ts';
import { ANONYMOUS, chainKeychains, type Keychain } from './keychain.ts';
import { pastLimit } from '../image/verdict.ts';
import { type PullIdentity, pullSecretNames } from '../image/workload.ts';
import { messageOf } from '../support/errors.ts';
import { LIMITS } from '../support/limits.ts';
import { quote } from '../support/text.ts';
import { ApiError, type KubeApi, resourcePath } from '../cluster/api.ts';
import type { Secret, ServiceAccount } from '../cluster/objects.ts';
import { keychainOfSecret } from './kubelet-keyring.ts';

/** What is cached of one object: a ServiceAccount's pull Secret names, or a Secret's registry credentials. */
interface Loaded {
  readonly secrets: readonly string[];
  readonly keychain: Keychain;
  readonly bytes: number;
  readonly isAbsent?: boolean;
}

export interface PullSecretOptions {
  readonly api: KubeApi;
  /** Secrets that apply to every namespace. They are tried after a pod's own. */
  readonly shared: { readonly namespace: string; readonly names: readonly string[] };
  readonly cacheMs?: number;
}

/** The timeout for reading one Secret or ServiceAccount. It allows two retries after a 429 with `Retry-After: 1`. */
const TIMEOUT_MS = 2500;
const STALE_FALLBACK_AFTER_MS = 200;
const STALE_MS = 3_600_000;

/** Fetches and caches pull Secrets by name. It never lists or watches Secrets, so it needs only `get` permission. */
export class PullSecrets {
  readonly #options: PullSecretOptions;
  readonly #cache: LoadingCache<Loaded>;
  /** Pod authors choose the names, so one namespace could otherwise flood the API server with reads. */
  readonly #reads = new Budget({ total: 256, share: 16, guaranteed: 2 });
  /** Circuit breaker: until this time, lookups use the cache and do not wait for the API server. */
  #unreachableUntil = 0;

  constructor(options: PullSecretOptions) {
    const { cacheMs = 5000 } = options;
    this.#options = options;
    this.#cache = new LoadingCache({
      maxBytes: 8 * 2 ** 20,
      sizeOf: ({ bytes }) => 300 + bytes,
      // Negative entries get a shorter TTL, because a missing object is often about to be created.
      lifetime: ({ bytes }) => ({ freshMs: bytes === 0 ? cacheMs * 0.4 : cacheMs, staleMs: STALE_MS }),
      refreshAhead: true,
      keepsStale: () => true,
    });
  }

  get stats(): CacheStats {
    return this.#cache.stats;
  }

  /** Returns a pod's keychain. As in Kubernetes, the ServiceAccount's Secrets apply only if the pod lists none. */
  async keychainFor({ namespace, serviceAccount, secrets, isDryRun }: PullIdentity): Promise<Keychain> {
    const { shared } = this.#options;
    const account =
      secrets.length === 0 && serviceAccount
        ? await this.#get(namespace, 'serviceaccounts', serviceAccount)
        : undefined;
    const own = [...new Set(account?.secrets ?? secrets)];
    if (own.length > LIMITS.pullSecretsPerPod) throw pastLimit('pullSecretsPerPod', 'the number of pull secrets');
    const loaded = await Promise.all([
      ...own.map((name) => this.#get(namespace, 'secrets', name)),
      ...shared.names.map((name) => this.#get(shared.namespace, 'secrets', name)),
    ]);
    // A ServiceAccount's keychain has no credentials, but carries the error if the account could not be read.
    const keychain = chainKeychains([...loaded.map((each) => each.keychain), account?.keychain ?? ANONYMOUS]);
    if (!isDryRun) return keychain;

    const absentSecrets = own.filter((_, index) => loaded[index]?.isAbsent);
    // The real request may follow at once, just after these were created, so their absence must not be remembered.
    for (const name of absentSecrets) this.#cache.delete(keyOf('secrets', namespace, name));
    if (account?.isAbsent) this.#cache.delete(keyOf('serviceaccounts', namespace, serviceAccount));
    const absent = account?.isAbsent
      ? [`the ServiceAccount ${quote(serviceAccount)}`]
      : absentSecrets.map((name) => `the pull secret ${quote(name)}`);
    return chainKeychains([keychain, { ...ANONYMOUS, absent }]);
  }

  async #get(namespace: string, plural: 'secrets' | 'serviceaccounts', name: string): Promise<Loaded> {
    const key = keyOf(plural, namespace, name);
    const load = (): Promise<Loaded> =>
      this.#reads.run(new Job(namespace, { awaitedMs: TIMEOUT_MS, graceMs: 0 }), 1, () =>
        this.#load(namespace, plural, name),
      );
    const loading = this.#cache
      .get(key, load, { staleAfterMs: STALE_FALLBACK_AFTER_MS })
      .catch((error: unknown) => unread(messageOf(error)));
    if (monotonicNow() >= this.#unreachableUntil) return loading;
    return this.#cache.peek(key) ?? unread('the API server is not answering for pull secrets');
  }

  async #load(namespace: string, plural: 'secrets' | 'serviceaccounts', name: string): Promise<Loaded> {
    try {
      const object = await this.#options.api.call<Secret | ServiceAccount>(
        resourcePath('/api/v1', namespace, plural, name),
        {
          timeoutMs: TIMEOUT_MS,
        },
      );
      this.#unreachableUntil = 0;
      if (plural === 'serviceaccounts') {
        const secrets = pullSecretNames(object);
        return { secrets, keychain: ANONYMOUS, bytes: 2 * secrets.join().length };
      }
      const keychain = keychainOfSecret(object);
      return keychain ? { secrets: [], keychain, bytes: keychain.bytes } : missing(plural, name);
    } catch (error) {
      const status = error instanceof ApiError ? error.status : undefined;
      if (status === 400 || status === 404) return missing(plural, name);
      if (status === 403) return this.#forbidden(keyOf(plural, namespace, name), plural);
      if (status === undefined) this.#unreachableUntil = monotonicNow() + TIMEOUT_MS;
      throw error;
    }
  }

  /**
   * Handles a 403 from the API server. If the object is cached, throws so that the cache keeps serving the stale copy:
   * an upgrade can revoke the RBAC permission before it replaces the replicas that rely on it.
   */
  #forbidden(key: string, plural: string): Loaded {
    const problem = `Countersign may not read ${plural} in this namespace`;
    if (this.#cache.peek(key)?.bytes) throw new Error(problem);
    return unusable(problem);
  }
}

function keyOf(plural: string, namespace: string, name: string): string {
  return `${plural} ${namespace} ${name}`;
}

/**
 * The result for a missing object. A Secret of the wrong type is treated the same, so that an answer does not reveal
 * which Secrets exist.
 */
function missing(plural: string, name: string): Loaded {
  const keychain =
    plural === 'secrets' ? { ...ANONYMOUS, problem: `there is no pull secret ${quote(name)}` } : ANONYMOUS;
  return { secrets: [], keychain, bytes: 0, isAbsent: true };
}

function unread(problem: string): Loaded {
  return { secrets: [], keychain: { ...ANONYMOUS, problem, isIncomplete: true }, bytes: 0 };
}

function unusable(problem: string): Loaded {
  return { secrets: [], keychain: { ...ANONYMOUS, problem }, bytes: 0 };
}
