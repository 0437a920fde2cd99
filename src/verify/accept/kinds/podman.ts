// The two requirements that podman defines. Their payloads name the image as well as its digest, and `signedIdentity`
// says which names are accepted.
import type { SignedBy } from '../../../policy/requirements/signed-by.ts';
import type { SigstoreSigned } from '../../../policy/requirements/sigstore-signed.ts';
import { ATOMIC_SIGNATURE, COSIGN_SIGNATURE, readPodmanPayload } from '../../../signature/payload.ts';
import type { Signed } from '../../../signature/signed.ts';
import { verifyAsPodman } from '../../../signature/sigstore/podman.ts';
import { checkIdentity } from '../identity.ts';
import type { AcceptRequest, Opened } from '../request.ts';

export async function openSignedBy(request: AcceptRequest<SignedBy>): Promise<Opened> {
  // OpenPGP.js is large, so it loads only for a policy that has GPG keys.
  const { verifyOpenPgpMessage } = await import('../../../signature/openpgp/message.ts');
  return withIdentity(
    request,
    await verifyOpenPgpMessage(request.stored.bytes, request.requirement.keyring),
    ATOMIC_SIGNATURE,
  );
}

export function openSigstoreSigned(request: AcceptRequest<SigstoreSigned>): Opened {
  return withIdentity(request, verifyAsPodman(request.stored, request.requirement.trust), COSIGN_SIGNATURE);
}

function withIdentity(
  { requirement, reference }: AcceptRequest<SignedBy | SigstoreSigned>,
  signed: Signed,
  payloadType: typeof ATOMIC_SIGNATURE | typeof COSIGN_SIGNATURE,
): Opened {
  return {
    signed,
    readClaims: () => [readPodmanPayload(signed.payload, payloadType)],
    checkClaims(claims) {
      checkIdentity(requirement.identity, reference, claims, signed);
      return Infinity;
    },
  };
}
