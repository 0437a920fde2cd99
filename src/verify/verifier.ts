// Adds caching, the timeout and the fallback on receipts (saved records that an image was allowed) to the rules in
// rules/image.ts. The rules run against the registry first. If that is slow or does not allow, they run again against
// the receipts. old-allows.ts says when a receipt may be used. Bans come last, so that they outrank all of that.
import { monotonicNow, toWallTime } from '../concurrency/clock.ts';
import { Job } from '../concurrency/job.ts';
import type { CacheStats } from '../concurrency/loading-cache.ts';
import { within } from '../concurrency/timing.ts';
import { takeTurn } from '../concurrency/turns.ts';
import { parseImage, type Reference, referencesOf } from '../image/reference.ts';
import {
  type Allow,
  deny,
  type ErrorKind,
  toUndecided,
  type Undecided,
  UndecidedError,
  type Verdict,
} from '../image/verdict.ts';
import { ANONYMOUS } from '../logins/keychain.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import type { InvalidPolicy } from '../policy/policy.ts';
import type { SignatureRequirement } from '../policy/requirement.ts';
import type { Wait } from '../registry/waits.ts';
import { printable } from '../support/text.ts';
import { BanCheck } from './ban-check.ts';
import { LiveLookups } from './caching/live-lookups.ts';
import { type Judged, RepeatedFindings } from './caching/repeated-findings.ts';
import { type CacheSettings, LookupCaches } from './caching/lookup-caches.ts';
import { type Finding, isBan, toFinding } from './finding.ts';
import { OldAllows } from './old-allows.ts';
import { newJob, type Query, type QueryOptions } from './query.ts';
import { describeLapse } from './rules/exceptions.ts';
import { readImage, verifyImage } from './rules/image.ts';
import { readingsOf, unwaivableIfNameFails } from './rules/name.ts';
import { findEverySigner, type Signers } from './search/every-signer.ts';
import type { Tools } from './target.ts';

export interface VerifierOptions extends Tools {
  readonly cache?: Partial<CacheSettings>;
}

const OWN_QUEUE: Wait = {
  what: "Countersign's own queue, or a request that it shares with another image",
  remedy: 'Try again: the check goes on in the background. If this is common, give Countersign more CPU or replicas',
};

