// When an old allow is used, and when it ends. Receipts are the only memory of old allows, and only this file writes and
// voids them.
//
// Checking an image takes up to two *steps* at a registry: looking up its tag, and verifying its digest. Its *spellings* are
// `repo@digest` and each `repo:tag`. A *source* is the registry, mirror or store that served the image or a signature.
//
// A receipt is EARNED by a live allow, for one spelling, in the namespace and under the policy that asked. A dry run earns
// none, and neither does an allow whose conditions read `now`.
//
// It is USED when the live check has not allowed, or has outlasted its patience (1 s in the webhook). The rules then run a
// second time, with no I/O, and the receipt takes the place of each step that
// - has no result yet;
// - met an error that says nothing of the image (`keepsStale`): an outage, a timeout, a limit, a TLS failure, a failed
//   cloud login, a silent revocation responder, a load balancer's page or 404, or a fault of our own;
// - failed elsewhere while one of the receipt's sources was down; or
// - failed for want of a pull Secret that the API server did not give out.
// Every other step keeps its live result. So a refused login is a refusal, although it voids nothing.
//
// It SERVES ONLY while the requirements, keys and mirrors are those that earned it (its *basis*). It says where a tag leads
// only for a pod that is pinned to that digest, since the node could otherwise pull something else.
//
// It ENDS
// - `staleTtl` after the verification, or sooner with a key's expiry or a `maxAge`;
// - when a live check finds the image deleted, or denies it under the same basis. That voids it in every namespace and under
//   every spelling, unless the denial was only for the spelling that was asked;
// - when its tag has moved or is gone. That voids no receipt by digest.
// A registry may hide from one login what it shows to another. So a check that finds nothing voids only the receipts that
// were earned with the same logins or, since logins are rotated, in the same namespace. A later live allow earns one again.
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
import type { Ledger } from '../receipts/ledger.ts';
import { compact, type Receipt, shortIdOf, slotOf } from '../receipts/receipt.ts';
import type { Location } from '../registry/client.ts';
import { basisOf, sameRulesTest, tagOnlyBasis } from './caching/basis.ts';
import { fetchMembers, lookUpDigest } from './image-facts.ts';
import { isPinned, type Query } from './query.ts';
import { type RegistryLookups, verifyImage } from './rules/image.ts';
import { outsideTrustId, type Tools } from './target.ts';

/** A keychain less its credentials, which must not be kept. */
export type LoginsUsed = Pick<Keychain, 'id' | 'isIncomplete'>;

/** The live result of one registry step. */
export interface Observation {
  readonly reference: Reference;
  /** The digest that was verified. Unset if the step looked up a tag. */
  readonly digest: string | undefined;
  readonly result: Location | Verdict;
  /** When the registry said so. */
  readonly seenAt: number;
  /** Unset if the logins could not be had. */
  readonly keychain: LoginsUsed | undefined;
}

const NO_RECEIPT = toUndecided('there is no receipt');
/** How long a refusal may be held back to learn whether an image went with its tag. */
const DELETION_CHECK_MS = 1000;

/** The receipts, as one query uses, earns and voids them. */
export class OldAllows implements RegistryLookups {
  readonly #ledger: Ledger;
  readonly #query: Query;
  readonly #tools: Tools;
  /** The KMS keys and the public root, as they were when the query began. */
  readonly #trustId: string;
  /** By `stepKey`. */
  readonly #observed = new Map<string, Observation>();
  /** The receipts that have taken the place of a step. */
  readonly used = { tags: new Set<Receipt>(), verdicts: new Set<Receipt>() };

  constructor(ledger: Ledger, query: Query, tools: Tools) {
    this.#ledger = ledger;
    this.#query = query;
    this.#tools = tools;
    this.#trustId = outsideTrustId(tools, query.policy);
  }

  remember(observation: Observation): void {
    this.#observed.set(stepKey(observation.reference, observation.digest), observation);
  }

  // Using a receipt

