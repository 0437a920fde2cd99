// Docker's builders and hardened images store an attestation as a bare in-toto statement in a manifest of its own, and
// sign that manifest as if it were an image. The manifest is either a referrer of the image, or an entry beside the
// image in its index.
import { holdUntilEnd } from '../../concurrency/working-memory.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { badResponse } from '../../image/verdict.ts';
import { jobOf } from '../caller.ts';
import { SMALL_BLOB_BYTES } from '../http/exchange.ts';
import type { Descriptor } from '../manifest.ts';
import type { RemoteRepository } from '../repository.ts';
import { IN_TOTO_STATEMENT, searchTag } from './layers.ts';
import { IN_TOTO_TYPE_LABEL } from './likeliest-first.ts';
import { searchReferrers } from './referrers.ts';
import { Search, type StoredImage } from './search.ts';

const DESCRIBED_IMAGE = 'vnd.docker.reference.digest';

interface AttachedManifest {
  readonly repository: RemoteRepository;
  readonly digest: string;
  readonly layers: readonly Descriptor[];
  readonly isReferrer: boolean;
}

export async function searchSignedManifests(image: StoredImage, search: Search): Promise<void> {
  const { repository } = image;
  await search.run([
    () =>
      searchReferrers(image, search, (digest, layers) =>
        searchManifest({ repository, digest, layers, isReferrer: true }, image, search),
      ),
    () => searchIndex(image, search),
  ]);
}

/** Returns the entries of the image's index that are marked as holding its attestations. The mark proves nothing. */
export async function attestationEntries({ index, digest }: StoredImage): Promise<Descriptor[]> {
  const manifest = await index?.repository.manifest(index.digest);
  const entries = manifest?.kind === 'index' ? manifest.entries : [];
  return entries.filter(({ annotations }) => annotations[DESCRIBED_IMAGE] === digest);
}

async function searchIndex(image: StoredImage, search: Search): Promise<void> {
  if (!image.index) return;
  const { repository } = image.index;
  await search.each(await attestationEntries(image), async ({ digest }) => {
    const layers = await repository.listing(digest, 'layers');
    if (!layers) throw badResponse(`the index lists the attestation ${digest}, which is missing`);
    await searchManifest({ repository, digest, layers, isReferrer: false }, image, search);
  });
}

/**
 * Hands on each statement in the manifest together with each signature of the manifest. Most such manifests are not
 * signed and an SBOM is large, so a statement is downloaded only once there is a signature for it.
 */
async function searchManifest(manifest: AttachedManifest, image: StoredImage, search: Search): Promise<void> {
  const statements = manifest.layers.filter(({ mediaType, annotations }) => {
    const type = annotations[IN_TOTO_TYPE_LABEL];
    return mediaType === IN_TOTO_STATEMENT && (type === undefined || search.wantsPredicate(type));
  });
  if (statements.length === 0) return;
  const examined: Promise<void>[] = [];
  const signatures = new Search(['cosign', 'bundle'], (signature) => {
    // No plain signature is this large.
    if (signature.bytes.length > SMALL_BLOB_BYTES) return Promise.resolve(false);
    search.expect(statements.length);
    // The signature has its room in the budget for blobs until this returns, and the statements may need that room. So
    // they are not awaited here, and the signature counts as working memory from now on.
    holdUntilEnd(jobOf(image.repository.caller), signature, signature.bytes.length);
    examined.push(search.each(statements, (layer) => examineStatement(manifest, layer, signature, search)));
    return Promise.resolve(search.isOver());
  });
  const asImage = { repository: image.repository, reference: image.reference, digest: manifest.digest };
  await signatures.run([() => searchTag(asImage, 'sig', signatures), () => searchReferrers(asImage, signatures)]);
  await Promise.all(examined);
  search.adopt(signatures);
}

function examineStatement(
  { repository, digest, isReferrer }: AttachedManifest,
  layer: Descriptor,
  signature: StoredSignature,
  search: Search,
): Promise<void> {
  return repository.withBlob(layer, 'blobBytes', async (fetch) => {
    if (search.isOver()) return;
    await search.found({
      store: isReferrer ? 'referrer' : signature.store,
      label: `${signature.label} over the statement ${layer.digest.slice(0, 19)}`,
      format: 'signed-manifest',
      bytes: await fetch(),
      annotations: {},
      manifest: { digest, signature },
    });
  });
}
