// A pod gets the logins of its own namespace and the cluster-wide ones, and never those of another namespace.
import { monotonicNow } from '../concurrency/clock.ts';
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

/** A ServiceAccount's list of Secrets, or a Secret's logins. */
interface Loaded {
  readonly secrets: readonly string[];
  readonly keychain: Keychain;
  readonly bytes: number;
}

export interface PullSecretOptions {
  readonly api: KubeApi;
  /** Secrets that serve every namespace, after a pod's own. */
  readonly shared: { readonly namespace: string; readonly names: readonly string[] };
  readonly cacheMs?: number;
}

/** Time for two of the one-second waits that a busy API server asks for. */
const TIMEOUT_MS = 2500;
const STALE_FALLBACK_AFTER_MS = 200;
const STALE_MS = 3_600_000;

/** Reads pull Secrets one at a time and by name. It never lists or watches them. */
export class PullSecrets {
  readonly #options: PullSecretOptions;
  readonly #cache: LoadingCache<Loaded>;
  /** While the API server is not answering, nobody waits for it. */
  #unreachableUntil = 0;

  constructor(options: PullSecretOptions) {
    const { cacheMs = 5000 } = options;
    this.#options = options;
    this.#cache = new LoadingCache({
      maxBytes: 8 * 2 ** 20,
      sizeOf: ({ bytes }) => 300 + bytes,
      // What is missing is often about to be created.
      lifetime: ({ bytes }) => ({ freshMs: bytes === 0 ? cacheMs * 0.4 : cacheMs, staleMs: STALE_MS }),
      refreshAhead: true,
      keepsStale: () => true,
    });
  }

  get stats(): CacheStats {
    return this.#cache.stats;
  }

  /** As in Kubernetes, a ServiceAccount's Secrets serve a pod that lists none of its own. */
  async keychainFor({ namespace, serviceAccount, secrets }: PullIdentity): Promise<Keychain> {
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
    // An account holds no login, but may hold the reason why none could be read.
    return chainKeychains([...loaded.map(({ keychain }) => keychain), account?.keychain ?? ANONYMOUS]);
  }

  async #get(namespace: string, plural: 'secrets' | 'serviceaccounts', name: string): Promise<Loaded> {
    const key = `${plural} ${namespace} ${name}`;
    const loading = this.#cache
      .get(key, () => this.#load(namespace, plural, name), { staleAfterMs: STALE_FALLBACK_AFTER_MS })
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
      if (status === 403) return this.#forbidden(`${plural} ${namespace} ${name}`, plural);
      if (status === undefined) this.#unreachableUntil = monotonicNow() + TIMEOUT_MS;
      throw error;
    }
  }

  /** An upgrade takes a permission away before it replaces the replicas that rely on it, so what was read stays a while. */
  #forbidden(key: string, plural: string): Loaded {
    const problem = `Countersign may not read ${plural} in this namespace`;
    if (this.#cache.peek(key)?.bytes) throw new Error(problem);
    return unusable(problem);
  }
}

/** A Secret of another type gets the same words as none, so that a denial does not reveal which Secrets exist. */
function missing(plural: string, name: string): Loaded {
  return plural === 'secrets'
    ? unusable(`there is no pull secret ${quote(name)}`)
    : { secrets: [], keychain: ANONYMOUS, bytes: 0 };
}

function unread(problem: string): Loaded {
  return { secrets: [], keychain: { ...ANONYMOUS, problem, isIncomplete: true }, bytes: 0 };
}

function unusable(problem: string): Loaded {
  return { secrets: [], keychain: { ...ANONYMOUS, problem }, bytes: 0 };
}
