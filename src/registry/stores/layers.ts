import { FairQueue } from '../../concurrency/fair-queue.ts';
import type { SignatureFormat, SignatureStore } from '../../image/stored-signature.ts';
import { pastLimit } from '../../image/verdict.ts';
import { LIMITS } from '../../support/limits.ts';
import { SMALL_BLOB_BYTES } from '../http/exchange.ts';
import type { Descriptor } from '../manifest.ts';
import type { RemoteRepository } from '../repository.ts';
import { BUNDLE_PREFIX, openLikeliestFirst } from './likeliest-first.ts';
import type { Search, StoredImage } from './search.ts';

export const SIMPLE_SIGNING = 'application/vnd.dev.cosign.simplesigning.v1+json';
export const IN_TOTO_STATEMENT = 'application/vnd.in-toto+json';
const DSSE_ENVELOPE = 'application/vnd.dsse.envelope.v1+json';

/** Limits how many large blobs are in memory at once. Verifying an SBOM takes several times its size. */
const largeBlobs = new FairQueue({
  capacity: 4,
  perLane: 1,
  maxWaitingPerLane: LIMITS.queuedRequestsPerHost,
  overflow: () => pastLimit('queuedRequestsPerHost', 'the queue of large downloads'),
});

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

function examineLayer(
  repository: RemoteRepository,
  layer: Descriptor,
  store: SignatureStore,
  search: Search,
): Promise<void> {
  return inDownloadQueue(repository, layer, async () => {
    const format = formatOf(layer.mediaType);
    if (!format || search.isOver()) return;
    const bytes = await repository.blob(layer, ['dsse', 'bundle'].includes(format) ? 'blobBytes' : 'signatureBytes');
    await search.found({ store, label: layer.digest.slice(0, 19), format, bytes, annotations: layer.annotations });
  });
}

/** Runs `work`, which downloads and examines `layer`. If the layer is large, it first waits for its turn. */
export function inDownloadQueue(
  { caller, endpoint }: RemoteRepository,
  layer: Descriptor,
  work: () => Promise<void>,
): Promise<void> {
  return layer.size > SMALL_BLOB_BYTES ? largeBlobs.run(caller.registries.tenant || endpoint.host, work) : work();
}

function formatOf(mediaType: string): SignatureFormat | undefined {
  if (mediaType === SIMPLE_SIGNING) return 'cosign';
  if (mediaType === 'application/jose+json') return 'notation-jws';
  if (mediaType === 'application/cose') return 'notation-cose';
  if (mediaType === DSSE_ENVELOPE) return 'dsse';
  return mediaType.startsWith(BUNDLE_PREFIX) ? 'bundle' : undefined;
}
