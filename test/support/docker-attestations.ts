// The two ways in which Docker stores a bare in-toto statement. Each gives the `image` to run, the `holder` manifest that
// is left to be signed, and the statement's `layer`.
import { IN_TOTO, statement } from './cosign.ts';
import { digestOf, INDEX, MANIFEST, toJson } from './registry.ts';

export const PROVENANCE = 'https://slsa.dev/provenance/v1';

function layerFor(image, { predicate, document = statement(image, { predicateType: PROVENANCE, predicate }) } = {}) {
  const bytes = toJson(document);
  return {
    bytes,
    digest: digestOf(bytes),
    mediaType: IN_TOTO,
    annotations: { 'in-toto.io/predicate-type': PROVENANCE },
  };
}

/** As Docker Hardened Images do. */
export function attachAsReferrer(image, options) {
  const layer = layerFor(image, options);
  return { image, layer, holder: image.registry.addReferrer(image, layer) };
}

/** As BuildKit does. The image's tag moves to the new index. */
export function attachBesideImage(platform, options) {
  const { registry, path, tag } = platform;
  const layer = layerFor(platform, options);
  const holder = registry.putManifest(path, null, {
    schemaVersion: 2,
    mediaType: MANIFEST,
    config: registry.putBlob(path, toJson({})),
    layers: [{ ...registry.putBlob(path, layer.bytes, IN_TOTO), annotations: layer.annotations }],
  });
  const annotations = {
    'vnd.docker.reference.type': 'attestation-manifest',
    'vnd.docker.reference.digest': platform.digest,
  };
  const manifests = [
    { ...platform.descriptor, platform: { os: 'linux', architecture: 'amd64' } },
    { ...holder.descriptor, platform: { os: 'unknown', architecture: 'unknown' }, annotations },
  ];
  return { layer, holder, image: registry.putManifest(path, tag, { schemaVersion: 2, mediaType: INDEX, manifests }) };
}