  /** Runs the rules over the receipts. Gives an allow or nothing, so it never changes why an image is refused. */
  async standIn(): Promise<Allow | undefined> {
    const verdict = await verifyImage(this.#query, this).catch(toUndecided);
    return verdict.verdict === 'allow' ? { ...verdict, staleSince: this.staleSince } : undefined;
  }

  /** When the oldest of the receipts that were used was earned. */
  get staleSince(): number | undefined {
    const times = [...this.used.tags, ...this.used.verdicts].map(({ seenAt }) => seenAt);
    return times.length > 0 ? Math.min(...times) : undefined;
  }

  resolveTag(reference: Reference): Promise<Location | { digest: string } | Undecided> {
    const live = this.#observed.get(stepKey(reference, undefined));
    const receipt = isPinned(this.#query, reference) ? this.find(reference, undefined) : undefined;
    if (!receipt || !mayStandIn(receipt, live))
      return Promise.resolve((live?.result ?? NO_RECEIPT) as Location | Undecided);
    this.used.tags.add(receipt);
    return Promise.resolve({ digest: receipt.digest });
  }

  verifyDigest(reference: Reference, { digest }: { digest: string }): Promise<Verdict> {
    const live = this.#observed.get(stepKey(reference, digest));
    const receipt = this.find(reference, digest);
    if (!receipt || !mayStandIn(receipt, live)) return Promise.resolve((live?.result ?? NO_RECEIPT) as Verdict);
    this.used.verdicts.add(receipt);
    return Promise.resolve({ ...allow('a receipt stands in', receipt.validUntil), digest });
  }

  /** This namespace's receipt for one step, if it is in its term, is not void, and has today's basis. */
  find(reference: Reference, digest: string | undefined): Receipt | undefined {
    const receipt = this.#ledger.find(this.#slotOf(reference, digest));
    if (!receipt || (digest !== undefined && digest !== receipt.digest)) return undefined;
    const basis = basisOf(this.#query, reference, receipt, this.#tools);
    const serves = receipt.basis === basis || (digest === undefined && receipt.basis === tagOnlyBasis(basis));
    return serves ? receipt : undefined;
  }

  // Earning a receipt

  /** Call it with the live verdict on the whole image. The receipts count at once, and no review waits for the promise. */
  async earn(verdict: Allow): Promise<void> {
    if (this.#query.dryRun) return;
    const writes: Promise<void>[] = [];
    for (const step of this.#observed.values()) {
      const { reference, result } = step;
      if ('verdict' in result) {
        // An allow under a tag earns its receipt below, together with the look-up of that tag.
        if (result.verdict === 'allow' && reference.tag === undefined) writes.push(this.write(step));
      } else if (result.digest === verdict.digest) {
        const verified = this.#observed.get(stepKey(reference, result.digest));
        if (verified && isAllow(verified.result))
          writes.push(this.write({ ...verified, seenAt: Math.min(verified.seenAt, step.seenAt) }));
        else this.#writeTagOnly(step, result);
      }
    }
    await Promise.all(writes);
  }

  /** Writes the receipt of one verified digest. */
  async write(step: Observation): Promise<void> {
    const { reference, digest, result } = step;
    if (digest === undefined || !isAllow(result) || result.readsClock) return;
    const receipt = this.#receiptOf(step, digest, result);
    const members = this.#knownMembers(reference, digest);
    // An index's members are the digests in it. Until they are known, a ban on any build in the repository changes the basis.
    if (!this.#record(reference, { ...receipt, members }) || members) return;
    const fetched = await fetchMembers(this.#query, reference, digest, this.#tools).catch(() => undefined);
    if (fetched) this.#record(reference, { ...receipt, members: fetched }, true);
  }

  /** Records only where a tag led. That is all that an image needs if it passes by an exception for its digest. */
  #writeTagOnly(step: Observation, { digest, endpoint }: Location): void {
    if (this.find(step.reference, digest)) return;
    const receipt = this.#receiptOf(step, digest, { validUntil: Infinity, sources: [endpoint.name] });
    const basis = tagOnlyBasis(basisOf(this.#query, step.reference, receipt, this.#tools));
    if (this.#ledger.isWorthWriting(receipt, (old) => old.basis === basis))
      this.#ledger.record(compact({ ...receipt, basis }));
  }

  #record(reference: Reference, receipt: Omit<Receipt, 'basis'>, addsMembers = false): boolean {
    const hasBasis = (old: Receipt): boolean => old.basis === basisOf(this.#query, reference, old, this.#tools);
    if (!addsMembers && !this.#ledger.isWorthWriting(receipt, hasBasis)) return false;
    // The basis must be of the keys that verified the image, and they may have changed since.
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

  /** From the look-up of the tag, or from an earlier receipt of this digest under either spelling. */
  #knownMembers(reference: Reference, digest: string): Receipt['members'] {
    const lookup = this.#observed.get(stepKey(reference, undefined))?.result;
    if (lookup && 'endpoint' in lookup && lookup.isSingleImage) return [];
    const writtenTag = /:([^:/@]+)@/.exec(this.#query.image)?.[1];
    return [reference, { ...reference, tag: writtenTag }]
      .map((spelling) => this.#ledger.find(this.#slotOf(spelling, digest)))
      .find((old) => old?.digest === digest && old.members)?.members;
  }

  // Voiding a receipt

  /** Call it with every live result, also one that comes after the review. */
  async voidContradicted(observation: Observation): Promise<void> {
    const { reference, digest, result } = observation;
    if (!mayVoid(result)) return;
    const { namespace, policy, repository, tag } = this.#subject(reference, '');
    const isUnderSameRules = sameRulesTest(this.#query, reference, this.#tools);
    const contradiction = {
      policy,
      repository,
      kind: [tag, digest, namespace, observation.keychain?.id].join(' '),
      // A move is dated 1 ms early. The new image's receipt will bear this look-up's time, and must be newer than the void.
      seenAt: 'verdict' in result ? observation.seenAt : observation.seenAt - 1,
      voids: voidTest(observation, namespace, isUnderSameRules),
    };
    const [voided] = digest === undefined ? this.#ledger.voidedBy(contradiction) : [];
    // Most tags have not moved, and must not crowd out the contradictions that matter.
    if (digest !== undefined || voided) this.#ledger.contradict(contradiction);

    // A tag is gone. If its image went with it, the receipts under the other spellings end too.
    if (!voided || !('verdict' in result)) return;
    const checking = lookUpDigest(this.#query, reference, voided.digest, this.#tools).then(async (error) => {
      if (error) await this.voidContradicted({ ...observation, digest: voided.digest, result: error });
    });
    await within(checking, DELETION_CHECK_MS, () => undefined);
  }

  /**
   * True if a newer receipt of this image is void, or its tag has since led to another digest. A cached result from `seenAt`
   * must then be checked anew: it may be wrong, and it is too old to earn the receipt again.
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

function mayStandIn(receipt: Receipt, live: Observation | undefined): boolean {
  if (!live) return true;
  if (isAllow(live.result)) return false;
  return missedTheSource(live, receipt) || (isError(live.result) && allowsFallback(live.result));
}

/** True if a check could not look where the receipt was earned: that source was down, or the login could not be read. */
function missedTheSource({ result, keychain }: Observation, receipt: Receipt): boolean {
  if (hasDoubtAbout(receipt.sources, ['down'], result) && !isDeletedAtSource(result, receipt)) return true;
  const lacksLogins = keychain?.isIncomplete === true && receipt.logins !== shortIdOf(keychain.id);
  return lacksLogins && (foundNothing(result, receipt) || ('code' in result && result.code === 'unauthorized'));
}

/** Which receipts of the same policy and repository an observation voids. The ledger keeps this, so it holds no query. */
function voidTest(
  observation: Observation,
  namespace: string,
  isUnderSameRules: ReturnType<typeof sameRulesTest>,
): (receipt: Receipt) => boolean {
  const { reference, digest, result, keychain } = observation;
  return (receipt) => {
    const isAboutIt = digest === undefined ? receipt.tag === reference.tag : receipt.digest === digest;
    if (!isAboutIt || missedTheSource(observation, receipt)) return false;
    if (foundNothing(result, receipt) && !wouldHaveSeen(receipt, namespace, keychain)) return false;

    if (!('verdict' in result)) return result.digest !== receipt.digest;
    if (result.code === 'image-not-found' || isDeletedAtSource(result, receipt)) return true;
    return isDenialButForQuirks(result) && isUnderSameRules(receipt, result);
  };
}

/** Whether these logins can be taken to see what the receipt's saw. */
function wouldHaveSeen(receipt: Receipt, namespace: string, keychain: LoginsUsed | undefined): boolean {
  // Release 0.2.0 did not record the logins.
  if (receipt.logins === undefined || (keychain && receipt.logins === shortIdOf(keychain.id))) return true;
  // In the same namespace, other logins are most likely the rotated ones. A pod that names none has just left them out.
  return receipt.namespace === namespace && keychain?.id !== ANONYMOUS.id;
}

function foundNothing(result: Observation['result'], receipt: Receipt): boolean {
  if ('stage' in result && result.stage === STAGE.nothingFound) return true;
  if ('code' in result && result.code === 'image-not-found') return true;
  return hasDoubtAbout(receipt.sources, ['nothing-found', 'no-image'], result);
}

/** Whether the endpoint that served the image, which is the first source, now says that it has no such image. */
function isDeletedAtSource(result: Observation['result'], { sources }: Receipt): boolean {
  return hasDoubtAbout(sources?.slice(0, 1), ['no-image'], result);
}

function isDenialButForQuirks(verdict: Verdict): boolean {
  if (verdict.verdict !== 'error') return verdict.verdict === 'deny';
  return !allowsFallback(verdict) && (verdict.doubts ?? []).some(({ kind }) => kind === 'quirk');
}

/** Spares the search among the receipts for an allow, and for the errors of an outage. */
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

function stepKey({ name, tag = '' }: Reference, digest: string | undefined): string {
  return `${name}:${tag}@${digest ?? ''}`;
}
