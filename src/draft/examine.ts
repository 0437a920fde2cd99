// Finds whom to trust for an image that has no scope yet: the user's own key, else the catalogue's signer, else the
// keyless identity that the image has. Each is trusted only if the verifier allows the image under it.
import { isVerified, mostTelling, type PublisherTrial, type SignerTrials, type UnscopedImage } from '../audit/trial.ts';
import { gravest, kindOf, type Undecided } from '../image/verdict.ts';
import { idOfTrust } from '../policy/trust.ts';
import { findListing } from '../publishers/catalogue.ts';
import { describeGap } from '../publishers/entries.ts';
import { compareText, listSome } from '../support/text.ts';
import { type Finding, isBan } from '../verify/finding.ts';
import type { Left, Outcome } from './outcome.ts';
import { ATTESTATION_RANK, type Proposal } from './proposals.ts';
import { joinSurveys, type Reach, type Survey, type Surveyed } from './survey.ts';

/** Each trial checks all of an image's signatures, so one that has hundreds of signers would take quadratic time. */
const MAX_TRIALS = 16;

export class Examination {
  readonly #image: UnscopedImage;
  readonly #survey: Survey;
  readonly #trials: SignerTrials;
  readonly #tried = new Set<string>();
  readonly #failures: Finding[] = [];

  constructor(image: UnscopedImage, survey: Survey, trials: SignerTrials) {
    this.#image = image;
    this.#survey = survey;
    this.#trials = trials;
  }

  async run(hasOwnKeys: boolean): Promise<Outcome> {
    const { reference } = this.#image;
    const own = hasOwnKeys ? await this.#verifyingProposals('own') : [];
    if (own.length > 0) return { kind: 'verified', reference, trusts: own };
    const published = await this.#trials.verifyAsPublished(this.#image);
    if (published?.trust) return { kind: 'verified', reference, trusts: [published.trust] };
    if (published) return unlikeCatalogue(published, published.failure);
    const seen = await this.#verifyingProposals('seen');
    return seen.length > 0 ? { kind: 'verified', reference, trusts: seen } : this.#leftOver();
  }

  /** Returns the proposals under which the image verifies. It looks further only while it has found none. */
  async #verifyingProposals(origin: Proposal['origin']): Promise<Proposal[]> {
    const { use, reference } = this.#image;
    // A runtime may report the digest of a platform image or of a copy. The signature is then where the tag leads.
    const builds = reference.digest === undefined ? new Set([use.runningDigest, undefined]) : [reference.digest];
    const attestations: Proposal[] = [];
    for (const digest of builds) {
      for (const reach of ['near', 'wide'] satisfies Reach[]) {
        const { sightings, failures } = await this.#survey.of(digest, reach);
        const proposals = sightings.flatMap((each) => each.proposals).filter((each) => each.origin === origin);
        attestations.push(...proposals.filter(({ rank }) => rank >= ATTESTATION_RANK));
        const verifying = await this.#try(proposals.filter(({ rank }) => rank < ATTESTATION_RANK));
        if (verifying.length > 0) return verifying;
        if (failures.some((each) => kindOf(each) === 'outage')) return this.#try(attestations);
      }
    }
    return this.#try(attestations);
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

  async #leftOver(): Promise<Outcome> {
    const ban = this.#failures.find(isBan);
    if (ban) return { kind: 'refused', reason: ban.reason };
    const { use, reference } = this.#image;
    const digest = reference.digest ?? use.runningDigest;
    const near = await this.#survey.of(digest, 'near');
    const isDown = near.failures.some((each) => kindOf(each) === 'outage');
    const surveyed = isDown ? near : joinSurveys([near, await this.#survey.of(digest, 'wide')]);
    const left = whyLeft(surveyed, mostTelling(this.#failures));
    const listing = findListing(reference.name);
    const gap = listing && describeGap(listing);
    return gap && left.cause !== 'undecided' ? { ...left, reason: `${left.reason}. ${gap}` } : left;
  }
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
  const reason = `could not be checked (${error.code}); draft again once its registry answers`;
  return { kind: 'left', cause: 'undecided', reason, detail: error.reason, isOutage: kindOf(error) === 'outage' };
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
