// What can be said of an image from its name alone, with no registry.
import { isSha256Digest } from '../../image/digest.ts';
import { parseImage, type Reference, referencesOf, shortNameOf } from '../../image/reference.ts';
import { allow, type Allow, type Denial, deny, type Undecided, withoutOutage } from '../../image/verdict.ts';
import { blockingRule } from '../../policy/endpoints.ts';
import { needsNoRegistry } from '../../policy/requirement.ts';
import { findScope, mayRestrictOthers } from '../../policy/scopes.ts';
import { quote } from '../../support/text.ts';
import type { OfflineQuery } from '../query.ts';
import { firstBrokenRule } from '../requirements/reference-rules.ts';
import { findException } from './exceptions.ts';

/** The names that nodes may take an image for. containerd pulls a short name from Docker Hub, and CRI-O pulls its alias. */
export function readingsOf({ image, policy }: OfflineQuery, written: Reference): Reference[] {
  const aliases = policy.registryConfig.aliasesOf(shortNameOf(image) ?? '');
  return [written, ...aliases.flatMap((alias) => (alias.name === written.name ? [] : { ...written, ...alias }))];
}

/** The verdict, where the reference settles it and no digest scope could overturn it. */
export function verifyName(query: OfflineQuery, reference: Reference): Allow | Denial | undefined {
  const { registries, scopes } = query.policy;
  const rule = blockingRule(registries, reference);
  if (rule) return deny('rejected', 'rule', `registries.conf blocks ${quote(rule.prefix)}`);

  const digestScopes = scopes.digests.get(reference.name);
  const own = digestScopes?.get(reference.digest ?? '');
  const scope = own ?? findScope(scopes, reference);
  const denial = firstBrokenRule(scope, query, reference);
  // A tag may lead to a digest that has a scope of its own, and so may an entry of an index.
  const mayBeSaved =
    !own && [...(digestScopes?.values() ?? [])].some((each) => !firstBrokenRule(each, query, reference));
  if (denial && !mayBeSaved) return { ...denial, scope: scope.label };
  if (!denial && scope.requirements.every(needsNoRegistry) && !mayRestrictOthers(digestScopes, reference.digest))
    return { ...allow(), scope: scope.label };

  if (reference.digest === undefined || isSha256Digest(reference.digest)) return undefined;
  const reason = 'signatures and digest scopes name images by sha256 alone';
  return { ...deny('invalid-reference', 'rule', reason), scope: scope.label };
}

/** The denial that an image gets for how it is written, whatever a registry might say. */
export function denialAsWritten(query: OfflineQuery): Denial | undefined {
  const verdicts = referencesOf(parseImage(query.image)).map(
    (reference) => findException(query, reference) ?? verifyName(query, reference),
  );
  return verdicts.every((verdict) => verdict?.verdict === 'deny') ? verdicts[0] : undefined;
}

/**
 * Takes `outage` off an error, so that `onError: allow` cannot waive it, if the name is blocked or breaks a rule. Such an
 * image must not get in merely because a tag or a digest scope might have saved it.
 */
export function unwaivableIfNameFails(error: Undecided, query: OfflineQuery, reference: Reference): Undecided {
  const nameFails =
    verifyName(query, reference)?.verdict === 'deny' ||
    firstBrokenRule(findScope(query.policy.scopes, reference), query, reference) !== undefined;
  return nameFails ? withoutOutage(error) : error;
}
