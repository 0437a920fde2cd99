// Applies a policy's bans to one image, after every other rule, so that no exception, receipt or `onError` lifts them.
// That takes the image's digest and the digests inside it, which an accepting scope or an exception never looks up.
//
// A ban must not turn a registry's trouble into an outage. If such a look-up fails, the verdict stands and gains a
// warning. The digest that is found here is reported as `seenDigest`, and never makes the image need a pin. With
// no bans, a waived image's digest is still looked up briefly, for the decision log.
import { monotonicNow } from '../concurrency/clock.ts';
import { isSha256Digest } from '../image/digest.ts';
import type { Reference } from '../image/reference.ts';
import { type Denial, deny, type Undecided, type Verdict } from '../image/verdict.ts';
import type { Location, RegistryClient } from '../registry/client.ts';
import { getOrCreate } from '../support/maps.ts';
import { digestsAmong } from './caching/basis.ts';
import type { LiveLookups } from './caching/live-lookups.ts';
import { waitUnlessHanging } from './caching/patience.ts';
import { isAdmittedOnError, isBan, isWaived } from './finding.ts';
import type { Members } from './image-facts.ts';
import type { OldAllows } from './old-allows.ts';
import { isPinned, type Query } from './query.ts';
import { findBan, liftedUntil } from './rules/bans.ts';
import { hasRejectedDigest } from './rules/digest-scopes.ts';
import { denialAsWritten, readingsOf } from './rules/name.ts';

type Found = Location | { readonly digest: string };

/** What was learnt about one full name of the image. */
interface Outcome {
  readonly denial?: Denial | undefined;
  readonly digest?: string | undefined;
  /** Why a ban may have been missed. */
  readonly problem?: string | undefined;
  /** The time at which an exception that lifts a `reject` scope lapses. */
  readonly validUntil?: number;
}

export interface BanTools {
  readonly lookups: LiveLookups;
  readonly registry: RegistryClient;
  /** The receipts (saved records that the image was allowed), which remember a tag's digest and an index's members. */
  readonly oldAllows: OldAllows | undefined;
}

/** How long a waived image goes without a new try, after its digest could not be looked up for the log. */
const LOG_RETRY_MS = 30_000;

export class BanCheck {
  readonly #query: Query;
  readonly #tools: BanTools;
  readonly #readings: readonly Reference[];
  readonly #tags = new Map<Reference, Promise<Location | Undecided>>();
  readonly #members = new Map<string, Promise<Members | Undecided>>();
  /** False for an image that its name alone denies. The policy may reject its host, which is then never dialled. */
  #hasStarted = false;
  /** Set after a failed look-up, in place of the lookups' own time: until when the result may be reused. */
  #reuseUntil: number | undefined;

  constructor(query: Query, written: Reference, tools: BanTools) {
    this.#query = query;
    this.#tools = tools;
    this.#readings = readingsOf(query, written);
  }

  /** The Unix time until which the result of `apply` may be reused. */
  get steadyUntil(): number {
    return this.#reuseUntil ?? this.#tools.lookups.steadyUntil;
  }

  /**
   * Starts the look-ups beside the image's verification, so that their results are there even if that uses up all the
   * time. Calls `onBan` as soon as the image is found to be banned.
   */
  start(onBan: (denial: Denial) => void): void {
    if (this.#query.policy.bans.size === 0 || denialAsWritten(this.#query)) return;
    this.#hasStarted = true;
    for (const reading of this.#readings) {
      // If this fails, `apply` meets the same failure and reports it.
      this.#lookUp(reading, this.#knownDigest(reading), false).then(
        ({ denial }) => denial && onBan(denial),
        () => undefined,
      );
    }
  }

