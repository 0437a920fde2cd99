// Repeats a whole finding while every cache entry behind it is sure to stay the same. That takes one look-up, where the
// rules take several and hash their keys. It changes no outcome.
import { LRUCache } from 'lru-cache';
import { monotonicNow, toMonotonicTime } from '../../concurrency/clock.ts';
import type { Verdict } from '../../image/verdict.ts';
import type { EffectivePolicy } from '../../policy/in-force/policy-set.ts';
import type { Finding } from '../finding.ts';
import type { Query, QueryOptions } from '../query.ts';
import type { Tools } from '../target.ts';
import type { StepCaches } from './step-caches.ts';

export interface Judged {
  readonly finding: Finding;
  /** Until when the same query is sure to get the same finding, as a Unix time. */
  readonly steadyUntil: number;
  /** Unset if no registry had a say. */
  readonly keychainId: string | undefined;
}

interface Entry {
  /** The finding less its policy. An entry outlives an edit, and must not keep the old version in memory. */
  readonly verdict: Verdict;
  readonly keychainId: string | undefined;
  /** On the monotonic clock. */
  readonly until: number;
  readonly voidCount: number | undefined;
}

export class RepeatedFindings {
  /** The cache hits that repeated findings stood for. */
  readonly hits = { tags: 0, verdicts: 0 };
  readonly #tools: Tools;
  readonly #caches: StepCaches;
  readonly #judge: (query: Query) => Promise<Judged>;
  readonly #entries = new LRUCache<string, Entry>({
    maxSize: 4 * 2 ** 20,
    sizeCalculation: ({ verdict }, key) => 600 + 4 * key.length + verdict.reason.length,
  });

  constructor(tools: Tools, caches: StepCaches, judge: (query: Query) => Promise<Judged>) {
    this.#tools = tools;
    this.#caches = caches;
    this.#judge = judge;
  }

  async findingFor(image: string, policy: EffectivePolicy, options: QueryOptions): Promise<Finding> {
    const { namespace = '', runningDigest = '', willBePinned, dryRun } = options;
    const key = `${this.#caches.versions.numberOf(policy, this.#tools)} ${namespace} ${runningDigest} ${willBePinned ? 1 : 0}${dryRun ? 1 : 0} ${image}`;
    // A receipt that has been voided since may have superseded a cache entry behind the finding.
    const voidCount = this.#caches.ledger?.voidCount;
    const known = this.#entries.get(key);
    if (known && known.voidCount === voidCount && monotonicNow() < known.until) {
      if (known.keychainId === undefined) return { ...known.verdict, image, policy };
      if (known.keychainId === (await options.keychain().catch(() => undefined))?.id) {
        this.hits.verdicts++;
        if (!image.includes('@')) this.hits.tags++;
        return { ...known.verdict, image, policy };
      }
    }

    const { finding, steadyUntil, keychainId } = await this.#judge({ ...options, image, policy });
    const until = toMonotonicTime(Math.min(steadyUntil, finding.verdict === 'allow' ? finding.validUntil : Infinity));
    const verdict = { ...finding, policy: undefined };
    if (monotonicNow() < until) this.#entries.set(key, { verdict, keychainId, until, voidCount });
    return finding;
  }
}
