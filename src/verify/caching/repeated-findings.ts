// A fast path that caches each image's finding (its final verdict under one policy). It sits in front of two other
// caches, of tags' digests and of signature checks, and an entry lasts only while theirs stay fresh. A cache hit costs
// one map lookup, where running the rules costs several, each with a hashed cache key. It never changes a verdict.
import { LRUCache } from 'lru-cache';
import { monotonicNow, toMonotonicTime } from '../../concurrency/clock.ts';
import type { EffectivePolicy } from '../../policy/in-force/policy-set.ts';
import { contentId } from '../../support/bytes.ts';
import { getOrCreate } from '../../support/maps.ts';
import type { Finding } from '../finding.ts';
import type { Query, QueryOptions } from '../query.ts';
import type { Tools } from '../target.ts';
import type { LookupCaches } from './lookup-caches.ts';

export interface Judged {
  readonly finding: Finding;
  /** The Unix time until which the finding may be reused. */
  readonly steadyUntil: number;
  /** The ID of the registry credentials that the finding depended on. Unset if it needed no registry. */
  readonly keychainId: string | undefined;
}

interface Entry {
  readonly bytes: number;
  readonly keychainId: string | undefined;
  /** The time at which the entry expires, on the monotonic clock. */
  readonly until: number;
  readonly voidCount: number | undefined;
}

export class RepeatedFindings {
  /** For metrics: the tag and verdict cache hits that this fast path made unnecessary. */
  readonly hits = { tags: 0, verdicts: 0 };
  readonly #tools: Tools;
  readonly #caches: LookupCaches;
  readonly #judge: (query: Query) => Promise<Judged>;
  readonly #entries = new LRUCache<string, Entry>({
    maxSize: 4 * 2 ** 20,
    sizeCalculation: ({ bytes }) => bytes,
  });
  /**
   * The cached findings, weakly keyed by their policy and then by their `Entry` in the LRU cache. A finding references
   * its policy, so if the LRU cache held the finding itself, a replaced policy would stay in memory.
   */
  readonly #findings = new WeakMap<EffectivePolicy, WeakMap<Entry, Finding>>();

  constructor(tools: Tools, caches: LookupCaches, judge: (query: Query) => Promise<Judged>) {
    this.#tools = tools;
    this.#caches = caches;
    this.#judge = judge;
  }

  async findingFor(image: string, policy: EffectivePolicy, options: QueryOptions): Promise<Finding> {
    const key = `${this.#caches.versions.numberOf(policy, this.#tools)} ${keyOf(options)} ${image}`;
    // If any receipt (a saved record that the image was allowed) has been invalidated since the finding was cached,
    // treat it as a cache miss: that receipt may be this image's, and the cached allow would then be wrong too.
    const voidCount = this.#caches.ledger?.voidCount;
    const entry = this.#entries.get(key);
    const known = entry && this.#findings.get(policy)?.get(entry);
    if (known && entry.voidCount === voidCount && monotonicNow() < entry.until) {
      if (entry.keychainId === undefined) return known;
      // If the logins cannot be read, the rules decide whether that matters.
      const keychain = await options.keychain().catch(() => undefined);
      if (entry.keychainId === keychain?.id) return this.#countHits(known);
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

/** Returns the part of the cache key for the options that can change a finding. */
function keyOf(options: QueryOptions): string {
  const { namespace = '', runningDigest = '', willBePinned, dryRun, logsDigest, breakGlass = [] } = options;
  const opened = breakGlass.length === 0 ? '' : contentId(JSON.stringify(breakGlass));
  return `${namespace} ${runningDigest} ${willBePinned ? 1 : 0}${dryRun ? 1 : 0}${logsDigest ? 1 : 0}${opened}`;
}
