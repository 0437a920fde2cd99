// Wraps the rules of rules/image.ts in what makes them quick and bounded: caches, and a deadline. It adds no rule.
import { LRUCache } from 'lru-cache';
import type { CacheStats } from '../concurrency/loading-cache.ts';
import { within } from '../concurrency/timing.ts';
import { parseImage, type Reference, referencesOf } from '../image/reference.ts';
import { type Allow, deny, toUndecided, UndecidedError } from '../image/verdict.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import { CachedSteps } from './caching/cached-steps.ts';
import { type CacheSettings, StepCaches } from './caching/step-caches.ts';
import { type Finding, toFinding } from './finding.ts';
import type { Query, QueryOptions } from './query.ts';
import { findException } from './rules/exceptions.ts';
import { readImage, verifyImage, verifyThroughTag } from './rules/image.ts';
import { readingsOf, unwaivableIfNameFails, verifyName } from './rules/name.ts';
import { outsideTrustId, type Tools } from './target.ts';

export interface VerifierOptions extends Tools {
  readonly cache?: Partial<CacheSettings>;
}

/** A whole finding, kept only while each cache entry behind it is sure to stay the same. So it is never stale. */
interface Repeatable {
  readonly finding: Finding;
  readonly until: number;
  /** Unset if no registry had a say. */
  readonly keychainId: string | undefined;
}

export class Verifier {
  readonly #tools: Tools;
  readonly #caches: StepCaches;
  readonly #repeatable = new LRUCache<string, Repeatable>({
    maxSize: 4 * 2 ** 20,
    sizeCalculation: ({ finding }, key) => 600 + 4 * key.length + finding.reason.length,
  });
  readonly #background = new Set<Promise<void>>();
  /** The cache hits that repeated findings stood for. */
  readonly #hits = { tags: 0, verdicts: 0 };

  constructor(options: VerifierOptions) {
    this.#tools = options;
    this.#caches = new StepCaches(options.cache);
  }

  get cacheStats(): Record<string, CacheStats> {
    const statsOf = (name: 'tags' | 'verdicts'): CacheStats => {
      const { stats } = this.#caches[name];
      return { ...stats, hit: stats.hit + this.#hits[name] };
    };
    return { tags: statsOf('tags'), verdicts: statsOf('verdicts'), ...this.#tools.registry.cacheStats };
  }

  get backlog(): number {
    return this.#caches.backlog.size;
  }

  /** Settles once the receipts of the allows so far are in the ledger. */
  async receiptsRecorded(): Promise<void> {
    await Promise.all(this.#background);
  }

  /** Never rejects: whatever goes wrong is an `error` verdict. */
  async verify(image: string, policy: PolicyInForce, options: QueryOptions): Promise<Finding> {
    if (!policy.valid) {
      if (policy.isUnfinished) {
        const reason = `the policy is not in force yet, and is being loaded again: ${policy.problem}`;
        return toFinding(image, policy, toUndecided(new UndecidedError('timeout', reason, { outage: false })));
      }
      const reason = policy.name ? `the policy is invalid: ${policy.problem}` : policy.problem;
      return toFinding(image, policy, deny('no-policy', 'rule', reason));
    }
    try {
      // The warm path is this one look-up.
      const { namespace = '', runningDigest = '', willBePinned, dryRun } = options;
      const key = `${policy.id} ${outsideTrustId(this.#tools, policy)} ${namespace} ${runningDigest} ${willBePinned ? 1 : 0}${dryRun ? 1 : 0} ${image}`;
      const known = this.#repeatable.get(key);
      if (known && Date.now() < known.until) {
        if (known.keychainId === undefined) return known.finding;
        if (known.keychainId === (await options.keychain()).id) return this.#countHits(known.finding);
      }
      const query = { ...options, image, policy };
      const steps = new CachedSteps(query, this.#caches, this.#tools);
      return await this.#withDeadline(query, steps, this.#applyRules(query, steps, key));
    } catch (error) {
      return toFinding(image, policy, toUndecided(error));
    }
  }

  async #applyRules(query: Query, steps: CachedSteps, key: string): Promise<Finding> {
    const verdict = (await tryTagFirst(query, steps)) ?? (await verifyImage(query, steps));
    const { staleSince } = steps;
    const finding = toFinding(
      query.image,
      query.policy,
      verdict.verdict === 'allow' && staleSince ? { ...verdict, staleSince } : verdict,
    );
    if (verdict.verdict === 'allow' && this.#caches.ledger && !query.dryRun) this.#inBackground(steps.writeReceipts());
    const until = Math.min(steps.steadyUntil, verdict.verdict === 'allow' ? verdict.validUntil : Infinity);
    if (Date.now() < until) this.#repeatable.set(key, { finding, until, keychainId: steps.keychainId });
    return finding;
  }

  /** A missed deadline is an outage only if the image's registry is to blame, and nothing else has gone wrong. */
  #withDeadline(query: Query, steps: CachedSteps, finding: Promise<Finding>): Promise<Finding> {
    const { image, policy, timeoutMs = Infinity } = query;
    const startedAt = Date.now();
    return within(finding, timeoutMs, () => {
      const pulled = readingsOf(query, parseImage(image)).map((reading) => referencesOf(reading)[0]);
      const hasStalled = ({ host }: Reference): boolean =>
        this.#tools.registry.hasStalled({ registries: policy.registryConfig, imageHost: host }, startedAt);
      const outage = !steps.hasOtherError && pulled.some(hasStalled);
      let late = toUndecided(
        new UndecidedError('timeout', `no verdict within ${(timeoutMs / 1000).toFixed(1)} s`, { outage }),
      );
      for (const reference of pulled) late = unwaivableIfNameFails(late, query, reference);
      return toFinding(image, policy, late);
    });
  }

  #inBackground(work: Promise<void>): void {
    const settled = work.catch(() => undefined).then(() => void this.#background.delete(settled));
    this.#background.add(settled);
  }

  #countHits(finding: Finding): Finding {
    this.#hits.verdicts++;
    if (!finding.image.includes('@')) this.#hits.tags++;
    return finding;
  }
}

/**
 * rules/image.ts lets `repo:tag@digest` pass by its digest or through its tag, and tries the digest first. Right after
 * /mutate has pinned an image, only its tag's allow is cached, so this tries the tag first to spare a second
 * verification. It can only find an allow that the rules would find too.
 */
async function tryTagFirst(query: Query, steps: CachedSteps): Promise<Allow | undefined> {
  const written = readImage(query.image);
  if ('verdict' in written || written.tag === undefined || written.digest === undefined) return undefined;
  if (readingsOf(query, written).length > 1) return undefined;
  const { tag, digest } = written;
  const references = referencesOf(written);
  if (references.some((reference) => findException(query, reference) ?? verifyName(query, reference))) return undefined;
  const [isDigestCached, isTagCached] = await Promise.all(references.map((each) => steps.holdsAllow(each, digest)));
  if (isDigestCached || !isTagCached) return undefined;
  const verdict = await verifyThroughTag(query, { ...written, tag, digest }, steps);
  return verdict !== 'no help' && verdict.verdict === 'allow' ? verdict : undefined;
}
