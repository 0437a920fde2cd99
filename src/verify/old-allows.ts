// The rules for receipts. A receipt records an earlier allow, and is the fallback when the live check cannot decide.
// Only this file writes and voids (invalidates) receipts.
//
// Checking an image takes up to two *lookups*: from its tag to a digest, and from the digest to a verdict. An image's
// *spellings* are `repo@digest` and each `repo:tag`. A *source* is the registry, mirror or signature store that served
// the image or a signature.
//
// A receipt is EARNED by a live allow, for one spelling, one namespace and one policy. A dry run earns none, and
// neither does an allow whose CEL conditions read `now`.
//
// It is USED when the live check has not allowed, or has taken longer than `patienceMs` (1 s in the webhook). The rules
// then run a second time with no I/O, and the receipt replaces each lookup that
// - has no result yet;
// - met an error that says nothing about the image (`allowsFallback`): an outage, a timeout, a limit, a TLS failure, a
//   failed cloud login, a silent revocation responder, a load balancer's error page or 404, or a bug of our own;
// - failed at another registry or mirror while one of the receipt's sources was down; or
// - failed because the API server did not return a pull Secret.
// Every other lookup keeps its live result. So a rejected login refuses the image, although it voids no receipt.
//
// It never lifts a ban: verifier.ts applies bans to the result, with the digests that the receipt records.
//
// It is VALID ONLY while the requirements, keys and mirrors are those that earned it (its *basis*). It resolves a tag
// only for a pod that is pinned to that digest, since the node could otherwise pull another image.
//
// It ENDS
// - `staleTtl` after the verification, or sooner if a key or a `maxAge` expires;
// - when a live check finds the image deleted, or denies it under the same basis. That voids it in every namespace and
//   under every spelling, unless the denial was only about the spelling that was checked;
// - when its tag has moved or is gone. That voids no receipt by digest.
// A registry may hide from one login what it shows to another. So a check that finds nothing voids only the receipts
// that were earned with the same logins or, since logins are rotated, in the same namespace. A later live allow earns a
// new one.
import { within } from '../concurrency/timing.ts';
import { ANONYMOUS, type Keychain } from '../logins/keychain.ts';
import type { Reference } from '../image/reference.ts';
import {
  allow,
  type Allow,
  allowsFallback,
  type Doubt,
  STAGE,
  toUndecided,
  type Undecided,
  type Verdict,
} from '../image/verdict.ts';
import { demandsSignature } from '../policy/requirement.ts';
import { findScopeOfDigest } from '../policy/scopes.ts';
import type { Ledger } from '../receipts/ledger.ts';
import { compact, type Receipt, shortIdOf, slotOf } from '../receipts/receipt.ts';
import type { Location } from '../registry/client.ts';
import { basisOf, sameRulesTest, tagOnlyBasis } from './caching/basis.ts';
import { fetchMembers, lookUpDigest } from './image-facts.ts';
import { isPinned, type Query } from './query.ts';
import { type RegistryLookups, verifyImage } from './rules/image.ts';
import { outsideTrustId, type Tools } from './target.ts';

/**
 * Identifies the credentials that a registry request used. It omits the secrets, which must not be kept with the
 * result.
 */
export type LoginsUsed = Pick<Keychain, 'id' | 'isIncomplete'>;

/** The result of one live lookup: resolving a tag to a digest, or verifying a digest. */
export interface Observation {
  readonly reference: Reference;
  /** The digest that was verified. Unset if this is the result of resolving a tag. */
  readonly digest: string | undefined;
  readonly result: Location | Verdict;
  /** The time at which the registry gave this result, as a Unix time in milliseconds. */
  readonly seenAt: number;
  /** The registry credentials that the lookup used. Unset if reading them failed. */
  readonly keychain: LoginsUsed | undefined;
}

const NO_RECEIPT = toUndecided('there is no receipt');
/** When a tag is gone, how long the review waits for the request that checks whether its image was deleted too. */
const DELETION_CHECK_MS = 1000;

