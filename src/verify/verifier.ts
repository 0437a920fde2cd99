// Adds caching, the timeout and the fallback on receipts (saved records that an image was allowed) to the rules in
// rules/image.ts. The rules run against the registry first. If that is slow or does not allow, they run again against
// the receipts. old-allows.ts says when a receipt may be used.
import { monotonicNow, toWallTime } from '../concurrency/clock.ts';
import type { CacheStats } from '../concurrency/loading-cache.ts';
import { within } from '../concurrency/timing.ts';
import { parseImage, type Reference, referencesOf } from '../image/reference.ts';
import { type Allow, deny, toUndecided, type Undecided, UndecidedError, type Verdict } from '../image/verdict.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import type { InvalidPolicy } from '../policy/policy.ts';
import { LiveLookups } from './caching/live-lookups.ts';
import { type Judged, RepeatedFindings } from './caching/repeated-findings.ts';
import { type CacheSettings, LookupCaches } from './caching/lookup-caches.ts';
import { type Finding, toFinding } from './finding.ts';
import { OldAllows } from './old-allows.ts';
import type { Query, QueryOptions } from './query.ts';
import { verifyImage } from './rules/image.ts';
import { readingsOf, unwaivableIfNameFails } from './rules/name.ts';
import type { Tools } from './target.ts';

export interface VerifierOptions extends Tools {
  readonly cache?: Partial<CacheSettings>;
}

export class Verifier {
  readonly #tools: Tools;
  readonly #caches: LookupCaches;
  readonly #repeated: RepeatedFindings;
  readonly #background = new Set<Promise<void>>();
  /**
   * For metrics: how often a receipt was used in place of resolving a tag (`tags`) or verifying a digest (`verdicts`).
   */
  readonly #fallbackCounts = { tags: 0, verdicts: 0 };

  constructor(options: VerifierOptions) {
    this.#tools = options;
    this.#caches = new LookupCaches(options.cache);
    this.#repeated = new RepeatedFindings(options, this.#caches, (query) => this.#judge(query));
  }

  get cacheStats(): Record<string, CacheStats> {
    const statsOf = (name: 'tags' | 'verdicts'): CacheStats => {
      const { stats } = this.#caches[name];
      return { ...stats, hit: stats.hit + this.#repeated.hits[name], stale: this.#fallbackCounts[name] };
    };
    return { tags: statsOf('tags'), verdicts: statsOf('verdicts'), ...this.#tools.registry.cacheStats };
  }

  get backlog(): number {
    return this.#caches.backlog.size;
  }

  /** Resolves once the receipts of all allows so far have been recorded. */
  async receiptsRecorded(): Promise<void> {
    await Promise.all(this.#background);
  }

  /**
   * Judges one image under one policy, within `timeoutMs`. Never rejects: any failure becomes an `error` verdict, and
   * an invalid policy denies. An allow with `staleSince` came from a receipt, and was not confirmed by the registry.
   */
  async verify(image: string, policy: PolicyInForce, options: QueryOptions): Promise<Finding> {
    if (!policy.valid) return toFinding(image, policy, refusalUnder(policy));
    try {
      return await this.#repeated.findingFor(image, policy, options);
    } catch (error) {
      return toFinding(image, policy, toUndecided(error));
    }
  }

  async #judge(query: Query): Promise<Judged> {
    const { image, policy, timeoutMs = Infinity } = query;
    const { ledger, standsIn } = this.#caches;
    const startedAt = monotonicNow();
    const oldAllows = ledger && new OldAllows(ledger, query, this.#tools);
    const fallback = standsIn ? oldAllows : undefined;

    const fromReceipts = Promise.withResolvers<Allow>();
    const onSlow = fallback && ((): void => void fallback.standIn().then((old) => old && fromReceipts.resolve(old)));
    const lookups = new LiveLookups(query, this.#caches, this.#tools, oldAllows && { oldAllows, onSlow });
    // The live check continues after a fallback or a timeout, so that it still fills the cache and writes its receipt.
    const live = verifyImage(query, lookups).then((verdict) => {
      if (verdict.verdict === 'allow' && oldAllows) this.#inBackground(oldAllows.earn(verdict));
      return verdict;
    });
    const timedOut = (): Undecided => this.#timeout(query, startedAt, lookups.hasOtherError);
    let verdict = await within(Promise.race([live, fromReceipts.promise]), timeoutMs, timedOut);
    if (verdict.verdict !== 'allow' && lookups.hasStarted) verdict = (await fallback?.standIn()) ?? verdict;

    if (verdict.staleSince !== undefined && fallback) {
      this.#fallbackCounts.tags += fallback.used.tags.size;
      this.#fallbackCounts.verdicts += fallback.used.verdicts.size;
    }
    const isCacheable = verdict.verdict !== 'error' && verdict.staleSince === undefined;
    const finding = toFinding(image, policy, verdict);
    return { finding, steadyUntil: isCacheable ? lookups.steadyUntil : 0, keychainId: lookups.keychainId };
  }

  /**
   * Builds the timeout verdict. It counts as an outage, which `onError: allow` admits, only if the image's registry was
   * slow or failing during the check, and every error so far was an outage too.
   */
  #timeout(query: Query, startedAt: number, hasOtherError: boolean): Undecided {
    const { image, policy, timeoutMs = Infinity } = query;
    const pulled = readingsOf(query, parseImage(image)).map((reading) => referencesOf(reading)[0]);
    const hasStalled = ({ host }: Reference): boolean =>
      this.#tools.registry.hasStalled({ registries: policy.registryConfig, imageHost: host }, toWallTime(startedAt));
    const kind = !hasOtherError && pulled.some(hasStalled) ? 'outage' : 'inconclusive';
    let timedOut = toUndecided(
      new UndecidedError('timeout', `no verdict within ${(timeoutMs / 1000).toFixed(1)} s`, { kind }),
    );
    for (const reference of pulled) timedOut = unwaivableIfNameFails(timedOut, query, reference);
    return timedOut;
  }

  #inBackground(work: Promise<void>): void {
    const settled = work.catch(() => undefined).then(() => void this.#background.delete(settled));
    this.#background.add(settled);
  }
}

function refusalUnder({ name, problem, isUnfinished }: InvalidPolicy): Verdict {
  if (!isUnfinished) return deny('no-policy', 'rule', name ? `the policy is invalid: ${problem}` : problem);
  const reason = `the policy is not in force yet, and is being loaded again: ${problem}`;
  return toUndecided(new UndecidedError('timeout', reason, { kind: 'inconclusive' }));
}
