import type { Reference } from '../../image/reference.ts';
import { type Denial, deny } from '../../image/verdict.ts';
import type { ReferenceRule } from '../../policy/requirement.ts';
import { quote } from '../../support/text.ts';

/** One reading of what a pod asks for. `repo:tag@digest` has two: by digest, and by tag. */
export interface Requested {
  /** With a tag or a digest, never both. */
  readonly reference: Reference;
  readonly writtenWithDigest: boolean;
}

export function checkReferenceRule(
  rule: ReferenceRule,
  { reference, writtenWithDigest }: Requested,
): Denial | undefined {
  switch (rule.type) {
    case 'insecureAcceptAnything':
      return undefined;
    case 'reject':
      return deny('rejected', 'rule', rule.reason ?? 'the policy rejects every image in this scope');
    case 'pinnedByDigest':
      if (writtenWithDigest) return undefined;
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
