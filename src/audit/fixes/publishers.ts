// For an image that a policy rejects only because it has no scope for it, the fix is its publisher's scope, if the
// catalogue has one and the image verifies under it.
import { Document } from 'yaml';
import { forEachLimited } from '../../concurrency/timing.ts';
import { parseImage, tryParseReference } from '../../image/reference.ts';
import { addScopes, toYamlText, YAML_OPTIONS } from '../../policy/tools/yaml-text.ts';
import type { NamedFile } from '../../policy/trust.ts';
import { findListing } from '../../publishers/catalogue.ts';
import {
  describeGap,
  type PublisherTrust,
  rejectionOfTag,
  standaloneScopes,
  trustsToWrite,
} from '../../publishers/entries.ts';
import { compareText } from '../../support/text.ts';
import { type Finding, isBan } from '../../verify/finding.ts';
import type { Judged } from '../audit.ts';
import { asUnscoped, type PublisherTrial, SignerTrials, type TrialTools, type UnscopedImage } from '../trial.ts';

export type PublisherTrials = ReadonlyMap<Finding, PublisherTrial & { readonly trustedRoot: NamedFile | undefined }>;

export interface SuggestedScopes {
  readonly policy: string;
  readonly trust: PublisherTrust;
  readonly trustedRoot: NamedFile | undefined;
}

/** The parts of a `Blocker` that the catalogue can change. */
interface CatalogueAdvice {
  readonly title?: string;
  readonly notes?: readonly string[];
  readonly exceptable?: readonly never[];
  readonly scopes?: SuggestedScopes;
}

const IMAGES_AT_ONCE = 16;
/** This only improves the advice, so a registry that hangs must not hold the audit up for long. */
const LONGEST_TRIAL_MS = 10_000;

export async function tryPublishers(
  judged: Judged,
  tools: TrialTools,
  trustedRoot: NamedFile | undefined,
): Promise<PublisherTrials> {
  const rejected = new Map<Finding, UnscopedImage>();
  for (const [use, findings] of judged) {
    for (const finding of findings) {
      if (finding.code !== 'rejected' || isBan(finding) || !finding.policy.valid || rejected.has(finding)) continue;
      const image = asUnscoped(use, finding.policy);
      if (image) rejected.set(finding, image);
    }
  }
  const trials = new SignerTrials({ ...tools, timeoutMs: Math.min(tools.timeoutMs, LONGEST_TRIAL_MS) }, trustedRoot);
  const results = new Map<Finding, PublisherTrial & { trustedRoot: NamedFile | undefined }>();
  await forEachLimited(rejected, IMAGES_AT_ONCE, async ([finding, image]) => {
    const trial = await trials.verifyAsPublished(image);
    if (trial) results.set(finding, { ...trial, trustedRoot });
  });
  return results;
}

export function adviceFromCatalogue(
  { failure, notes }: { readonly failure: Finding; readonly notes: readonly string[] },
  trial: ReturnType<PublisherTrials['get']>,
): CatalogueAdvice {
  if (!trial) {
    const listing =
      failure.code === 'rejected' && !isBan(failure) && findListing(tryParseReference(failure.image)?.name ?? '');
    const gap = listing && describeGap(listing);
    return gap ? { notes: [...notes, gap] } : {};
  }
  const { listing, trust, trustedRoot } = trial;
  const { title, name } = listing.publisher;
  const rejection = rejectionOfTag(listing, parseImage(failure.image).tag);
  if (rejection !== undefined) return { notes: [`Replace it: ${rejection}.`], exceptable: [] };
  if (trust) {
    const scopes = { policy: failure.policy.name, trust, trustedRoot };
    const note = `${title} has signed it: it verifies under the catalogue's entry ${name}.`;
    return { title: `Trust what ${title} signs`, notes: [note], exceptable: [], scopes };
  }
  const { verdict, code = '', reason } = trial.failure;
  if (isBan(trial.failure)) return { notes: [`Replace it: ${reason}.`], exceptable: [] };
  if (verdict === 'error')
    return { notes: [...notes, `${title} signs its images, but this one could not be checked (${code}).`] };
  return {
    notes: [`WARNING: it does not verify as ${title} signs its releases (${code}), so it may not be theirs.`, ...notes],
  };
}

/** Returns the YAML for each policy, with each of the publisher's scopes once. */
export function mergeScopes(suggestions: readonly SuggestedScopes[]): { policy: string; yaml: string }[] {
  return [...Map.groupBy(suggestions, ({ policy }) => policy)].map(([policy, own]) => {
    const byScope = [...Map.groupBy(own, ({ trust }) => trust.listing.scope)].sort(([a], [b]) => compareText(a, b));
    const scopes = byScope.flatMap(([scope, same]) => {
      const { trust, trustedRoot } = same[0] as SuggestedScopes;
      return standaloneScopes(
        scope,
        trustsToWrite(
          trust.listing,
          same.map((each) => each.trust),
          trustedRoot,
        ),
      );
    });
    const document = new Document({}, YAML_OPTIONS);
    addScopes(document, scopes);
    return { policy, yaml: toYamlText(document).trimEnd() };
  });
}