  /** Returns a denial if the image is banned, and otherwise `verdict`, with a warning if a ban may have been missed. */
  async apply(verdict: Verdict): Promise<Verdict> {
    if (isBan(verdict)) return verdict;
    const outcomes = await Promise.all(this.#readings.map((reading) => this.#outcomeOf(reading, verdict)));
    const denial = outcomes.find((each) => each.denial)?.denial;
    if (denial) return denial;
    const problem = outcomes.find((each) => each.problem !== undefined)?.problem;
    const warning = problem === undefined ? undefined : `it could not be checked against the policy's bans: ${problem}`;
    if (verdict.verdict !== 'allow')
      return isAdmittedOnError(verdict, this.#query.policy) ? { ...verdict, warning } : verdict;
    const validUntil = Math.min(verdict.validUntil, ...outcomes.map((each) => each.validUntil ?? Infinity));
    return { ...verdict, seenDigest: outcomes[0]?.digest, warning, validUntil };
  }

  async #outcomeOf(reading: Reference, verdict: Verdict): Promise<Outcome> {
    const digest = this.#knownDigest(reading, verdict.digest);
    if (!this.#needsLookUp(reading, verdict)) {
      if (digest !== undefined) return { digest, denial: findBan(this.#query, reading, digest) };
      return isWaived(verdict) && this.#query.logsDigest ? this.#digestForLog(reading) : {};
    }
    // If a receipt stood in for the registry, do not wait for that registry again.
    const isStale = verdict.staleSince !== undefined;
    const remembered = isStale ? this.#fromReceipt(reading, digest) : undefined;
    const outcome = remembered ?? (await this.#lookUp(reading, digest, isStale));
    if (outcome.problem === undefined || outcome.denial) return outcome;
    // `onError: allow` may be about to admit a tag that cannot be resolved. Stop it if it last led to a banned build.
    const lastDigest =
      verdict.verdict === 'error' ? this.#tools.oldAllows?.find(reading, undefined)?.digest : undefined;
    const fallback = this.#fromReceipt(reading, outcome.digest ?? lastDigest);
    return fallback && (fallback.denial || outcome.digest !== undefined) ? fallback : outcome;
  }

  #needsLookUp(reading: Reference, verdict: Verdict): boolean {
    if (verdict.verdict === 'deny') return this.#hasStarted;
    // An image that is not waived has already met the `reject` scopes, in rules/digest.ts.
    return this.#query.policy.bans.size > 0 || (isWaived(verdict) && hasRejectedDigest(this.#query, reading));
  }

  /** Looks for a ban on the image's digest, and then on those inside it. Each request is made once for a check. */
  async #lookUp(reading: Reference, knownDigest: string | undefined, isBrief: boolean): Promise<Outcome> {
    const found = knownDigest === undefined ? await this.#resolve(reading, isBrief) : { digest: knownDigest };
    if ('verdict' in found) {
      this.#reuseUntil = 0;
      return { problem: found.reason };
    }
    const { digest } = found;
    if (!isSha256Digest(digest))
      return { denial: deny('invalid-reference', 'rule', 'bans name images by sha256 alone') };
    const denial = findBan(this.#query, reading, digest);
    if (denial) return { denial };

    const listed = await this.#listMembers(reading, found, isBrief);
    const { digests, problem } = 'verdict' in listed ? { digests: [], problem: listed.reason } : listed;
    if (problem !== undefined) this.#reuseUntil = 0;
    return { ...this.#judge(reading, digest, digests), problem };
  }

  #judge(reading: Reference, digest: string, members: readonly string[]): Outcome {
    const denial = findBan(this.#query, reading, digest, members);
    return { denial, digest, validUntil: liftedUntil(this.#query, reading, [digest, ...members]) };
  }

  /** Judges a digest by the members that its receipt lists. Undefined if that can neither ban nor clear it. */
  #fromReceipt(reading: Reference, digest: string | undefined): Outcome | undefined {
    if (digest === undefined) return undefined;
    // A receipt holds only the first digits of each member, so compare each stopped digest by its own first digits.
    const shortened = this.#tools.oldAllows?.membersOf(reading, digest);
    const { bans, scopes } = this.#query.policy;
    const members = [bans, scopes.digests.get(reading.name)].flatMap((table) => digestsAmong(table, shortened ?? []));
    const outcome = this.#judge(reading, digest, members);
    return outcome.denial !== undefined || shortened !== undefined ? outcome : undefined;
  }

  /** Returns the digest that the node will run, if that is known with no look-up. */
  #knownDigest(reading: Reference, verifiedDigest?: string): string | undefined {
    // A short name with an alias may lead to another build under each of its names, unless the pod is pinned.
    const hasOneDigest = this.#readings.length === 1 || isPinned(this.#query, reading);
    return reading.digest ?? this.#query.runningDigest ?? (hasOneDigest ? verifiedDigest : undefined);
  }

  async #digestForLog(reading: Reference): Promise<Outcome> {
    const found = await this.#resolve(reading, true);
    if ('verdict' in found) this.#reuseUntil ??= Date.now() + LOG_RETRY_MS;
    return { digest: found.digest };
  }

  #resolve(reading: Reference, isBrief: boolean): Promise<Location | Undecided> {
    const lookup = getOrCreate(this.#tags, reading, () => this.#tools.lookups.resolveTag(reading));
    return this.#wait(lookup, reading, isBrief);
  }

  #listMembers(reading: Reference, found: Found, isBrief: boolean): Promise<Members | Undecided> {
    const start = (): Promise<Members | Undecided> => this.#tools.lookups.listMembers(reading, found);
    return this.#wait(getOrCreate(this.#members, `${reading.name}@${found.digest}`, start), reading, isBrief);
  }

  #wait<T extends object>(lookup: Promise<T>, reference: Reference, isBrief: boolean): Promise<T | Undecided> {
    const waitedMs = (): number => monotonicNow() - this.#tools.lookups.waitingSince;
    return waitUnlessHanging(lookup, this.#query, this.#tools.registry, { reference, waitedMs, isBrief });
  }
}