type Decision = Omit<Judged, 'finding'> & { readonly verdict: Verdict };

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
    this.#repeated = new RepeatedFindings(options, this.#caches, (query) => this.#judgeInTurn(query));
  }

  get cacheStats(): Record<string, CacheStats> {
    const statsOf = (name: 'tags' | 'verdicts'): CacheStats => {
      const { stats } = this.#caches[name];
      return { ...stats, hit: stats.hit + this.#repeated.hits[name], stale: this.#fallbackCounts[name] };
    };
    return {
      tags: statsOf('tags'),
      verdicts: statsOf('verdicts'),
      members: this.#caches.members.stats,
      ...this.#tools.registry.cacheStats,
    };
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

  /**
   * Lists everyone who signed the image of `finding`, under each of its full names, which takes a second search. An image
   * whose signatures were not needed is searched only if `extra` is given: requirements that recognise a signer whom the
   * policy may not name. Returns undefined if there was no search.
   */
  async everySignerOf(
    finding: Finding,
    options: QueryOptions,
    extra?: readonly SignatureRequirement[],
  ): Promise<Signers[] | undefined> {
    const { image, policy } = finding;
    const written = readImage(image);
    const wasSearched = finding.verdict === 'allow' ? finding.assurance === 'verified' : finding.digest !== undefined;
    if (!policy.valid || 'verdict' in written || finding.verdict === 'error' || !(wasSearched || extra))
      return undefined;
    const query = { ...options, image, policy, job: newJob(options) };
    const digest = written.digest ?? finding.digest ?? finding.seenDigest ?? options.runningDigest;
    const search = (reference: Reference): Promise<Signers> =>
      findEverySigner(query, { reference, digest, extra }, this.#tools);
    return query.job.run(() => Promise.all(readingsOf(query, written).map(search)));
  }

  /** A pod may ask for thousands of findings at once, so each waits for a turn of the main thread. */
  async #judgeInTurn(query: Query): Promise<Judged> {
    const { namespace, timeoutMs = Infinity } = query;
    const turn = takeTurn(new Job(namespace, { awaitedMs: timeoutMs, graceMs: 0 }));
    if (!turn) return this.#judge(query);
    const startedAt = monotonicNow();
    await within(turn, timeoutMs, () => {
      throw timeoutError(timeoutMs, OWN_QUEUE, 'inconclusive');
    });
    return this.#judge({ ...query, timeoutMs: timeoutMs - (monotonicNow() - startedAt) });
  }

  async #judge(query: Query): Promise<Judged> {
    const { image, policy } = query;
    const written = readImage(image);
    if ('verdict' in written)
      return { finding: toFinding(image, policy, written), steadyUntil: Infinity, keychainId: undefined };

    const { ledger } = this.#caches;
    const oldAllows = ledger && new OldAllows(ledger, query, this.#tools);
    // A pod whose pull Secrets cannot be used is still checked against the bans, as far as no login allows.
    const banQuery = { ...query, keychain: () => query.keychain().catch(() => ANONYMOUS) };
    const lookups = new LiveLookups(banQuery, this.#caches, this.#tools, oldAllows && { oldAllows, onSlow: undefined });
    const bans = new BanCheck(query, written, { lookups, oldAllows, registry: this.#tools.registry });
    const banned = Promise.withResolvers<Decision>();
    bans.start((verdict) => banned.resolve({ verdict, steadyUntil: Infinity, keychainId: undefined }));

    const decision = await Promise.race([this.#decide(query, oldAllows), banned.promise]);
    const verdict = withLapse(await bans.apply(decision.verdict), query, written);
    return {
      finding: toFinding(image, policy, verdict),
      steadyUntil: Math.min(decision.steadyUntil, bans.steadyUntil),
      keychainId: decision.keychainId ?? lookups.keychainId,
    };
  }

  /** Applies every rule but the bans: against the registry first, and then against the receipts. */
  async #decide(query: Query, oldAllows: OldAllows | undefined): Promise<Decision> {
    const { timeoutMs = Infinity } = query;
    const startedAt = monotonicNow();
    const fallback = this.#caches.standsIn ? oldAllows : undefined;

    const fromReceipts = Promise.withResolvers<Allow>();
    const onSlow = fallback && ((): void => void fallback.standIn().then((old) => old && fromReceipts.resolve(old)));
    const lookups = new LiveLookups(query, this.#caches, this.#tools, oldAllows && { oldAllows, onSlow });
    // The live check continues after a fallback or a timeout, so that it still fills the cache and writes its receipt.
    const live = verifyImage(query, lookups).then((verdict) => {
      if (verdict.verdict === 'allow' && oldAllows) this.#inBackground(oldAllows.earn(verdict));
      return verdict;
    });
    const timedOut = (): Undecided => this.#timeout(query, startedAt, lookups);
    let verdict = await within(Promise.race([live, fromReceipts.promise]), timeoutMs, timedOut);
    if (verdict.verdict !== 'allow' && lookups.hasStarted) verdict = (await fallback?.standIn()) ?? verdict;

    if (verdict.staleSince !== undefined && fallback) {
      this.#fallbackCounts.tags += fallback.used.tags.size;
      this.#fallbackCounts.verdicts += fallback.used.verdicts.size;
    }
    const isCacheable = verdict.verdict !== 'error' && verdict.staleSince === undefined;
    return { verdict, steadyUntil: isCacheable ? lookups.steadyUntil : 0, keychainId: lookups.keychainId };
  }

  /**
   * Builds the timeout verdict. It counts as an outage, which `onError: allow` admits, only if the image's registry was
   * slow or failing during the check, and every error so far was an outage too.
   */
  #timeout(query: Query, startedAt: number, lookups: LiveLookups): Undecided {
    const { image, policy, timeoutMs = Infinity } = query;
    const pulled = readingsOf(query, parseImage(image)).map((reading) => referencesOf(reading)[0]);
    const hasStalled = ({ host }: Reference): boolean =>
      this.#tools.registry.hasStalled({ registries: policy.registryConfig, imageHost: host }, toWallTime(startedAt));
    const kind = !lookups.hasOtherError && pulled.some(hasStalled) ? 'outage' : 'inconclusive';
    let timedOut = toUndecided(timeoutError(timeoutMs, this.#longestWait(query, pulled, lookups), kind));
    for (const reference of pulled) timedOut = unwaivableIfNameFails(timedOut, query, reference);
    return timedOut;
  }

  #longestWait({ policy }: Query, pulled: readonly Reference[], { hasStarted, keychainId }: LiveLookups): Wait {
    if (hasStarted && keychainId === undefined)
      return { what: "the pod's pull secrets from the API server", remedy: 'Check the API server, then try again' };
    const asked = { registries: policy.registryConfig, keychain: { id: keychainId ?? '' } };
    const waits = pulled.map(({ name }) => this.#tools.registry.longestWait({ ...asked, imageName: name }));
    return waits.find((wait) => wait !== undefined) ?? OWN_QUEUE;
  }

  #inBackground(work: Promise<void>): void {
    const settled = work.catch(() => undefined).then(() => void this.#background.delete(settled));
    this.#background.add(settled);
  }
}

function timeoutError(timeoutMs: number, { what, remedy }: Wait, kind: ErrorKind): UndecidedError {
  const reason = `no verdict within ${(timeoutMs / 1000).toFixed(1)} s; it was waiting for ${what}`;
  return new UndecidedError('timeout', reason, { kind, remedy });
}

/** Adds to a refusal that an exception or a break-glass for the image has ended, since that is often why it is new. */
function withLapse(verdict: Verdict, query: Query, written: Reference): Verdict {
  if (verdict.verdict === 'allow' || isBan(verdict)) return verdict;
  const digest = written.digest ?? verdict.digest ?? query.runningDigest;
  const references = readingsOf(query, written).flatMap((reading) => referencesOf({ ...reading, digest }));
  const lapse = describeLapse(query, references);
  return lapse === undefined ? verdict : { ...verdict, reason: `${printable(verdict.reason, 1500)}; ${lapse}` };
}

function refusalUnder({ name, problem, isUnfinished }: InvalidPolicy): Verdict {
  if (!isUnfinished) return deny('no-policy', 'rule', name ? `the policy is invalid: ${problem}` : problem);
  const reason = `the policy is not in force yet, and is being loaded again: ${problem}`;
  return toUndecided(new UndecidedError('timeout', reason, { kind: 'inconclusive', remedy: 'Try again in a moment' }));
}
