// Finds whom to trust for an image that has no scope yet: the user's own key, else the catalogue's signer, else the
// keyless identity that the image has. Each is trusted only if the verifier allows the image under it.
import { isVerified, mostTelling, type PublisherTrial, type SignerTrials, type UnscopedImage } from '../audit/trial.ts';
import { gravest, kindOf, type Undecided } from '../image/verdict.ts';
import { idOfTrust } from '../policy/trust.ts';
import { findListing, type Listing } from '../publishers/catalogue.ts';
import { describeGap, rejectionOfTag } from '../publishers/entries.ts';
import { compareText, listSome } from '../support/text.ts';
import { type Finding, isBan } from '../verify/finding.ts';
import type { DraftTrust, Left, Outcome } from './outcome.ts';
import type { Proposal, Sighting } from './proposals.ts';
import { joinSurveys, type Reach, type Survey, type Surveyed } from './survey.ts';

/** Each trial checks all of an image's signatures, so one that has hundreds of signers would take quadratic time. */
const MAX_TRIALS = 16;

export class Examination {
  readonly #image: UnscopedImage;
  readonly #survey: Survey;
  readonly #trials: SignerTrials;
  readonly #tried = new Set<string>();
  readonly #failures: Finding[] = [];
  readonly #sightings: Sighting[] = [];

  constructor(image: UnscopedImage, survey: Survey, trials: SignerTrials) {
    this.#image = image;
    this.#survey = survey;
    this.#trials = trials;
  }

  async run(hasOwnKeys: boolean): Promise<Outcome> {
    const { reference } = this.#image;
    const listing = findListing(reference.name);
    const rejection = listing && rejectionOfTag(listing, reference.tag);
    if (rejection !== undefined) return { kind: 'refused', reason: rejection };
    const verified = (trusts: readonly DraftTrust[]): Outcome => ({ kind: 'verified', reference, trusts });

    const own = hasOwnKeys ? await this.#trySignatures('own') : [];
    if (own.length > 0) return verified(own);
    const published = await this.#trials.verifyAsPublished(this.#image);
    if (published) return published.trust ? verified([published.trust]) : unlikeCatalogue(published, published.failure);
    const attested = await this.#tryAttestations('own');
    if (attested.length > 0) return verified(attested);
    // Each publisher whose key the catalogue lacks signs with that key, so a keyless signer is someone else.
    const seen = listing?.images.missing === undefined ? await this.#trySeen() : [];
    return seen.length > 0 ? verified(seen) : this.#leftOver(listing);
  }

