// Repeats a whole finding while every cache entry behind it is sure to stay the same. That takes one look-up, where the
// rules take several and hash their keys. It changes no outcome.
import { LRUCache } from 'lru-cache';
import { monotonicNow, toMonotonicTime } from '../../concurrency/clock.ts';
import type { EffectivePolicy } from '../../policy/in-force/policy-set.ts';
import { getOrCreate } from '../../support/maps.ts';
import type { Finding } from '../finding.ts';
import type { Query, QueryOptions } from '../query.ts';
import type { Tools } from '../target.ts';
import type { LookupCaches } from './lookup-caches.ts';

export interface Judged {
  readonly finding: Finding;
  /** Until when the same query is sure to get the same finding, as a Unix time. */
  readonly steadyUntil: number;
  /** Unset if no registry had a say. */
  readonly keychainId: string | undefined;
}

interface Entry {
  readonly bytes: number;
  readonly keychainId: string | undefined;
  /** On the monotonic clock. */
  readonly until: number;
  readonly voidCount: number | undefined;
}

export class RepeatedFindings {
  /** The cache hits that repeated findings stood for. */
  readonly hits = { tags: 0, verdicts: 0 };
  readonly #tools: Tools;
  readonly #caches: LookupCaches;
  readonly #judge: (query: Query) => Promise<Judged>;
  readonly #entries = new LRUCache<string, Entry>({
    maxSize: 4 * 2 ** 20,
    sizeCalculation: ({ bytes }) => bytes,
  });
  /** A finding holds its policy, and an entry outlives an edit. So a finding is kept only while both are in use. */
  readonly #findings = new WeakMap<EffectivePolicy, WeakMap<Entry, Finding>>();

  constructor(tools: Tools, caches: LookupCaches, judge: (query: Query) => Promise<Judged>) {
    this.#tools = tools;
    this.#caches = caches;
    this.#judge = judge;
  }

  async findingFor(image: string, policy: EffectivePolicy, options: QueryOptions): Promise<Finding> {
    const { namespace = '', runningDigest = '', willBePinned, dryRun } = options;
    const key = `${this.#caches.versions.numberOf(policy, this.#tools)} ${namespace} ${runningDigest} ${willBePinned ? 1 : 0}${dryRun ? 1 : 0} ${image}`;
    // A receipt that has been voided since may have superseded a cache entry behind the finding.
    const voidCount = this.#caches.ledger?.voidCount;
    const entry = this.#entries.get(key);
    const known = entry && this.#findings.get(policy)?.get(entry);
    if (known && entry.voidCount === voidCount && monotonicNow() < entry.until) {
      if (entry.keychainId === undefined) return known;
      if (entry.keychainId === (await options.keychain()).id) return this.#countHits(known);
    }

    const { finding, steadyUntil, keychainId } = await this.#judge({ ...options, image, policy });
    const until = toMonotonicTime(Math.min(steadyUntil, finding.verdict === 'allow' ? finding.validUntil : Infinity));
    if (monotonicNow() < until) {
      const added = { keychainId, until, voidCount, bytes: 700 + 4 * key.length + finding.reason.length };
      this.#entries.set(key, added);
      getOrCreate(this.#findings, policy, () => new WeakMap()).set(added, finding);
    }
    return finding;
  }

  #countHits(finding: Finding): Finding {
    this.hits.verdicts++;
    if (!finding.image.includes('@')) this.hits.tags++;
    return finding;
  }
}
