import type { OpenPgpKey } from '../signature/openpgp/key.ts';
import type { PodmanTrust } from '../signature/sigstore/podman.ts';
import type { PublicKey } from '../signature/sigstore/public-key.ts';
import type { TrustedRoot } from '../signature/sigstore/trusted-root.ts';
import type { Repository } from '../image/reference.ts';

/** podman's `signedIdentity`, with every name in its canonical spelling. */
export type IdentityRule =
  | { readonly type: 'matchExact' | 'matchRepoDigestOrExact' | 'matchRepository' }
  | { readonly type: 'exactReference'; readonly reference: string }
  | { readonly type: 'exactRepository'; readonly repository: string }
  | { readonly type: 'remapIdentity'; readonly prefix: string; readonly signedPrefix: string };

/** Whom a certificate must name. Every field that is set must match. */
export interface CertificateRule {
  readonly issuer?: string | undefined;
  readonly subject?: string | undefined;
  readonly subjectRegExp?: string | undefined;
  readonly email?: string | undefined;
  readonly hostname?: string | undefined;
  readonly extensions?: Readonly<Record<string, string | undefined>> | undefined;
}

export interface SignedBy {
  readonly type: 'signedBy';
  readonly keyring: readonly OpenPgpKey[];
  readonly fingerprints?: readonly string[] | undefined;
  readonly identity: IdentityRule;
}

export interface SigstoreSigned {
  readonly type: 'sigstoreSigned';
  readonly trust: PodmanTrust;
  readonly certificate?: CertificateRule | undefined;
  readonly identity: IdentityRule;
}

export interface CosignSigner {
  /** Empty when the signer is keyless. */
  readonly keys: readonly PublicKey[];
  readonly certificate?: CertificateRule | undefined;
  /** Unset when no log, timestamp or certificate needs checking. */
  readonly trustedRoot?: TrustedRoot | 'public' | undefined;
  readonly requireTlog: boolean;
  readonly annotations: Readonly<Record<string, string>>;
  readonly signatureRepository?: Repository | undefined;
}

export interface CosignSigned extends CosignSigner {
  readonly type: 'cosignSigned';
}

export interface Condition {
  readonly expression: string;
  readonly message?: string | undefined;
}

export interface Attested extends CosignSigner {
  readonly type: 'attested';
  readonly predicateType: string;
  readonly conditions: readonly Condition[];
  readonly maxAge?: { readonly ms: number; readonly written: string } | undefined;
}

export interface AtLeast {
  readonly type: 'atLeast';
  readonly count: number;
  readonly of: readonly Requirement[];
}

/** Decided by the reference alone, with no network call. */
export type ReferenceRule =
  | { readonly type: 'insecureAcceptAnything' }
  | { readonly type: 'reject'; readonly reason?: string }
  | { readonly type: 'pinnedByDigest' }
  | { readonly type: 'tagNotIn'; readonly tags: readonly string[] };

export type SignatureRequirement = SignedBy | SigstoreSigned | CosignSigned | Attested;
export type Requirement = ReferenceRule | SignatureRequirement | AtLeast | { readonly type: 'nonRootUser' };

export function isReferenceRule(requirement: Requirement): requirement is ReferenceRule {
  const { type } = requirement;
  return type === 'insecureAcceptAnything' || type === 'reject' || type === 'pinnedByDigest' || type === 'tagNotIn';
}

/** Every requirement in a list, with those inside `atLeast`. */
export function flatten(requirements: readonly Requirement[]): Requirement[] {
  return requirements.flatMap((each) => (each.type === 'atLeast' ? [each, ...flatten(each.of)] : each));
}
