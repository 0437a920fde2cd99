// Answers one query's registry steps, from a fresh cache entry or else from the registry. Concurrent queries share one load,
// and errors are never kept. Each key holds all that its entry depends on.
import { wallNow } from '../../concurrency/clock.ts';
import type { Dated, LoadingCache } from '../../concurrency/loading-cache.ts';
import type { Reference } from '../../image/reference.ts';
import {
  type Allow,
  type Denial,
  kindOf,
  toError,
  toUndecided,
  type Undecided,
  type Verdict,
} from '../../image/verdict.ts';
import type { Location } from '../../registry/client.ts';
import { contentId } from '../../support/bytes.ts';
import type { LoginsUsed, Observation, OldAllows } from '../old-allows.ts';
import { callerOf, isWrittenWithDigest, type Query } from '../query.ts';
import { verifyDigest } from '../rules/digest.ts';
import type { RegistryLookups } from '../rules/image.ts';
import type { Tools } from '../target.ts';
import { whenPatienceEnds } from './patience.ts';
import { type LookupCaches, toCacheEntry } from './lookup-caches.ts';

export interface Fallback {
  readonly oldAllows: OldAllows;
  /** Called for each step that outlasts the query's patience. Unset if no receipt may stand in. */
  readonly onSlow: (() => void) | undefined;
}

interface Step<T> extends Pick<Observation, 'reference' | 'digest'> {
  readonly cache: LoadingCache<T>;
  readonly keyParts: readonly string[];
  readonly load: () => Promise<T>;
}

type Cached = Location | Allow | Denial;

export class LiveLookups implements RegistryLookups {
  /** Until when the same query is sure to get the same results, as a Unix time. */
  steadyUntil = Infinity;
  /** Set once a result has depended on the logins. */
  keychainId: string | undefined;
  /** Set once any step has begun. If none has, the name alone decided, and no receipt can change that. */
  hasStarted = false;
  /** Set once a step has failed with something other than an outage. */
  hasOtherError = false;
  readonly #query: Query;
  readonly #caches: LookupCaches;
  readonly #tools: Tools;
  readonly #fallback: Fallback | undefined;

  constructor(query: Query, caches: LookupCaches, tools: Tools, fallback?: Fallback) {
    this.#query = query;
    this.#caches = caches;
    this.#tools = tools;
    this.#fallback = fallback;
  }

  resolveTag(reference: Reference): Promise<Location | Undecided> {
    return this.#run({
      reference,
      digest: undefined,
      cache: this.#caches.tags,
      keyParts: [this.#query.policy.registryConfig.id, reference.name, reference.tag ?? ''],
      load: async () => this.#tools.registry.locate(await callerOf(this.#query, reference), reference),
    });
  }

  verifyDigest(reference: Reference, found: Location | { digest: string }): Promise<Verdict> {
    return this.#run({
      reference,
      digest: found.digest,
      cache: this.#caches.verdicts,
      keyParts: this.verdictKeyParts(reference, found.digest),
      load: async () => {
        const verdict = await verifyDigest(this.#query, reference, found, this.#tools);
        // An error is thrown, so that the cache does not keep it.
        if (verdict.verdict === 'error') throw toError(verdict);
        return toCacheEntry(verdict);
      },
    });
  }

  verdictKeyParts({ name, tag = '' }: Reference, digest: string): string[] {
    const { policy } = this.#query;
    const spelling = policy.usesPinnedByDigest && isWrittenWithDigest(this.#query) ? '@' : '';
    return [String(this.#caches.versions.numberOf(policy, this.#tools)), name, tag, spelling, digest];
  }

  async #run<T extends Cached>(step: Step<T>): Promise<T | Undecided> {
    const { reference, digest, cache } = step;
    this.hasStarted = true;
    let keychain: LoginsUsed | undefined;
    let result: T | Undecided;
    let seenAt = wallNow();
    try {
      const { id, isIncomplete } = await this.#query.keychain();
      keychain = { id, isIncomplete };
      this.keychainId = id;
      const key = contentId(id, ...step.keyParts);
      const dated = await this.#cachedOrLoaded(step, key, keychain);
      result = dated.value;
      seenAt = dated.loadedAt;
      this.steadyUntil = Math.min(this.steadyUntil, cache.steadyUntil(key));
    } catch (error) {
      result = toUndecided(error);
      this.steadyUntil = 0;
      this.hasOtherError ||= kindOf(result) !== 'outage';
    }
    const observation = { reference, digest, result, keychain, seenAt };
    // The load may have been another namespace's, and a failure counts against this one's receipts too.
    if ('verdict' in result) await this.#fallback?.oldAllows.voidContradicted(observation);
    this.#fallback?.oldAllows.remember(observation);
    return result;
  }

  async #cachedOrLoaded<T extends Cached>(step: Step<T>, key: string, keychain: LoginsUsed): Promise<Dated<T>> {
    const { reference, digest, cache } = step;
    const held = cache.peek(key);
    const isOutdated = held !== undefined && this.#isSuperseded(step, key, held);
    if (isOutdated) cache.delete(key);
    const get = (): Promise<Dated<T>> => cache.getDated(key, (startedAt) => this.#load(step, keychain, startedAt));
    const { oldAllows, onSlow } = this.#fallback ?? {};
    if (!onSlow || (held !== undefined && !isOutdated)) return get();

    const callOff = whenPatienceEnds(this.#query, this.#tools.registry, {
      reference,
      isTagLookup: digest === undefined,
      waitedMs: cache.loadingForMs(key),
      hasReceipt: () => oldAllows?.find(reference, digest) !== undefined,
      onSlow,
    });
    return get().finally(callOff);
  }

  /** Whether some replica has seen better since this tag or allow was cached, as after a deletion or a rollback. */
  #isSuperseded<T extends Cached>({ reference, cache }: Step<T>, key: string, held: T): boolean {
    if (!this.#fallback || held.digest === undefined || 'stage' in held) return false;
    return this.#fallback.oldAllows.isSuperseded(reference, held.digest, cache.ageOf(key, held)?.loadedAt ?? 0);
  }

  /**
   * A refresh ends in the background, with no query waiting for it. So the receipts hear of each result here.
   * `startedAt` also dates the receipt that this load earns. By a later time, a moved tag would void its own new receipt.
   */
  async #load<T extends Cached>(
    { reference, digest, load }: Step<T>,
    keychain: LoginsUsed,
    startedAt: number,
  ): Promise<T> {
    const loading = this.#caches.backlog.run(reference.host, this.#query.namespace, load);
    const result = await loading.catch(toUndecided);
    // Where it is unclear when the registry read its data, a failure counts as late and a success as early.
    const seenAt = 'verdict' in result ? wallNow() : startedAt;
    await this.#fallback?.oldAllows.voidContradicted({ reference, digest, result, keychain, seenAt });
    return loading;
  }
}
