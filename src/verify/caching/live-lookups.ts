// Serves the two *lookups* of an image's check, from tag to digest and from digest to verdict, out of the cache or else
// from the registry. Concurrent checks share one load, and errors are never cached. Each cache key includes everything
// that its value depends on.
import { wasJustRefused } from '../../concurrency/budget.ts';
import { monotonicNow, wallNow } from '../../concurrency/clock.ts';
import type { Job } from '../../concurrency/job.ts';
import type { Dated, LoadingCache } from '../../concurrency/loading-cache.ts';
import type { Reference } from '../../image/reference.ts';
import {
  type Allow,
  type Denial,
  kindOf,
  toError,
  toUndecided,
  type Undecided,
  UndecidedError,
  type Verdict,
} from '../../image/verdict.ts';
import type { Location } from '../../registry/client.ts';
import { contentId } from '../../support/bytes.ts';
import { listMembers, type Members } from '../image-facts.ts';
import type { LoginsUsed, Observation, OldAllows } from '../old-allows.ts';
import { callerOf, isWrittenWithDigest, newJob, type Query } from '../query.ts';
import { verifyDigest } from '../rules/digest.ts';
import type { RegistryLookups } from '../rules/image.ts';
import type { Tools } from '../target.ts';
import { whenPatienceEnds } from './patience.ts';
import { type LookupCaches, toCacheEntry } from './lookup-caches.ts';

export interface Fallback {
  readonly oldAllows: OldAllows;
  /**
   * Called each time that resolving a tag or verifying a digest takes longer than `patienceMs`. Unset if the fallback
   * on receipts is off.
   */
  readonly onSlow: (() => void) | undefined;
}

interface Lookup<T> extends Pick<Observation, 'reference' | 'digest'> {
  readonly cache: LoadingCache<T>;
  readonly keyParts: readonly string[];
  readonly load: (query: Query) => Promise<T>;
}

type Cached = Location | Allow | Denial;

/** A busy image is refreshed every few seconds. Without this, each review would run all the rules meanwhile. */
const REUSE_WHILE_REFRESHING_MS = 25;

