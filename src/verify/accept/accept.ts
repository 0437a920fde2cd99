// The one function that accepts a signature, whatever its format and wherever it was stored. The code in signature/
// only proves who signed what. Whether that signer, digest, name and content satisfy the policy is decided here and
// nowhere else.
import type { SignerRecord } from '../../image/assurance.ts';
import { type Allow, allow, deny, toUndecided, type Verdict } from '../../image/verdict.ts';
import type { RequirementOf, SignatureRequirement } from '../../policy/requirement.ts';
import { isDamage, OtherKind, SignatureFault } from '../../signature/fault.ts';
import type { Claim } from '../../signature/payload.ts';
import { describeSigner, type Signed } from '../../signature/signed.ts';
import { idOfSigner } from '../../signature/signer-id.ts';
import { messageOf } from '../../support/errors.ts';
import { PastLimitError } from '../../support/limits.ts';
import { listSome, printable, quote } from '../../support/text.ts';
import { openCosignSigned } from './kinds/cosign-signed.ts';
import { openSignedBy, openSigstoreSigned } from './kinds/podman.ts';
import { NeedsAnswer, type Unanswered } from './revocation-questions.ts';
import type { AcceptRequest, Opened, Unrelated } from './request.ts';
import { checkSigner, signerIds } from './signer.ts';
import { checkSigningPeriod } from './signing-time.ts';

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
 * signer now, the payload names `request.digest`, and the signed image name, annotations, times and conditions match.
 *
 * A damaged or mismatching signature is a denial, and a bug or limit of our own is an error. `Unrelated` means another
 * kind of signature or attestation. `Unanswered` asks the caller for revocation data. Does no I/O, and never rejects.
 *
 * An allow says nothing about the scope's other requirements, or about where a tag points.
 */
export async function acceptSignature(request: AcceptRequest): Promise<Verdict | Unrelated | Unanswered> {
  const { requirement, digest } = request;
  let attestation: Verdict['attestation'];
  let signer: SignerRecord | undefined;
  try {
    const opened = await (OPENERS[requirement.type] as Opener<SignatureRequirement>)(request);
    const { signed } = opened;
    signer = { id: idOfSigner(signed.signer), name: describeSigner(signed.signer), signedAt: signed.witnessedAt };
    const signerGoodUntil = checkSigner(requirement, signed);
    const claims = claimsAbout(digest, opened);
    // This comes before `attestation` is set, so that `select` ignores what a key attested after it was cut off.
    if (requirement.type === 'cosignSigned' || requirement.type === 'attested') checkSigningPeriod(requirement, signed);
    if (requirement.type === 'attested') attestation = { witnessedAt: signed.witnessedAt };
    const claimsGoodUntil = opened.checkClaims(claims);
    const readsClock = requirement.type === 'attested' && requirement.readsClock;
    return { ...signedBy(signed, signer, Math.min(signerGoodUntil, claimsGoodUntil)), attestation, readsClock };
  } catch (error) {
    if (error instanceof SignatureFault) {
      const refusedSigner = error.denial.code === 'digest-mismatch' ? undefined : signer;
      return { ...error.denial, reason: printable(error.denial.reason), attestation, refusedSigner };
    }
    if (error instanceof NeedsAnswer)
      return { verdict: 'unanswered', question: error.question, questions: error.questions };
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

function signedBy({ signer }: Signed, record: SignerRecord, validUntil: number): Allow {
  return {
    ...allow(`signed by ${record.name}`, validUntil),
    assurance: 'verified',
    signedBy: [record],
    signers: [record.name],
    signerSets: [signerIds(signer)],
  };
}
