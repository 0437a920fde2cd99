// The one function that accepts a signature, whatever its format and wherever it was stored. The code in signature/
// only proves who signed what. Whether that signer, digest, name and content satisfy the policy is decided here and
// nowhere else.
import { type Allow, allow, deny, toUndecided, type Verdict } from '../../image/verdict.ts';
import type { RequirementOf, SignatureRequirement } from '../../policy/requirement.ts';
import { isDamage, OtherKind, SignatureFault } from '../../signature/fault.ts';
import type { Claim } from '../../signature/payload.ts';
import { describeSigner, type Signer } from '../../signature/signed.ts';
import { messageOf } from '../../support/errors.ts';
import { PastLimitError } from '../../support/limits.ts';
import { listSome, printable, quote } from '../../support/text.ts';
import { openCosignSigned } from './kinds/cosign-signed.ts';
import { openSignedBy, openSigstoreSigned } from './kinds/podman.ts';
import { NeedsAnswer, type Unanswered } from './revocation-questions.ts';
import type { AcceptRequest, Opened, Unrelated } from './request.ts';
import { checkSigner, signerIds } from './signer.ts';

/** For each kind of requirement, the function that verifies a signature's cryptography. Each throws if that fails. */
const OPENERS: { [Type in SignatureRequirement['type']]: Opener<RequirementOf<Type>> } = {
  signedBy: openSignedBy,
  sigstoreSigned: openSigstoreSigned,
  cosignSigned: openCosignSigned,
  attested: async (request) => (await import('./kinds/attested.ts')).openAttested(request),
  notationSigned: async (request) => (await import('./kinds/notation-signed.ts')).openNotationSigned(request),
};
type Opener<Kind> = (request: AcceptRequest<Kind>) => Opened | Promise<Opened>;

/**
 * Checks one signature against one requirement. Allows only if the cryptography verifies, the requirement trusts the
 * signer now, the payload names `request.digest`, and the signed image name, annotations, age and conditions match.
 *
 * A damaged or mismatching signature is a denial, and a bug or limit of our own is an error. `Unrelated` means another
 * kind of signature or attestation. `Unanswered` asks the caller for revocation data. Does no I/O, and never rejects.
 *
 * An allow says nothing about the scope's other requirements, or about where a tag points.
 */
export async function acceptSignature(request: AcceptRequest): Promise<Verdict | Unrelated | Unanswered> {
  const { requirement, digest } = request;
  let attestation: Verdict['attestation'];
  try {
    const opened = await (OPENERS[requirement.type] as Opener<SignatureRequirement>)(request);
    const signerGoodUntil = checkSigner(requirement, opened.signed);
    const claims = claimsAbout(digest, opened);
    if (requirement.type === 'attested') attestation = { witnessedAt: opened.signed.witnessedAt };
    const claimsGoodUntil = opened.checkClaims(claims);
    const readsClock = requirement.type === 'attested' && requirement.readsClock;
    return { ...signedBy(opened.signed.signer, Math.min(signerGoodUntil, claimsGoodUntil)), attestation, readsClock };
  } catch (error) {
    if (error instanceof SignatureFault)
      return { ...error.denial, reason: printable(error.denial.reason), attestation };
    if (error instanceof NeedsAnswer) return { verdict: 'unanswered', question: error.question };
    if (error instanceof OtherKind) return { verdict: 'unrelated', what: error.message };
    if (error instanceof PastLimitError || !isDamage(error)) return toUndecided(error);
    return {
      ...deny('bad-signature', 'format', `a stored signature is malformed (${printable(messageOf(error), 200)})`),
      attestation,
    };
  }
}

/** Returns the signed claims that name `digest`. Throws `digest-mismatch` if there is none. */
function claimsAbout(digest: string, opened: Opened): Claim[] {
  const claims = opened.readClaims();
  const matching = claims.filter((claim) => claim.digest === digest);
  if (matching.length > 0) return matching;
  const others = listSome(claims.map((claim) => quote(claim.digest))) || 'no image';
  throw new SignatureFault(
    'digest-mismatch',
    'digest',
    `${describeSigner(opened.signed.signer)} signed ${others}, not ${digest}`,
  );
}

function signedBy(signer: Signer, validUntil: number): Allow {
  const name = describeSigner(signer);
  return { ...allow(`signed by ${name}`, validUntil), signers: [name], signerSets: [signerIds(signer)] };
}
