// Tries a signer on a workload's image, as the audit would judge that image if the policy trusted the signer.
import { type Reference, referencesOf } from '../image/reference.ts';
import { blockingRule } from '../policy/endpoints.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import { Trials } from '../policy/in-force/trials.ts';
import { findScopeOfDigest } from '../policy/scopes.ts';
import type { NamedFile, Trust } from '../policy/trust.ts';
import { findListing, type Listing } from '../publishers/catalogue.ts';
import { bansOf, type PublisherTrust, trustsOf } from '../publishers/entries.ts';
import { type Finding, isBan } from '../verify/finding.ts';
import { readImage } from '../verify/rules/image.ts';
import { readingsOf } from '../verify/rules/name.ts';
import { type AuditOptions, verifyWorkloadImage } from './audit.ts';
import type { WorkloadImage } from './collect/workloads.ts';

export type TrialTools = Pick<AuditOptions, 'verifier' | 'registry' | 'keychainFor' | 'timeoutMs'>;

/** An image that no scope of `policy` covers, so that a new scope could admit it. */
export interface UnscopedImage {
  readonly use: WorkloadImage;
  readonly reference: Reference;
  readonly policy: EffectivePolicy;
}

/** The result of trying a publisher's signers. */
export type PublisherTrial = { readonly listing: Listing } & (
  | { readonly trust: PublisherTrust; readonly failure?: undefined }
  | { readonly trust?: undefined; readonly failure: Finding }
);

/**
 * Returns undefined if the image has a scope of its own, is blocked or invalid, or is a short name that runtimes read in
 * more than one way.
 */
export function asUnscoped(use: WorkloadImage, policy: EffectivePolicy): UnscopedImage | undefined {
  const { image, runningDigest } = use;
  const reference = readImage(image);
  if ('verdict' in reference || readingsOf({ image, policy }, reference).length > 1) return undefined;
  return hasNoScope(policy, reference, runningDigest) ? { use, reference, policy } : undefined;
}

/** True if only the policy's default speaks of the image. */
export function hasNoScope({ scopes, registries }: EffectivePolicy, image: Reference, runningDigest = ''): boolean {
  return referencesOf(image).every(
    (each) =>
      findScopeOfDigest(scopes, each, image.digest ?? runningDigest) === scopes.fallback &&
      !blockingRule(registries, each),
  );
}

export function isVerified(finding: Finding): boolean {
  return finding.verdict === 'allow' && finding.assurance === 'verified';
}

export class SignerTrials {
  readonly #tools: TrialTools;
  readonly #trustedRoot: NamedFile | undefined;
  readonly #policies = new Trials();

  /** The verifier must keep no receipts, since these policies are not in force. */
  constructor(tools: TrialTools, trustedRoot: NamedFile | undefined) {
    this.#tools = tools;
    this.#trustedRoot = trustedRoot;
  }

  /** A build that the catalogue rejects is refused as banned, whoever signed it. */
  async verify({ use, reference, policy }: UnscopedImage, trust: Trust): Promise<Finding> {
    const { keychainFor, timeoutMs } = this.#tools;
    const trial = await this.#policies.policyFor(policy, reference, trust, bansOf(findListing(reference.name)));
    const options = { namespace: use.identity.namespace, timeoutMs, keychain: () => keychainFor(use.identity) };
    return verifyWorkloadImage(this.#tools, use, trial, options);
  }

  /** Tries the catalogue's signers until one verifies. Returns undefined if the catalogue has none for the image. */
  async verifyAsPublished(image: UnscopedImage): Promise<PublisherTrial | undefined> {
    const listing = findListing(image.reference.name);
    if (!listing) return undefined;
    const failures: Finding[] = [];
    for (const trust of trustsOf(listing, this.#trustedRoot)) {
      const finding = await this.verify(image, trust);
      if (isVerified(finding)) return { listing, trust };
      if (isBan(finding)) return { listing, failure: finding };
      failures.push(finding);
    }
    const failure = mostTelling(failures);
    return failure && { listing, failure };
  }
}

/** Of the failures of alternatives: an error, since that one might have passed, or else the denial that got furthest. */
export function mostTelling(failures: readonly Finding[]): Finding | undefined {
  const rank = (finding: Finding): number => (finding.verdict === 'deny' ? finding.stage : Infinity);
  return failures.find(({ verdict }) => verdict === 'error') ?? failures.toSorted((a, b) => rank(b) - rank(a))[0];
}
