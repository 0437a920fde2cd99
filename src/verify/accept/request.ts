import type { Reference } from '../../image/reference.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import type { Claim } from '../../signature/payload.ts';
import type { Signed } from '../../signature/signed.ts';
import type { TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import type { Answers } from './revocation-questions.ts';

/** One signature, and what it would have to prove. Plain data, since it crosses to a worker thread. */
export interface AcceptRequest<Kind = SignatureRequirement> {
  readonly requirement: Kind;
  readonly stored: StoredSignature;
  /** The image as it was asked for, with a tag or a digest. */
  readonly reference: Reference;
  /** The manifest that must be signed: the image's own, or that of one platform in it. */
  readonly digest: string;
  readonly publicRoot?: TrustedRoot | undefined;
  /** How the registry describes that manifest, for the formats that sign this too. */
  readonly descriptor?: Claim['descriptor'];
  readonly answers?: Answers | undefined;
}

/** Well formed, and not the kind of thing that the requirement asks for, such as an attestation of another type. */
export interface Unrelated {
  readonly verdict: 'unrelated';
  readonly what: string;
}

/** A signature whose cryptography has verified. Nothing yet says that its signer is trusted, or that it fits the image. */
export interface Opened {
  readonly signed: Signed;
  /** Parses what was signed. It is called only once the signer is trusted. */
  readClaims(): readonly Claim[];
  /** Throws unless the claims about this digest meet the rest of the requirement. Returns until when they do. */
  checkClaims(claims: readonly Claim[]): number;
}
