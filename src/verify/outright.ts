import { isSha256Digest } from '../image/digest.ts';
import type { Reference } from '../image/reference.ts';
import { type Denial, deny } from '../image/verdict.ts';
import type { Exception, Policy, Scope } from '../policy/policy.ts';
import { findRegistryRule } from '../policy/registry-rules.ts';
import { isReferenceRule } from '../policy/requirement.ts';
import { scopeCandidates } from '../policy/scopes.ts';
import { printable, quote } from '../support/text.ts';
import { ACCEPTED_UNSIGNED, allowed, type ImageVerdict, refused } from './image-verdict.ts';
import { mayRestrictOthers } from './judgement.ts';
import { checkReferenceRule, type Requested } from './requirements/reference-rules.ts';

/** The verdict, where the reference alone settles it and no digest scope could overturn it. */
export function outrightVerdict(policy: Policy, named: Scope, requested: Requested): ImageVerdict | undefined {
  const { reference } = requested;
  const rule = findRegistryRule(policy.registries, reference);
  if (rule?.blocked) return refused(deny('rejected', 'rule', `registries.conf blocks ${quote(rule.prefix)}`));
  const digestScopes = policy.scopes.digests.get(reference.name);
  const own = reference.digest === undefined ? undefined : digestScopes?.get(reference.digest);
  const scope = own ?? named;
  const denial = firstBrokenRule(scope, requested);
  if (denial) {
    const mayBeOverturned =
      !own && [...(digestScopes?.values() ?? [])].some((each) => !firstBrokenRule(each, requested));
    if (!mayBeOverturned) return refused(denial, scope.label);
  } else if (scope.requirements.every(isReferenceRule) && !mayRestrictOthers(digestScopes, reference.digest)) {
    return allowed(ACCEPTED_UNSIGNED, scope.label);
  }
  if (reference.digest === undefined || isSha256Digest(reference.digest)) return undefined;
  return refused(
    deny('invalid-reference', 'rule', 'signatures and digest scopes name images by sha256 alone'),
    scope.label,
  );
}

export function firstBrokenRule({ requirements }: Scope, requested: Requested): Denial | undefined {
  for (const requirement of requirements) {
    const denial = isReferenceRule(requirement) ? checkReferenceRule(requirement, requested) : undefined;
    if (denial) return denial;
  }
  return undefined;
}

/** The exceptions in force for a namespace at this moment. No cache holds them, so they lapse on time. */
export function exceptionsFor({ exceptions }: Policy, namespace: string | undefined): readonly Exception[] {
  if (exceptions.length === 0) return exceptions;
  return exceptions.filter(
    ({ until, namespaces }) => Date.now() < until && (!namespaces || namespaces.has(namespace ?? '')),
  );
}

export function waiver(exceptions: readonly Exception[], reference: Reference): ImageVerdict | undefined {
  if (exceptions.length === 0) return undefined;
  const candidates = [...scopeCandidates(reference), ''];
  const found = exceptions.find(({ scopes }) => candidates.some((candidate) => scopes.has(candidate)));
  if (!found) return undefined;
  const until = found.until === Infinity ? '' : ` until ${new Date(found.until).toISOString()}`;
  const reason = `waived by an exception${until}${found.reason === undefined ? '' : `: ${printable(found.reason, 200)}`}`;
  return allowed(reason, undefined, reference.digest, found.until);
}

export function waivesSomeDigestOf(exceptions: readonly Exception[], { name }: Reference): boolean {
  return exceptions.some(({ scopes }) => [...scopes].some((scope) => scope.startsWith(`${name}@`)));
}
