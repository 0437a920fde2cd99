import { toUndecided } from '../../image/verdict.ts';
import { offersExtension, searchExtension } from './extension.ts';
import { searchTag } from './layers.ts';
import { searchLookaside } from './lookaside.ts';
import { searchReferrers } from './referrers.ts';
import { type Search, type StoredImage, storeSettingsOf } from './search.ts';
import { searchSignedManifests } from './signed-manifests.ts';

/** Each place where signatures are kept, and how to search it. */
const STORES = {
  podman: searchPodmanStore,
  /** The `.sig` tag, unless registries.d turns off `use-sigstore-attachments`, as in podman. */
  attachments: (image, search) =>
    storeSettingsOf(image).useAttachments ? searchTag(image, 'sig', search) : Promise.resolve(),
  'sig-tag': (image, search) => searchTag(image, 'sig', search),
  'att-tag': (image, search) => searchTag(image, 'att', search),
  referrers: searchReferrers,
  'signed-manifests': searchSignedManifests,
} satisfies Record<string, (image: StoredImage, search: Search) => Promise<void>>;

export type StoreName = keyof typeof STORES;

export function searchStores(image: StoredImage, stores: readonly StoreName[], search: Search): Promise<void> {
  return search.run(stores.map((name) => () => STORES[name](image, search)));
}

/**
 * Searches OpenShift's extension API if the registry has it, and otherwise the lookaside (podman's signature server).
 */
async function searchPodmanStore(image: StoredImage, search: Search): Promise<void> {
  const { lookaside } = storeSettingsOf(image);
  // Carry on after a failure: the lookaside is a separate server, and may have a good signature while the registry is
  // down.
  const hasExtension = await offersExtension(image.repository, search).catch((error: unknown) => {
    search.failures.push(toUndecided(error));
    return false;
  });
  if (!hasExtension && lookaside !== undefined) await searchLookaside(image, lookaside, search);
  if (hasExtension && search.formats.includes('openpgp')) await searchExtension(image, search);
}
