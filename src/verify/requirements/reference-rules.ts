import type { Reference } from '../../image/reference.ts';
import { type Denial, deny } from '../../image/verdict.ts';
import type { Scope } from '../../policy/policy.ts';
import { isReferenceRule, needsOf, type ReferenceRule, type Requirement } from '../../policy/requirement.ts';
import { quote } from '../../support/text.ts';
import { isWrittenWithDigest, type OfflineQuery } from '../query.ts';

/** Returns the denial of the scope's first requirement that the image's name alone makes impossible to meet, if any. */
export function firstBrokenRule(
  { requirements }: Scope,
  query: OfflineQuery,
  reference: Reference,
): Denial | undefined {
  return requirements.flatMap((each) => denialByName(each, query, reference) ?? [])[0];
}

/**
 * Returns a denial if the name breaks this rule, or breaks so many parts of this group that no signature could satisfy
 * it.
 */
function denialByName(requirement: Requirement, query: OfflineQuery, reference: Reference): Denial | undefined {
  if (isReferenceRule(requirement)) return checkReferenceRule(requirement, query, reference);
  const { parts } = needsOf(requirement);
  const denials = parts.flatMap((part) => denialByName(part, query, reference) ?? []);
  return parts.length - denials.length < partsNeeded(requirement) ? denials[0] : undefined;
}

/** Returns how many of a requirement's nested parts must pass. */
function partsNeeded(requirement: Requirement): number {
  if (requirement.type === 'atLeast') return requirement.count;
  return requirement.type === 'anyOf' ? 1 : needsOf(requirement).parts.length;
}

/**
 * Returns the denial, or undefined if the rule passes. `reference` has a tag or a digest, never both, so `tagNotIn`
 * always passes an image that is judged by its digest.
 */
export function checkReferenceRule(rule: ReferenceRule, query: OfflineQuery, reference: Reference): Denial | undefined {
  switch (rule.type) {
    case 'insecureAcceptAnything':
      return undefined;
    case 'reject':
      return deny('rejected', 'rule', rule.reason ?? 'the policy rejects every image in this scope');
    case 'pinnedByDigest':
      if (isWrittenWithDigest(query)) return undefined;
      return deny(
        'condition-failed',
        'rule',
        'pinnedByDigest: the reference has no digest',
        'Name the image as repository@sha256:…',
      );
    case 'tagNotIn':
      if (reference.tag === undefined || !rule.tags.includes(reference.tag)) return undefined;
      return deny(
        'condition-failed',
        'rule',
        `tagNotIn: the tag ${quote(reference.tag)} is not allowed`,
        'Use another tag, or a digest',
      );
  }
}
