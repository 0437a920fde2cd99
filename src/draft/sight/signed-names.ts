import { formatReference, type Reference, tryParseReference } from '../../image/reference.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import type { WrittenRequirement } from '../../policy/schema/policy.ts';
import { readCosignPayload } from '../../signature/payload.ts';
import { isRepoDigestOrExact } from '../../verify/accept/identity.ts';
import type { Offer, Proposal } from '../proposals.ts';

type SignedIdentity = Extract<WrittenRequirement, { type: 'signedBy' }>['signedIdentity'];

/** For podman's requirements, which also check the signed name: proposes each rule that may fit it, strictest first. */
export function underSignedNames(
  { stored, payload, image, offer }: { stored: StoredSignature; payload: Uint8Array; image: Reference; offer: Offer },
  propose: (rule: SignedIdentity, rank: number) => Proposal,
): Proposal[] {
  const signed = tryParseReference(readCosignPayload(payload).reference ?? '');
  if (!signed) return [];
  const lookaside = stored.store === 'lookaside' ? offer.lookaside : undefined;
  const signedAs = signed.name === image.name ? undefined : formatReference(signed);
  return identityRules(image, signed).map(([rule, rank]) => ({ ...propose(rule, rank), lookaside, signedAs }));
}

function identityRules(image: Reference, signed: Reference): [SignedIdentity, rank: number][] {
  if (signed.name === image.name)
    return isRepoDigestOrExact(image, signed) ? [[undefined, 0]] : [[{ type: 'matchRepository' }, 1]];
  const exactRepository: [SignedIdentity, number] = [{ type: 'exactRepository', dockerRepository: signed.name }, 3];
  // A copy usually keeps the end of its path, so one rule can serve all of a vendor's copied images.
  const copy = image.name.split('/');
  const original = signed.name.split('/');
  while (copy.length > 1 && original.length > 1 && copy.at(-1) === original.at(-1)) {
    copy.pop();
    original.pop();
  }
  return [[{ type: 'remapIdentity', prefix: copy.join('/'), signedPrefix: original.join('/') }, 2], exactRepository];
}
