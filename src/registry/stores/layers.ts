import type { SignatureFormat, SignatureStore } from '../../image/stored-signature.ts';
import type { Descriptor } from '../manifest.ts';
import type { RemoteRepository } from '../repository.ts';
import { BUNDLE_PREFIX, openLikeliestFirst } from './likeliest-first.ts';
import type { Search, StoredImage } from './search.ts';

export const SIMPLE_SIGNING = 'application/vnd.dev.cosign.simplesigning.v1+json';
export const IN_TOTO_STATEMENT = 'application/vnd.in-toto+json';
const DSSE_ENVELOPE = 'application/vnd.dsse.envelope.v1+json';

/** Searches cosign's `sha256-….sig` or `.att` tag, in which each layer is one signature or attestation. */
export async function searchTag(
  { repository, digest }: StoredImage,
  suffix: 'sig' | 'att',
  search: Search,
): Promise<void> {
  const layers = await repository.listing(`${digest.replace(':', '-')}.${suffix}`, 'layers');
  const limit = { limit: 'signaturesPerImage', what: 'the number of signatures' } as const;
  // Newest first: cosign appends layers, and the newest signature is the likeliest to be accepted.
  await openLikeliestFirst(wantedAmong(layers?.toReversed() ?? [], search), search, limit, (layer) => {
    search.expect(1);
    return examineLayer(repository, layer, `${suffix}-tag`, search);
  });
}

export async function searchLayers(
  repository: RemoteRepository,
  layers: readonly Descriptor[],
  store: SignatureStore,
  search: Search,
): Promise<void> {
  const wanted = wantedAmong(layers, search);
  search.expect(wanted.length);
  await search.each(wanted, (layer) => examineLayer(repository, layer, store, search));
}

/** Returns the layers in a format that the search wants, and notes the formats of all. */
function wantedAmong(layers: readonly Descriptor[], search: Search): Descriptor[] {
  return layers.filter(({ mediaType }) => {
    const format = formatOf(mediaType);
    if (format) search.sighted.add(format);
    if (mediaType === IN_TOTO_STATEMENT) search.sighted.add('signed-manifest');
    return format && search.formats.includes(format);
  });
}

async function examineLayer(
  repository: RemoteRepository,
  layer: Descriptor,
  store: SignatureStore,
  search: Search,
): Promise<void> {
  const format = formatOf(layer.mediaType);
  if (!format) return;
  const found = { store, label: layer.digest.slice(0, 19), format, annotations: layer.annotations };
  const limit = ['dsse', 'bundle'].includes(format) ? 'blobBytes' : 'signatureBytes';
  await repository.withBlob(layer, limit, async (fetch) => {
    if (!search.isOver()) await search.found({ ...found, bytes: await fetch() });
  });
}

function formatOf(mediaType: string): SignatureFormat | undefined {
  if (mediaType === SIMPLE_SIGNING) return 'cosign';
  if (mediaType === 'application/jose+json') return 'notation-jws';
  if (mediaType === 'application/cose') return 'notation-cose';
  if (mediaType === DSSE_ENVELOPE) return 'dsse';
  return mediaType.startsWith(BUNDLE_PREFIX) ? 'bundle' : undefined;
}
