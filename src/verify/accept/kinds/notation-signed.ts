import type { NotationSigned } from '../../../policy/requirements/notation-signed.ts';
import { SignatureFault } from '../../../signature/fault.ts';
import { readNotationEnvelope } from '../../../signature/notation/envelope.ts';
import { readNotationPayload, verifyNotation } from '../../../signature/notation/verify.ts';
import { describeSigner } from '../../../signature/signed.ts';
import { quote } from '../../../support/text.ts';
import type { AcceptRequest, Opened } from '../request.ts';
import { checkRevocation } from '../revocation.ts';
import { checkAnnotations } from './cosign-signed.ts';

export function openNotationSigned({
  requirement,
  stored,
  descriptor,
  answers,
}: AcceptRequest<NotationSigned>): Opened {
  const signature = verifyNotation(
    readNotationEnvelope(stored),
    requirement.trust,
    requirement.awsProfiles !== undefined,
  );
  const { signed } = signature;
  return {
    signed,
    readClaims: () => [readNotationPayload(signed.payload)],
    checkClaims(claims) {
      const { mediaType = '', size } = claims[0]?.descriptor ?? {};
      if (mediaType !== descriptor?.mediaType || size !== descriptor.size) {
        const reason = `${describeSigner(signed.signer)} signed this digest as ${quote(mediaType)} of ${String(size)} bytes, which the manifest is not`;
        throw new SignatureFault('digest-mismatch', 'digest', reason);
      }
      checkAnnotations(requirement.annotations, claims, signed);
      // Check revocation last, so that no request is made for a signature that fails anyway.
      return requirement.checksRevocation ? checkRevocation(signature, answers) : Infinity;
    },
  };
}
