import { formatReference, isBare, type Reference, tryParseReference } from '../../image/reference.ts';
import type { IdentityRule } from '../../policy/requirements/signed-identity.ts';
import { isUnder } from '../../policy/scope-names.ts';
import { NameFault, SignatureFault } from '../../signature/fault.ts';
import type { Claim } from '../../signature/payload.ts';
import { describeSigner, type Signed } from '../../signature/signed.ts';
import { quote } from '../../support/text.ts';

/**
 * Throws `identity-mismatch` unless the image name in the signed payload matches `image` under the `signedIdentity`
 * rule. If the signature would match the same image named by another tag or by its digest, what is thrown is a
 * `NameFault`. The signer and the digest are checked elsewhere.
 */
export function checkIdentity(
  rule: IdentityRule,
  image: Reference,
  claims: readonly Claim[],
  { signer }: Signed,
): void {
  const written = claims[0]?.reference ?? '';
  const signed = tryParseReference(written);
  if (signed && identityMatches(rule, image, signed)) return;
  const reason = `${describeSigner(signer)} signed this build as ${quote(written)}, which ${rule.type} does not accept here`;
  const remedy =
    signed?.name === image.name && isBare(signed)
      ? 'cosign signs the repository alone: use cosignSigned, or set signedIdentity to matchRepository'
      : undefined;
  const fitsOtherSpelling =
    signed && identityMatches(rule, { ...image, tag: signed.tag, digest: signed.digest }, signed) && !isBare(signed);
  const Fault = fitsOtherSpelling ? NameFault : SignatureFault;
  throw new Fault('identity-mismatch', 'identity', reason, remedy);
}

function identityMatches(rule: IdentityRule, image: Reference, signed: Reference): boolean {
  switch (rule.type) {
    case 'matchExact':
      return formatReference(signed) === formatReference(image);
    case 'matchRepoDigestOrExact':
      return isRepoDigestOrExact(image, signed);
    case 'matchRepository':
      return signed.name === image.name;
    case 'exactReference':
      return formatReference(signed) === rule.reference;
    case 'exactRepository':
      return signed.name === rule.repository;
    case 'remapIdentity': {
      const remapped = remap(image, rule.prefix, rule.signedPrefix);
      return remapped !== undefined && isRepoDigestOrExact(remapped, signed);
    }
  }
}

/**
 * podman's default rule. An image named by tag needs a signature for exactly that tag. An image named by digest needs a
 * signature that names its repository, with any tag or digest.
 */
export function isRepoDigestOrExact(image: Reference, signed: Reference): boolean {
  if (isBare(signed)) return false;
  return image.digest === undefined ? formatReference(signed) === formatReference(image) : signed.name === image.name;
}

/**
 * Replaces `prefix` with `signedPrefix` in the image's name. As in podman, returns undefined if the result is not a
 * canonical name.
 */
function remap(image: Reference, prefix: string, signedPrefix: string): Reference | undefined {
  if (!isUnder(image.name, prefix)) return image;
  const rewritten = signedPrefix + formatReference(image).slice(prefix.length);
  const parsed = tryParseReference(rewritten);
  return parsed && formatReference(parsed) === rewritten ? parsed : undefined;
}
