import type { SignatureFormat } from '../../image/stored-signature.ts';
import { type Denial, deny } from '../../image/verdict.ts';
import type { RequirementOf, SignatureRequirement } from '../../policy/requirement.ts';
import { showUrl } from '../../registry/http/exchange.ts';
import type { StoreName } from '../../registry/stores/index.ts';
import { type StoredImage, storeSettingsOf } from '../../registry/stores/search.ts';
import { isPredicateOfType, SIGNATURE_PREDICATE } from '../../signature/predicate.ts';
import { quote } from '../../support/text.ts';

/** Where to look for one kind of requirement's signatures, and what to report if there is none. */
export interface SignatureSearch<Kind> {
  readonly stores: readonly StoreName[];
  readonly formats: readonly SignatureFormat[];
  /**
   * Builds the denial for an image with no signature of this kind. `only` is empty, or a clause that lists what was
   * found instead, such as ", only a signature" when an attestation was wanted.
   */
  whenMissing(requirement: Kind, image: StoredImage, only: string): Denial;
}

export const SIGNATURE_SEARCHES: { [Type in SignatureRequirement['type']]: SignatureSearch<RequirementOf<Type>> } = {
  signedBy: { stores: ['podman'], formats: ['openpgp'], whenMissing: (_, image) => noGpgSignature(image) },
  sigstoreSigned: {
    stores: ['attachments', 'podman'],
    formats: ['cosign'],
    whenMissing: (_, image) => noSigstoreSignature(image),
  },
  cosignSigned: {
    stores: ['sig-tag', 'referrers'],
    formats: ['cosign', 'bundle'],
    whenMissing: (_, { digest }, only) =>
      unsigned(`${digest} has no cosign signature${only}`, 'Sign the image with cosign sign'),
  },
  notationSigned: {
    stores: ['referrers'],
    formats: ['notation-jws', 'notation-cose'],
    whenMissing: (_, { digest }, only) =>
      unsigned(`${digest} has no Notation signature${only}`, 'Sign the image with notation sign'),
  },
  attested: {
    stores: ['att-tag', 'referrers'],
    formats: ['dsse', 'bundle', 'signed-manifest'],
    whenMissing: ({ predicateType }, { digest }, only) =>
      deny(
        'attestation-missing',
        'nothingFound',
        `${digest} has no attestation of type ${quote(predicateType)}${only}`,
      ),
  },
};

export function storesFor(requirement: SignatureRequirement): readonly StoreName[] {
  const { stores } = SIGNATURE_SEARCHES[requirement.type];
  return requirement.type === 'attested' && requirement.signedManifests ? [...stores, 'signed-manifests'] : stores;
}

export function wantsPredicate(requirement: SignatureRequirement, type: string): boolean {
  if (requirement.type === 'attested') return isPredicateOfType(type, requirement.predicateType);
  return requirement.type === 'cosignSigned' && type === SIGNATURE_PREDICATE;
}

function unsigned(reason: string, remedy: string): Denial {
  return deny('unsigned', 'nothingFound', reason, remedy);
}

function noGpgSignature(image: StoredImage): Denial {
  const url = URL.parse(storeSettingsOf(image).lookaside ?? '');
  const where = url ? ` (lookaside ${showUrl(url)})` : ', and no lookaside is set for it';
  return unsigned(
    `${image.digest} has no GPG signature${where}`,
    'Sign the image (podman push --sign-by) and publish the signature, or mend the lookaside in registries.d',
  );
}

function noSigstoreSignature(image: StoredImage): Denial {
  const why = storeSettingsOf(image).useAttachments ? '' : ', and use-sigstore-attachments is off for it';
  return unsigned(
    `${image.digest} has no sigstore signature${why}`,
    'Sign the image with cosign or podman push --sign-by-sigstore-private-key',
  );
}
