import type { Reference } from '../../image/reference.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import type { Claim } from '../../signature/payload.ts';
import type { Signed } from '../../signature/signed.ts';
import type { TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import type { Answers } from './revocation-questions.ts';

/**
 * The input of `acceptSignature`: one signature, and what it must prove. It is plain data, since it is sent to a worker
 * thread.
 */
export interface AcceptRequest<Kind = SignatureRequirement> {
  readonly requirement: Kind;
  readonly stored: StoredSignature;
  /** The image's name, with a tag or a digest. */
  readonly reference: Reference;
  /** The digest of the manifest that must be signed: the image's own, or that of one platform in it. */
  readonly digest: string;
  readonly publicRoot?: TrustedRoot | undefined;
  /** The media type and size of the manifest that `digest` names. Notation signs them along with the digest. */
  readonly descriptor?: Claim['descriptor'];
  readonly answers?: Answers | undefined;
}

/**
 * The result for a well-formed signature of another kind than the requirement asks for, such as an attestation of
 * another type.
 */
export interface Unrelated {
  readonly verdict: 'unrelated';
  readonly what: string;
}

/**
 * A signature whose cryptography has verified. Its signer and its claims have not been checked against the policy yet.
 */
export interface Opened {
  readonly signed: Signed;
  /** Parses the signed payload. Called only after the signer is found trusted. */
  readClaims(): readonly Claim[];
  /**
   * Throws unless the signed payload's claims about the image meet the requirement's checks on content, such as
   * annotations, age and conditions. Returns the time at which they stop meeting them, or Infinity.
   */
  checkClaims(claims: readonly Claim[]): number;
}