export class LiveLookups implements RegistryLookups {
  /** The Unix time until which every cached result that this check used is served with no reload. */
  steadyUntil = Infinity;
  /** The ID of the registry credentials that this check used. Unset if it needed no registry result, cached or live. */
  keychainId: string | undefined;
  /**
   * True once this check has begun to resolve a tag or verify a digest. A verdict reached before then rests on the
   * image's name alone, so no receipt (a saved record that the image was allowed) could change it.
   */
  hasStarted = false;
  /** True once resolving a tag or verifying a digest has failed with an error other than a registry outage. */
  hasOtherError = false;
  /** When the oldest load that this check has waited for began, on the monotonic clock. Another review may have begun it. */
  waitingSince = monotonicNow();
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
      load: async (query) => this.#tools.registry.locate(await callerOf(query, reference), reference),
    });
  }

  verifyDigest(reference: Reference, found: Location | { digest: string }): Promise<Verdict> {
    return this.#run({
      reference,
      digest: found.digest,
      cache: this.#caches.verdicts,
      keyParts: this.verdictKeyParts(reference, found.digest),
      load: async (query) => {
        const verdict = await verifyDigest(query, reference, found, this.#tools);
        // Throw an error verdict instead of returning it, so that the cache does not keep it.
        if (verdict.verdict === 'error') throw toError(verdict);
        return toCacheEntry(verdict);
      },
    });
  }

  /** Lists the manifests inside an image, for the check against bans. Never rejects. */
  async listMembers(reference: Reference, found: Location | { digest: string }): Promise<Members | Undecided> {
    const { policy, keychain } = this.#query;
    const job = newJob(this.#query);
    const load = (): Promise<Members> =>
      this.#runJob(job, reference, async (query) => {
        const members = await listMembers(query, reference, found, this.#tools);
        // Another namespace may be waiting for this list, and must not miss a ban because this one has no room.
        if (members.problem !== undefined && wasJustRefused(job.owner))
          throw new UndecidedError('limit-exceeded', members.problem);
        return members;
      });
    try {
      this.keychainId = (await keychain()).id;
      const key = contentId(this.keychainId, policy.registryConfig.id, reference.name, found.digest);
      this.#noteWait(this.#caches.members.loadingForMs(key));
      return await this.#caches.members.get(key, load, { job });
    } catch (error) {
      return toUndecided(error);
    }
  }

  verdictKeyParts({ name, tag = '' }: Reference, digest: string): string[] {
    const { policy } = this.#query;
    const spelling = policy.usesPinnedByDigest && isWrittenWithDigest(this.#query) ? '@' : '';
    return [String(this.#caches.versions.numberOf(policy, this.#tools)), name, tag, spelling, digest];
  }

  async #run<T extends Cached>(lookup: Lookup<T>): Promise<T | Undecided> {
    const { reference, digest, cache } = lookup;
    this.hasStarted = true;
    let keychain: LoginsUsed | undefined;
    let result: T | Undecided;
    let seenAt = wallNow();
    try {
      const { id, isIncomplete } = await this.#query.keychain();
      keychain = { id, isIncomplete };
      this.keychainId = id;
      const key = contentId(id, ...lookup.keyParts);
      const dated = await this.#cachedOrLoaded(lookup, key, keychain);
      result = digest === undefined ? dated.value : { ...dated.value, digest };
      seenAt = dated.loadedAt;
      // A later load may have overtaken this one.
      const isCached = cache.peek(key) === dated.value;
      this.steadyUntil = Math.min(this.steadyUntil, isCached ? cache.steadyUntil(key, REUSE_WHILE_REFRESHING_MS) : 0);
    } catch (error) {
      result = toUndecided(error);
      this.steadyUntil = 0;
      this.hasOtherError ||= kindOf(result) !== 'outage';
    }
    const observation = { reference, digest, result, keychain, seenAt };
    // The result may come from a load that another namespace's review started. Which receipts it invalidates depends on
    // the namespace, so apply it for this one too.
    if ('verdict' in result) await this.#fallback?.oldAllows.voidContradicted(observation);
    this.#fallback?.oldAllows.remember(observation);
    return result;
  }

  async #cachedOrLoaded<T extends Cached>(lookup: Lookup<T>, key: string, keychain: LoginsUsed): Promise<Dated<T>> {
    const { reference, digest, cache } = lookup;
    const cached = cache.peek(key);
    const isOutdated = cached !== undefined && this.#isSuperseded(lookup, key, cached);
    if (isOutdated) cache.delete(key);
    if (cached === undefined) this.#noteWait(cache.loadingForMs(key));
    const job = newJob(this.#query);
    const load = (startedAt: number): Promise<T> => this.#load(lookup, keychain, startedAt, job);
    const get = (): Promise<Dated<T>> => cache.getDated(key, load, job);
    const { oldAllows, onSlow } = this.#fallback ?? {};
    if (!onSlow || (cached !== undefined && !isOutdated)) return get();

    const cancelTimers = whenPatienceEnds(this.#query, this.#tools.registry, {
      reference,
      isTagLookup: digest === undefined,
      waitedMs: cache.loadingForMs(key),
      hasReceipt: () => oldAllows?.find(reference, digest) !== undefined,
      onSlow,
    });
    return get().finally(cancelTimers);
  }

  #runJob<T>(job: Job, { host }: Reference, load: (query: Query) => Promise<T>): Promise<T> {
    return this.#caches.backlog.run(host, job.owner, () => job.run(() => load({ ...this.#query, job })));
  }

  #noteWait(loadingForMs: number): void {
    this.waitingSince = Math.min(this.waitingSince, monotonicNow() - loadingForMs);
  }

  /**
   * True if a cached tag digest or allow is out of date: since it was loaded, some replica has invalidated the image's
   * receipt, as after a deletion, or has written one with another digest for the tag, as after a rollback.
   */
  #isSuperseded<T extends Cached>(lookup: Lookup<T>, key: string, cached: T): boolean {
    const { reference, cache, digest = cached.digest } = lookup;
    if (!this.#fallback || digest === undefined || 'stage' in cached) return false;
    return this.#fallback.oldAllows.isSuperseded(reference, digest, cache.ageOf(key, cached)?.loadedAt ?? 0);
  }

  /**
   * Resolves a tag or verifies a digest, and invalidates the receipts that the result contradicts. That is done here,
   * because no review awaits the result of a background refresh. A receipt written for this result is dated
   * `startedAt`, so a tag's move must be dated no later. Otherwise it would also invalidate the receipt for the tag's
   * new image.
   */
  async #load<T extends Cached>(
    { reference, digest, load }: Lookup<T>,
    keychain: LoginsUsed,
    startedAt: number,
    job: Job,
  ): Promise<T> {
    const loading = this.#runJob(job, reference, load);
    const result = await loading.catch(toUndecided);
    // The registry read its data at some unknown point during the load. To fail safe, date a verdict at the end, so
    // that a denial invalidates every receipt from before then. Date a tag's digest at the start, so that it cannot
    // override a newer one.
    const seenAt = 'verdict' in result ? wallNow() : startedAt;
    await this.#fallback?.oldAllows.voidContradicted({ reference, digest, result, keychain, seenAt });
    return loading;
  }
}
