// Answers the questions about all of a repository's digest scopes (`repo@sha256:…`) that are asked for every image. A
// policy may have thousands of them, so each answer is worked out once.
import type { Reference } from '../../image/reference.ts';
import type { Scope } from '../../policy/policy.ts';
import { flatten } from '../../policy/requirement.ts';
import { rejectsAll } from '../../policy/scopes.ts';
import { getOrCreate } from '../../support/maps.ts';
import { isWrittenWithDigest, type OfflineQuery } from '../query.ts';
import { firstBrokenRule } from '../requirements/reference-rules.ts';

type DigestScopes = ReadonlyMap<string, Scope>;

interface Summary {
  readonly rejectsSome: boolean;
  /** Every tag that some `tagNotIn` lists. All other tags fare the same. */
  readonly listedTags: ReadonlySet<string>;
  readonly admitsName: Map<string, boolean>;
}

const summaries = new WeakMap<DigestScopes, Summary>();

/** True if the image's repository has a `reject` scope for some digest. */
export function hasRejectedDigest({ policy }: OfflineQuery, { name }: Reference): boolean {
  const scopes = policy.scopes.digests.get(name);
  return scopes !== undefined && summaryOf(scopes).rejectsSome;
}

/** True if the image's repository has a digest scope that the image's name alone does not fail. */
export function someDigestScopeAdmitsName(query: OfflineQuery, reference: Reference): boolean {
  const scopes = query.policy.scopes.digests.get(reference.name);
  if (!scopes) return false;
  const { listedTags, admitsName } = summaryOf(scopes);
  const tag = reference.tag !== undefined && listedTags.has(reference.tag) ? `:${reference.tag}` : '';
  return getOrCreate(admitsName, isWrittenWithDigest(query) ? `${tag}@` : tag, () =>
    scopes.values().some((scope) => !firstBrokenRule(scope, query, reference)),
  );
}

function summaryOf(scopes: DigestScopes): Summary {
  return getOrCreate(summaries, scopes, () => {
    const requirements = new Set(scopes.values().flatMap((scope) => flatten(scope.requirements)));
    return {
      rejectsSome: scopes.values().some(rejectsAll),
      listedTags: new Set(requirements.values().flatMap((each) => (each.type === 'tagNotIn' ? each.tags : []))),
      admitsName: new Map(),
    };
  });
}
