import type { Reference } from '../../image/reference.ts';
import { type Denial, deny } from '../../image/verdict.ts';
import type { Scope } from '../../policy/policy.ts';
import {
  isReferenceRule,
  needsOf,
  partsNeeded,
  type ReferenceRule,
  type Requirement,
} from '../../policy/requirement.ts';
import { quote } from '../../support/text.ts';
import { isWrittenWithDigest, type OfflineQuery } from '../query.ts';

/**
 * Returns a denial if the image's name alone makes a requirement of the policy scope impossible to meet, as a banned
 * tag does under `tagNotIn`. Of several such denials, returns the first.
 */
export function firstBrokenRule(
  { requirements }: Scope,
  query: OfflineQuery,
  reference: Reference,
): Denial | undefined {
  return requirements.flatMap((each) => denialByName(each, query, reference) ?? [])[0];
}

/**
 * Returns a denial if the image's name breaks `requirement`. For a group (`anyOf`, `allOf` or `atLeast`), the name must
 * break so many of its parts that no signature could satisfy the group.
 */
function denialByName(requirement: Requirement, query: OfflineQuery, reference: Reference): Denial | undefined {
  if (isReferenceRule(requirement)) return checkReferenceRule(requirement, query, reference);
  const { parts } = needsOf(requirement);
  const denials = parts.flatMap((part) => denialByName(part, query, reference) ?? []);
  return parts.length - denials.length < partsNeeded(requirement) ? denials[0] : undefined;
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
