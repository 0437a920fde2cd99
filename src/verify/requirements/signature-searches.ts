import { within } from '../../concurrency/timing.ts';
import type { SignatureFormat } from '../../image/stored-signature.ts';
import { type Denial, deny } from '../../image/verdict.ts';
import type { RequirementOf, SignatureRequirement } from '../../policy/requirement.ts';
import { showUrl } from '../../registry/http/exchange.ts';
import { searchStores, type StoreName } from '../../registry/stores/index.ts';
import { Search, type StoredImage, storeSettingsOf } from '../../registry/stores/search.ts';
import { quote } from '../../support/text.ts';

/** Where the signatures for one kind of requirement are, and what to say if there is none. */
export interface SignatureSearch<Kind> {
  readonly stores: readonly StoreName[];
  readonly formats: readonly SignatureFormat[];
  /** `only` is empty, or a clause that lists what was found instead. */
  whenMissing(requirement: Kind, image: StoredImage, only: string): Denial | Promise<Denial>;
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
  attested: {
    stores: ['att-tag', 'referrers'],
    formats: ['dsse', 'bundle'],
    whenMissing: ({ predicateType }, { digest }, only) =>
      deny(
        'attestation-missing',
        'nothingFound',
        `${digest} has no attestation of type ${quote(predicateType)}${only}`,
      ),
  },
};

/** A hint must not turn a prompt denial into a timeout. */
const HINT_PATIENCE_MS = 400;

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

async function noSigstoreSignature(image: StoredImage): Promise<Denial> {
  if (await hasBundle(image)) {
    return unsigned(
      `${image.digest} has a sigstore bundle, which only cosignSigned reads`,
      'Use cosignSigned, or sign with cosign --new-bundle-format=false',
    );
  }
  const why = storeSettingsOf(image).useAttachments ? '' : ', and use-sigstore-attachments is off for it';
  return unsigned(
    `${image.digest} has no sigstore signature${why}`,
    'Sign the image with cosign or podman push --sign-by-sigstore-private-key',
  );
}

async function hasBundle(image: StoredImage): Promise<boolean> {
  let found = false;
  const search = new Search(['bundle'], () => Promise.resolve((found = true)));
  await within(searchStores(image, ['referrers'], search), HINT_PATIENCE_MS, () => undefined);
  return found;
}
