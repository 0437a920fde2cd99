import type { CertificateRule } from './keys/certificate-rule.ts';
import type { KeyRef } from './keys/key-ref.ts';
import type { CosignSigner } from './requirements/cosign-signed.ts';
import type { Leaf } from './requirements/index.ts';
import type { SignatureRepository } from './requirements/signature-repository.ts';

export interface AtLeast {
  readonly type: 'atLeast';
  readonly count: number;
  readonly of: readonly Requirement[];
}

export interface Group {
  readonly type: 'anyOf' | 'allOf';
  readonly of: readonly Requirement[];
}

/** One compiled requirement of a policy scope, such as `cosignSigned`. The kinds are defined in requirements/. */
export type Requirement = Leaf | AtLeast | Group;
export type RequirementOf<Type extends Requirement['type']> = Extract<Requirement, { type: Type }>;

const REFERENCE_RULES = ['insecureAcceptAnything', 'reject', 'pinnedByDigest', 'tagNotIn'] as const;

/** A requirement that the image's name alone decides, with no network call. */
export type ReferenceRule = RequirementOf<(typeof REFERENCE_RULES)[number]>;
/** A requirement that a signature or an attestation must meet. */
export type SignatureRequirement = Exclude<Leaf, ReferenceRule | RequirementOf<'nonRootUser'>>;

export function isReferenceRule(requirement: Requirement): requirement is ReferenceRule {
  return REFERENCE_RULES.some((type) => type === requirement.type);
}

export function isSignatureRequirement(requirement: Requirement): requirement is SignatureRequirement {
  return !isReferenceRule(requirement) && requirement.type !== 'nonRootUser' && needsOf(requirement).parts.length === 0;
}

/**
 * What a requirement depends on, in terms that are the same for all kinds. Cache keys, the policy hash in each receipt
 * (a saved record that the image was allowed) and the limits on namespace policies are all derived from this, so a
 * dependency that is left out here would be missed by each of them.
 */
export interface Needs {
  /** The requirements nested inside this one. What they depend on is not included here: use `flatten` to visit them. */
  readonly parts: readonly Requirement[];
  /** The keys that are read from a KMS or a Secret, and so can change while the policy does not. */
  readonly keyRefs: readonly KeyRef[];
  /** True if the requirement trusts Sigstore's public root, which a TUF refresh can change. */
  readonly publicRoot: boolean;
  /** The repository in which the requirement looks for signatures, if that is not the image's own. */
  readonly signatureRepository: SignatureRepository | undefined;
  /** The names that the signer's certificate must have, if it is a keyless or `pki` signer. */
  readonly certificate: CertificateRule | undefined;
  /** True if the requirement's verdict depends on whether the pod's author wrote the image with a digest. */
  readonly writtenDigest: boolean;
  /**
   * Set if the requirement must see every attestation, so that the first valid one does not end the search. It says
   * which of them must then pass.
   */
  readonly everyAttestation: 'newest' | 'all' | undefined;
  /**
   * Set if checking the requirement uses Countersign's own cloud or Kubernetes credentials. A namespace policy may not
   * do that, and this text is the error that it gets.
   */
  readonly ownIdentity: string | undefined;
}

const NO_NEEDS: Needs = {
  parts: [],
  keyRefs: [],
  publicRoot: false,
  signatureRepository: undefined,
  certificate: undefined,
  writtenDigest: false,
  everyAttestation: undefined,
  ownIdentity: undefined,
};

/**
 * Returns what a requirement depends on, such as remote keys or Sigstore's public root. The switch has no default, so a
 * new kind of requirement does not compile until it has a case.
 */
export function needsOf(requirement: Requirement): Needs {
  switch (requirement.type) {
    case 'insecureAcceptAnything':
    case 'reject':
    case 'tagNotIn':
    case 'nonRootUser':
    case 'signedBy':
      return NO_NEEDS;
    case 'sigstoreSigned':
      return { ...NO_NEEDS, certificate: requirement.certificate };
    case 'pinnedByDigest':
      return { ...NO_NEEDS, writtenDigest: true };
    case 'cosignSigned':
      return needsOfCosignSigner(requirement);
    case 'attested':
      return needsOfAttested(requirement);
    case 'notationSigned':
      return needsOfNotation(requirement);
    case 'atLeast':
    case 'anyOf':
    case 'allOf':
      return { ...NO_NEEDS, parts: requirement.of };
  }
}

function needsOfNotation({
  awsProfiles,
  checksRevocation,
  signatureRepository,
}: RequirementOf<'notationSigned'>): Needs {
  const refusal = 'in a namespace policy, awsSigningProfiles needs revocation: skip';
  return { ...NO_NEEDS, signatureRepository, ownIdentity: awsProfiles && checksRevocation ? refusal : undefined };
}

function needsOfAttested(requirement: RequirementOf<'attested'>): Needs {
  const everyAttestation = requirement.select === 'any' ? undefined : requirement.select;
  return { ...needsOfCosignSigner(requirement), everyAttestation };
}

function needsOfCosignSigner({ keyRefs, trustedRoot, signatureRepository, certificate }: CosignSigner): Needs {
  const refusal = 'a namespace policy may not use keyRef; export the public key, and use keyPath';
  return {
    ...NO_NEEDS,
    keyRefs,
    publicRoot: trustedRoot === 'public',
    signatureRepository,
    certificate,
    ownIdentity: keyRefs.length > 0 ? refusal : undefined,
  };
}

/** Returns every requirement in a list, each followed by those that are nested inside it. */
export function flatten(requirements: readonly Requirement[]): Requirement[] {
  return requirements.flatMap((each) => [each, ...flatten(needsOf(each).parts)]);
}

export function usesPublicRoot(requirement: Requirement): boolean {
  return needsOf(requirement).publicRoot;
}

/**
 * True for a requirement that the image's name alone decides, such as `tagNotIn`, and for an `anyOf` or `allOf` that
 * contains only such requirements.
 */
export function needsNoRegistry(requirement: Requirement): boolean {
  return flatten([requirement]).every(
    (each) => isReferenceRule(each) || each.type === 'anyOf' || each.type === 'allOf',
  );
}

/** Returns how many of a requirement's nested parts must pass. */
export function partsNeeded(requirement: Requirement): number {
  if (requirement.type === 'atLeast') return requirement.count;
  return requirement.type === 'anyOf' ? 1 : needsOf(requirement).parts.length;
}

/** True if no image can meet the requirement without some signature or attestation. */
export function demandsSignature(requirement: Requirement): boolean {
  if (isSignatureRequirement(requirement)) return true;
  return needsOf(requirement).parts.filter((part) => !demandsSignature(part)).length < partsNeeded(requirement);
}