  async #trySeen(): Promise<Proposal[]> {
    const signers = await this.#trySignatures('seen');
    // If the image has a signature, that is its publisher's word, and an SBOM beside it may be anyone's.
    const isSigned = this.#sightings.some(({ isAttestation, objection }) => !isAttestation && objection === undefined);
    return signers.length > 0 || isSigned ? signers : this.#tryAttestations('seen');
  }

  /** Returns the proposals under which the image verifies. It looks further only while it has found none. */
  async #trySignatures(origin: Proposal['origin']): Promise<Proposal[]> {
    const { use, reference } = this.#image;
    // A runtime may report the digest of a platform image or of a copy. The signature is then where the tag leads.
    const builds = reference.digest === undefined ? new Set([use.runningDigest, undefined]) : [reference.digest];
    for (const digest of builds) {
      for (const reach of ['near', 'wide'] satisfies Reach[]) {
        const { sightings, failures } = await this.#survey.of(digest, reach);
        this.#sightings.push(...sightings);
        const signatures = sightings.filter(({ isAttestation }) => !isAttestation);
        const verifying = await this.#try(proposalsIn(signatures, origin));
        if (verifying.length > 0 || failures.some((each) => kindOf(each) === 'outage')) return verifying;
      }
    }
    return [];
  }

  /** Tries the attestations that the search for signatures has come across. */
  #tryAttestations(origin: Proposal['origin']): Promise<Proposal[]> {
    const attestations = this.#sightings.filter(({ isAttestation }) => isAttestation);
    return this.#try(proposalsIn(attestations, origin));
  }

  async #try(proposals: readonly Proposal[]): Promise<Proposal[]> {
    const verifying: Proposal[] = [];
    for (const proposal of proposals.toSorted(bestFirst)) {
      const id = idOfTrust(proposal);
      if (this.#tried.has(id) || this.#tried.size >= MAX_TRIALS) continue;
      this.#tried.add(id);
      const finding = await this.#trials.verify(this.#image, proposal);
      if (isVerified(finding)) verifying.push(proposal);
      else this.#failures.push(finding);
    }
    return verifying;
  }

  async #leftOver(listing: Listing | undefined): Promise<Outcome> {
    const ban = this.#failures.find(isBan);
    if (ban) return { kind: 'refused', reason: ban.reason };
    const { use, reference } = this.#image;
    const digest = reference.digest ?? use.runningDigest;
    const near = await this.#survey.of(digest, 'near');
    const isDown = near.failures.some((each) => kindOf(each) === 'outage');
    const surveyed = isDown ? near : joinSurveys([near, await this.#survey.of(digest, 'wide')]);
    const left = whyLeft(surveyed, mostTelling(this.#failures));
    const gap = listing && describeGap(listing);
    if (!gap || left.cause === 'undecided') return left;
    const [stranger] = proposalsIn(surveyed.sightings, 'seen').sort(bestFirst);
    if (!stranger || !listing.images.missing || left.cause === 'needs-key')
      return { ...left, reason: `${left.reason}. ${gap}` };
    const reason = `WARNING: it is not signed as ${listing.publisher.title} signs its releases, so it may not be theirs`;
    return { kind: 'left', cause: 'mismatch', reason, detail: `its only signer is ${stranger.signer}. ${gap}` };
  }
}

function proposalsIn(sightings: readonly Sighting[], origin: Proposal['origin']): Proposal[] {
  return sightings.flatMap(({ proposals }) => proposals).filter((each) => each.origin === origin);
}

export function bestFirst(a: Proposal, b: Proposal): number {
  return a.rank - b.rank || compareText(a.signer, b.signer) || compareText(idOfTrust(a), idOfTrust(b));
}

function whyLeft({ sightings, failures }: Surveyed, failure: Finding | undefined): Left {
  const error = failure?.verdict === 'error' ? failure : gravest(failures);
  if (error) return undecided(error);
  const distinct = (texts: readonly (string | undefined)[]): string[] =>
    [...new Set(texts.filter((text) => text !== undefined))].sort();
  const keys = distinct(sightings.map(({ keyToAskFor }) => keyToAskFor));
  if (keys.length > 0)
    return { kind: 'left', cause: 'needs-key', reason: `signed, but verifying it takes ${listSome(keys, 2, ' or ')}` };
  // Without a sighting of its own, the failure is only that of the tag's newer build's signer on this older build.
  if (failure && sightings.some(({ proposals }) => proposals.length > 0))
    return {
      kind: 'left',
      cause: 'untrusted',
      reason: `its signature does not verify (${failure.code ?? ''})`,
      detail: failure.reason,
    };
  const objections = distinct(sightings.map(({ objection }) => objection));
  if (objections.length === 0) return { kind: 'left', cause: 'unsigned', reason: 'no signature was found' };
  return { kind: 'left', cause: 'untrusted', reason: `no signature to trust: ${listSome(objections, 2, '; ')}` };
}

export function undecided(error: Undecided): Left {
  const isOutage = kindOf(error) === 'outage';
  const reason = `could not be checked (${error.code})${isOutage ? '; draft again once its registry answers' : ''}`;
  return { kind: 'left', cause: 'undecided', reason, detail: error.reason, isOutage };
}

function unlikeCatalogue({ listing: { publisher } }: PublisherTrial, failure: Finding): Outcome {
  if (isBan(failure)) return { kind: 'refused', reason: failure.reason };
  if (failure.verdict === 'error') return undecided(failure);
  const reason = `WARNING: it does not verify as ${publisher.title} signs its releases (${failure.code ?? ''}), so it may not be theirs`;
  return {
    kind: 'left',
    cause: 'mismatch',
    reason,
    detail: [`${failure.reason}.`, publisher.note].filter(Boolean).join(' '),
  };
}
