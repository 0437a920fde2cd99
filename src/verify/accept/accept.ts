import type { Reference } from '../../image/reference.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { type Denial, deny, type ErrorCode, toUndecided, Undecided } from '../../image/verdict.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import { OtherKind, SignatureFault } from '../../signature/fault.ts';
import type { Claim } from '../../signature/payload.ts';
import { describeSigner, type Signed } from '../../signature/signed.ts';
import type { TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import { messageOf } from '../../support/errors.ts';
import { PastLimitError } from '../../support/limits.ts';
import { listSome, printable, quote } from '../../support/text.ts';
import { checkConditions } from './conditions.ts';
import { checkIdentity } from './identity.ts';
import { openSignature } from './open.ts';
import { checkSigner, signerIds } from './signer.ts';

/** Plain data, since it crosses to a worker thread. */
export interface AcceptRequest {
  readonly requirement: SignatureRequirement;
  readonly stored: StoredSignature;
  /** The image as it was requested, with a tag or a digest. */
  readonly reference: Reference;
  /** The manifest that must be signed: the image's own, or that of one platform in it. */
  readonly digest: string;
  readonly publicRoot?: TrustedRoot | undefined;
}

export type Acceptance =
  | {
      readonly verdict: 'allow';
      readonly signer: string;
      readonly signerIds: readonly string[];
      readonly validUntil: number;
    }
  | Denial
  | { readonly verdict: 'error'; readonly code: ErrorCode; readonly message: string }
  /** Well formed, and not the kind of thing that the requirement asks for. */
  | { readonly verdict: 'other'; readonly what: string };

/**
 * The one function that accepts a signature, for every format and every store. The back ends say who signed what;
 * whether that signer, digest, name and content satisfy the policy is decided here and nowhere else.
 */
export async function acceptSignature(request: AcceptRequest): Promise<Acceptance> {
  const { requirement, reference, digest } = request;
  try {
    const opened = await openSignature(request);
    const { signed } = opened;
    const signerGoodUntil = checkSigner(requirement, signed);
    const claims = claimsAbout(digest, opened.readClaims(), signed);
    if ('identity' in requirement) checkIdentity(requirement.identity, reference, claims, signed);
    const contentGoodUntil =
      'annotations' in requirement ? checkConditions(requirement, request, opened, claims) : Infinity;
    const validUntil = Math.min(signerGoodUntil, contentGoodUntil);
    return { verdict: 'allow', signer: describeSigner(signed.signer), signerIds: signerIds(signed.signer), validUntil };
  } catch (error) {
    if (error instanceof SignatureFault) return { ...error.denial, reason: printable(error.denial.reason) };
    if (error instanceof OtherKind) return { verdict: 'other', what: error.message };
    if (error instanceof Undecided || error instanceof PastLimitError) {
      return { verdict: 'error', code: toUndecided(error).code, message: error.message };
    }
    // The parsers of certificates and bundles throw whatever they like at damaged input.
    return deny('bad-signature', 'format', `a stored signature is malformed (${printable(messageOf(error), 200)})`);
  }
}

function claimsAbout(digest: string, claims: readonly Claim[], { signer }: Signed): Claim[] {
  const matching = claims.filter((claim) => claim.digest === digest);
  if (matching.length > 0) return matching;
  const others = listSome(claims.map((claim) => quote(claim.digest))) || 'no image';
  throw new SignatureFault('digest-mismatch', 'digest', `${describeSigner(signer)} signed ${others}, not ${digest}`);
}