/**
 * Reads, writes and invalidates receipts for the check of one image. When the live check cannot decide, the rules run
 * again with this class in the registry's place.
 */
export class OldAllows implements RegistryLookups {
  readonly #ledger: Ledger;
  readonly #query: Query;
  readonly #tools: Tools;
  /** Identifies the KMS keys and Sigstore's public root when this check began, to detect a change while it runs. */
  readonly #trustId: string;
  /** The results so far of this check's tag resolutions and digest verifications, by `lookupKey`. */
  readonly #observed = new Map<string, Observation>();
  /** The receipts that were used in place of resolving a tag (`tags`) or verifying a digest (`verdicts`). */
  readonly used = { tags: new Set<Receipt>(), verdicts: new Set<Receipt>() };

  constructor(ledger: Ledger, query: Query, tools: Tools) {
    this.#ledger = ledger;
    this.#query = query;
    this.#tools = tools;
    this.#trustId = outsideTrustId(tools, query.policy);
  }

  remember(observation: Observation): void {
    this.#observed.set(lookupKey(observation.reference, observation.digest), observation);
  }

  // Methods that fall back on receipts

  /**
   * Verifies the image again, with receipts in place of the registry results that failed or are still awaited. Returns
   * an allow or undefined, so a refusal always keeps the reason that the live check gave.
   */
  async standIn(): Promise<Allow | undefined> {
    const verdict = await verifyImage(this.#query, this).catch(toUndecided);
    return verdict.verdict === 'allow' ? { ...verdict, staleSince: this.staleSince } : undefined;
  }

  /** The earliest verification time among the receipts that this check fell back on. Undefined if it used none. */
  get staleSince(): number | undefined {
    const times = [...this.used.tags, ...this.used.verdicts].map(({ seenAt }) => seenAt);
    return times.length > 0 ? Math.min(...times) : undefined;
  }

  resolveTag(reference: Reference): Promise<Location | { digest: string } | Undecided> {
    const live = this.#observed.get(lookupKey(reference, undefined));
    const receipt = isPinned(this.#query, reference) ? this.find(reference, undefined) : undefined;
    if (!receipt || !mayStandIn(receipt, live))
      return Promise.resolve((live?.result ?? NO_RECEIPT) as Location | Undecided);
    this.used.tags.add(receipt);
    return Promise.resolve({ digest: receipt.digest });
  }

  verifyDigest(reference: Reference, { digest }: { digest: string }): Promise<Verdict> {
    const live = this.#observed.get(lookupKey(reference, digest));
    const receipt = this.find(reference, digest);
    if (!receipt || !mayStandIn(receipt, live)) return Promise.resolve((live?.result ?? NO_RECEIPT) as Verdict);
    this.used.verdicts.add(receipt);
    const { requirements } = findScopeOfDigest(this.#query.policy.scopes, reference, digest);
    // A receipt does not record how the image passed, so it counts as verified only if there was no other way.
    const assurance = requirements.some(demandsSignature) ? 'verified' : 'unchecked';
    return Promise.resolve({ ...allow('a receipt stands in', receipt.validUntil), assurance, digest });
  }

  /** Returns the shortened digests of the manifests inside an image, if one of its receipts lists them. */
  membersOf(reference: Reference, digest: string): Receipt['members'] {
    const writtenTag = /:([^:/@]+)@/.exec(this.#query.image)?.[1];
    return [reference.tag, writtenTag, undefined]
      .map((tag) => this.#ledger.find(this.#slotOf({ ...reference, tag }, digest)))
      .find((old) => old?.digest === digest && old.members)?.members;
  }

  /**
   * Returns this namespace's receipt for a tag, or for `digest`. Undefined if it has expired, has been invalidated, or
   * was written under other requirements, keys or mirrors.
   */
  find(reference: Reference, digest: string | undefined): Receipt | undefined {
    const receipt = this.#ledger.find(this.#slotOf(reference, digest));
    if (!receipt || (digest !== undefined && digest !== receipt.digest)) return undefined;
    const basis = basisOf(this.#query, reference, receipt, this.#tools);
    const serves = receipt.basis === basis || (digest === undefined && receipt.basis === tagOnlyBasis(basis));
    return serves ? receipt : undefined;
  }

  // Methods that write receipts

  /**
   * Writes the receipts for a live allow of the whole image. They are usable at once. The promise waits only for the
   * request that lists an index's manifests, so a review need not await it.
   */
  async earn(verdict: Allow): Promise<void> {
    if (this.#query.dryRun) return;
    const writes: Promise<void>[] = [];
    for (const lookup of this.#observed.values()) {
      const { reference, result } = lookup;
      if ('verdict' in result) {
        // The receipt for `repo:tag` is written in the `else` branch, since it also needs the tag's resolution.
        if (result.verdict === 'allow' && reference.tag === undefined) writes.push(this.write(lookup));
      } else if (result.digest === verdict.digest) {
        const verified = this.#observed.get(lookupKey(reference, result.digest));
        if (verified && isAllow(verified.result))
          writes.push(this.write({ ...verified, seenAt: Math.min(verified.seenAt, lookup.seenAt) }));
        else this.#writeTagOnly(lookup, result);
      }
    }
    await Promise.all(writes);
  }

  /** Writes the receipt of one verified digest. */
  async write(lookup: Observation): Promise<void> {
    const { reference, digest, result } = lookup;
    if (digest === undefined || !isAllow(result) || result.readsClock) return;
    const receipt = this.#receiptOf(lookup, digest, result);
    const members = this.#knownMembers(reference, digest);
    // Fetch the members (the digests inside an index) if they are unknown. Without them, adding a policy scope for any
    // digest in the repository would invalidate this receipt, since that digest might be inside the index.
    if (!this.#record(reference, { ...receipt, members }) || members) return;
    const fetched = await fetchMembers(this.#query, reference, digest, this.#tools).catch(() => undefined);
    if (fetched) this.#record(reference, { ...receipt, members: fetched }, true);
  }

  /**
   * Writes a receipt that says only which digest a tag resolved to, and not that the digest was verified. That is
   * enough for an image whose digest has a policy exception.
   */
  #writeTagOnly(lookup: Observation, { digest, endpoint }: Location): void {
    if (this.find(lookup.reference, digest)) return;
    const receipt = this.#receiptOf(lookup, digest, { validUntil: Infinity, sources: [endpoint.name] });
    const basis = tagOnlyBasis(basisOf(this.#query, lookup.reference, receipt, this.#tools));
    if (this.#ledger.isWorthWriting(receipt, (old) => old.basis === basis))
      this.#ledger.record(compact({ ...receipt, basis }));
  }

  #record(reference: Reference, receipt: Omit<Receipt, 'basis'>, addsMembers = false): boolean {
    const hasBasis = (old: Receipt): boolean => old.basis === basisOf(this.#query, reference, old, this.#tools);
    if (!addsMembers && !this.#ledger.isWorthWriting(receipt, hasBasis)) return false;
    // Skip the write if a KMS key or Sigstore's root changed during this check. Otherwise the receipt would be valid
    // under keys that never verified the image.
    if (this.#trustId !== outsideTrustId(this.#tools, this.#query.policy)) return false;
    this.#ledger.record(compact({ ...receipt, basis: basisOf(this.#query, reference, receipt, this.#tools) }));
    return true;
  }

  #receiptOf(
    { reference, seenAt, keychain }: Observation,
    digest: string,
    { validUntil, sources }: Pick<Allow, 'validUntil' | 'sources'>,
  ): Omit<Receipt, 'basis'> {
    const origin = { logins: keychain && shortIdOf(keychain.id), sources: sources?.map(shortIdOf) };
    return { ...this.#subject(reference, digest), ...origin, members: undefined, seenAt, validUntil };
  }

  /**
   * Returns the shortened digests of the manifests inside the image, if they are known without a request: from an
   * earlier receipt, or `[]` if resolving the tag showed a single image. Otherwise returns undefined.
   */
  #knownMembers(reference: Reference, digest: string): Receipt['members'] {
    const location = this.#observed.get(lookupKey(reference, undefined))?.result;
    if (location && 'endpoint' in location && location.isSingleImage) return [];
    return this.membersOf(reference, digest);
  }

  // Methods that invalidate receipts

  /**
   * Invalidates the receipts that a live result contradicts. Call it for every result, even one that arrives after the
   * review has ended.
   */
  async voidContradicted(observation: Observation): Promise<void> {
    const { reference, digest, result } = observation;
    if (!mayVoid(result)) return;
    const { namespace, policy, repository, tag } = this.#subject(reference, '');
    const isUnderSameRules = sameRulesTest(this.#query, reference, this.#tools);
    const contradiction = {
      policy,
      repository,
      kind: [tag, digest, namespace, observation.keychain?.id].join(' '),
      // Date a tag's move 1 ms early. The receipt for the tag's new image is dated `observation.seenAt`, and must be
      // newer than the invalidation of the old one.
      seenAt: 'verdict' in result ? observation.seenAt : observation.seenAt - 1,
      voids: voidTest(observation, namespace, isUnderSameRules),
    };
    const [voided] = digest === undefined ? this.#ledger.voidedBy(contradiction) : [];
    // Give a tag's resolution to the ledger only if it invalidates a receipt. The ledger remembers a limited number of
    // contradictions, and most tags have not moved.
    if (digest !== undefined || voided) this.#ledger.contradict(contradiction);

    // The tag is gone. If its image was deleted too, also invalidate the receipts for its digest and its other tags.
    if (!voided || !('verdict' in result)) return;
    const checking = lookUpDigest(this.#query, reference, voided.digest, this.#tools).then(async (error) => {
      if (error) await this.voidContradicted({ ...observation, digest: voided.digest, result: error });
    });
    await within(checking, DELETION_CHECK_MS, () => undefined);
  }

  /**
   * True if, since `seenAt`, the image's receipt was invalidated or its tag moved. A result that was cached at `seenAt`
   * must then be reloaded: it may be wrong, and a receipt written from it would be too old to replace the stored one.
   */
  isSuperseded(reference: Reference, digest: string, seenAt: number): boolean {
    const subject = this.#subject(reference, digest);
    return this.#ledger.isSuperseded(slotOf(subject), digest, seenAt) || this.#ledger.wasVoidedSince(subject, seenAt);
  }

  #slotOf(reference: Reference, digest: string | undefined): string {
    return slotOf(this.#subject(reference, digest ?? ''));
  }

  #subject({ name, tag = '' }: Reference, digest: string): Parameters<typeof slotOf>[0] {
    const { namespace = '', policy } = this.#query;
    return { namespace, policy: policy.name, repository: name, tag, digest };
  }
}

/**
 * True if the receipt may replace `live`, the result of resolving the tag or verifying the digest: that result has not
 * arrived yet, or is a failure that says nothing about the image.
 */
function mayStandIn(receipt: Receipt, live: Observation | undefined): boolean {
  if (!live) return true;
  if (isAllow(live.result)) return false;
  return missedTheSource(live, receipt) || (isError(live.result) && allowsFallback(live.result));
}

/**
 * True if the live check could not look where the receipt's signature was found: that server was down, or a pull Secret
 * could not be read.
 */
function missedTheSource({ result, keychain }: Observation, receipt: Receipt): boolean {
  if (hasDoubtAbout(receipt.sources, ['down'], result) && !isDeletedAtSource(result, receipt)) return true;
  const lacksLogins = keychain?.isIncomplete === true && receipt.logins !== shortIdOf(keychain.id);
  return lacksLogins && (foundNothing(result, receipt) || ('code' in result && result.code === 'unauthorized'));
}

/**
 * Returns a predicate that is true for each receipt, of the same policy and repository, that a live result disproves.
 * The ledger keeps the predicate for minutes, so it must not capture the `Query`, which would keep its policy in
 * memory.
 */
function voidTest(
  observation: Observation,
  namespace: string,
  isUnderSameRules: ReturnType<typeof sameRulesTest>,
): (receipt: Receipt) => boolean {
  const { reference, digest, result, keychain } = observation;
  return (receipt) => {
    const isSameImage = digest === undefined ? receipt.tag === reference.tag : receipt.digest === digest;
    if (!isSameImage || missedTheSource(observation, receipt)) return false;
    if (foundNothing(result, receipt) && !wouldHaveSeen(receipt, namespace, keychain)) return false;

    if (!('verdict' in result)) return result.digest !== receipt.digest;
    if (result.code === 'image-not-found' || isDeletedAtSource(result, receipt)) return true;
    return isDenialButForQuirks(result) && isUnderSameRules(receipt, result);
  };
}

/**
 * True if these registry credentials can be assumed to have the same access as those with which the receipt was
 * written.
 */
function wouldHaveSeen(receipt: Receipt, namespace: string, keychain: LoginsUsed | undefined): boolean {
  // A receipt of release 0.2.0 does not record its credentials, so assume that they were the same.
  if (receipt.logins === undefined || (keychain && receipt.logins === shortIdOf(keychain.id))) return true;
  // If the logins differ but the namespace is the same, they were most likely rotated and have the same access. An
  // anonymous pod, though, may simply lack its pull Secret.
  return receipt.namespace === namespace && keychain?.id !== ANONYMOUS.id;
}

function foundNothing(result: Observation['result'], receipt: Receipt): boolean {
  if ('stage' in result && result.stage === STAGE.nothingFound) return true;
  if ('code' in result && result.code === 'image-not-found') return true;
  return hasDoubtAbout(receipt.sources, ['nothing-found', 'no-image'], result);
}

/**
 * True if the endpoint that served the image (the receipt's first source) now reports that the image does not exist.
 */
function isDeletedAtSource(result: Observation['result'], { sources }: Receipt): boolean {
  return hasDoubtAbout(sources?.slice(0, 1), ['no-image'], result);
}

/**
 * True for a denial, and for an error that is only a registry's odd way to say "not found", such as a 403 for a missing
 * signature file.
 */
function isDenialButForQuirks(verdict: Verdict): boolean {
  if (verdict.verdict !== 'error') return verdict.verdict === 'deny';
  return !allowsFallback(verdict) && (verdict.doubts ?? []).some(({ kind }) => kind === 'quirk');
}

/**
 * False for a result that cannot invalidate any receipt: an allow, or an error in which no registry reported the image
 * missing. This saves searching the receipts.
 */
function mayVoid(result: Observation['result']): boolean {
  if (!('verdict' in result) || isDenialButForQuirks(result) || result.code === 'image-not-found') return true;
  return (result.doubts ?? []).some(({ kind }) => kind === 'no-image');
}

function hasDoubtAbout(
  sources: Receipt['sources'],
  kinds: Doubt['kind'][],
  { doubts = [] }: Observation['result'],
): boolean {
  return doubts.some(
    (doubt) => kinds.includes(doubt.kind) && 'source' in doubt && sources?.includes(shortIdOf(doubt.source)),
  );
}

function isAllow(result: Observation['result']): result is Allow {
  return 'verdict' in result && result.verdict === 'allow';
}

function isError(result: Observation['result']): result is Undecided {
  return 'verdict' in result && result.verdict === 'error';
}

function lookupKey({ name, tag = '' }: Reference, digest: string | undefined): string {
  return `${name}:${tag}@${digest ?? ''}`;
}
