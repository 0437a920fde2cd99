// The rules that need only the image's name, and no registry request.
import { isSha256Digest } from '../../image/digest.ts';
import { parseImage, type Reference, referencesOf, shortNameOf } from '../../image/reference.ts';
import { allow, type Allow, type Denial, deny, type Undecided, withoutOutage } from '../../image/verdict.ts';
import { blockingRule } from '../../policy/endpoints.ts';
import { needsNoRegistry } from '../../policy/requirement.ts';
import { findScope, mayRestrictOthers } from '../../policy/scopes.ts';
import { quote } from '../../support/text.ts';
import type { OfflineQuery } from '../query.ts';
import { firstBrokenRule } from '../requirements/reference-rules.ts';
import { someDigestScopeAdmitsName } from './digest-scopes.ts';
import { findException } from './exceptions.ts';

/**
 * Returns each full name that a runtime may expand the image to. containerd pulls a short name from Docker Hub, and
 * CRI-O pulls its alias in registries.conf.
 */
export function readingsOf({ image, policy }: OfflineQuery, written: Reference): Reference[] {
  const aliases = policy.registryConfig.aliasesOf(shortNameOf(image) ?? '');
  return [written, ...aliases.flatMap((alias) => (alias.name === written.name ? [] : { ...written, ...alias }))];
}

/**
 * Returns the verdict if the image's name alone decides it, and no policy scope for a digest (`repo@sha256:…`) could
 * overturn it. Returns undefined if a registry request is needed.
 */
export function verifyName(query: OfflineQuery, reference: Reference): Allow | Denial | undefined {
  const { registries, scopes } = query.policy;
  const rule = blockingRule(registries, reference);
  if (rule) return deny('rejected', 'rule', `registries.conf blocks ${quote(rule.prefix)}`);

  const digestScopes = scopes.digests.get(reference.name);
  const own = digestScopes?.get(reference.digest ?? '');
  const scope = own ?? findScope(scopes, reference);
  const denial = firstBrokenRule(scope, query, reference);
  // A policy scope for one digest could still admit the image: the tag may resolve to that digest, or the image may be
  // an index that contains it.
  if (denial && (own || !someDigestScopeAdmitsName(query, reference))) return { ...denial, scope: scope.label };
  if (!denial && scope.requirements.every(needsNoRegistry) && !mayRestrictOthers(digestScopes, reference.digest))
    return { ...allow(), scope: scope.label };

  if (reference.digest === undefined || isSha256Digest(reference.digest)) return undefined;
  const reason = 'signatures and digest scopes name images by sha256 alone';
  return { ...deny('invalid-reference', 'rule', reason), scope: scope.label };
}

/**
 * Returns the denial if the image's name alone fails the policy. `repo:tag@digest` must fail both as `repo@digest` and
 * as `repo:tag`.
 */
export function denialAsWritten(query: OfflineQuery): Denial | undefined {
  const verdicts = referencesOf(parseImage(query.image)).map(
    (reference) => findException(query, reference) ?? verifyName(query, reference),
  );
  return verdicts.every((verdict) => verdict?.verdict === 'deny') ? verdicts[0] : undefined;
}

/**
 * If the image's name is blocked or breaks a rule, marks `error` as not an outage, so that `onError: allow` cannot
 * admit the image. The registry was asked only in case the image's tag or digest had a more lenient policy scope, and
 * failing to find that out must not let the image in.
 */
export function unwaivableIfNameFails(error: Undecided, query: OfflineQuery, reference: Reference): Undecided {
  const nameFails =
    verifyName(query, reference)?.verdict === 'deny' ||
    firstBrokenRule(findScope(query.policy.scopes, reference), query, reference) !== undefined;
  return nameFails ? withoutOutage(error) : error;
}
