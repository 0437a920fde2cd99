import type { Leaf } from './requirements/index.ts';

export interface AtLeast {
  readonly type: 'atLeast';
  readonly count: number;
  readonly of: readonly Requirement[];
}

export interface Group {
  readonly type: 'anyOf' | 'allOf';
  readonly of: readonly Requirement[];
}

/** One entry of a scope's list, compiled. Each kind has its file in requirements/. */
export type Requirement = Leaf | AtLeast | Group;
export type RequirementOf<Type extends Requirement['type']> = Extract<Requirement, { type: Type }>;

const REFERENCE_RULES = ['insecureAcceptAnything', 'reject', 'pinnedByDigest', 'tagNotIn'] as const;

/** Decided by the reference alone, with no network call. */
export type ReferenceRule = RequirementOf<(typeof REFERENCE_RULES)[number]>;
/** Met by one good signature or attestation. */
export type SignatureRequirement = Exclude<Leaf, ReferenceRule | RequirementOf<'nonRootUser'>>;

export function isReferenceRule(requirement: Requirement): requirement is ReferenceRule {
  return REFERENCE_RULES.some((type) => type === requirement.type);
}

/** Every requirement in a list, with those inside others. */
export function flatten(requirements: readonly Requirement[]): Requirement[] {
  return requirements.flatMap((each) => ('of' in each ? [each, ...flatten(each.of)] : each));
}

export function usesPublicRoot(requirement: Requirement): boolean {
  return 'trustedRoot' in requirement && requirement.trustedRoot === 'public';
}

/** Whether a requirement is a reference rule, or an `anyOf` or `allOf` of nothing else. */
export function needsNoRegistry(requirement: Requirement): boolean {
  return flatten([requirement]).every(
    (each) => isReferenceRule(each) || each.type === 'anyOf' || each.type === 'allOf',
  );
}
