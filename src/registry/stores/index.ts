import type { Reference } from '../../image/reference.ts';
import type { RemoteRepository } from '../repository.ts';
import { offersExtension, searchExtension } from './extension.ts';
import { searchTag } from './layers.ts';
import { searchLookaside } from './lookaside.ts';
import { searchReferrers } from './referrers.ts';
import type { Search } from './search.ts';
import { toUndecided } from '../../image/verdict.ts';

/**
 * - `podman`: the extension API or the lookaside
 * - `attachments`: the `.sig` tag, unless registries.d turns it off
 */
export type StoreName = 'podman' | 'attachments' | 'sig-tag' | 'att-tag' | 'referrers';

/** An image in a repository. registries.d is looked up by the reference as requested, under the endpoint's name. */
export interface StoredImage {
  readonly repository: RemoteRepository;
  readonly requested: Reference;
  readonly digest: string;
}

export function searchStores(
  { repository, requested, digest }: StoredImage,
  stores: readonly StoreName[],
  search: Search,
): Promise<void> {
  const { lookaside, useAttachments } = repository.caller.access.store({ ...requested, ...repository.endpoint });
  const searchers: Record<StoreName, () => Promise<void>> = {
    podman: () => searchPodmanStore(repository, lookaside, digest, search),
    attachments: () => (useAttachments ? searchTag(repository, digest, 'sig', search) : Promise.resolve()),
    'sig-tag': () => searchTag(repository, digest, 'sig', search),
    'att-tag': () => searchTag(repository, digest, 'att', search),
    referrers: () => searchReferrers(repository, digest, search),
  };
  return search.run(stores.map((store) => searchers[store]));
}

async function searchPodmanStore(
  repository: RemoteRepository,
  lookaside: string | undefined,
  digest: string,
  search: Search,
): Promise<void> {
  // The lookaside is another server, and may hold a good signature while the registry is down.
  const hasExtension = await offersExtension(repository).catch((error: unknown) => {
    search.failures.push(toUndecided(error));
    return false;
  });
  if (!hasExtension) {
    if (lookaside !== undefined) await searchLookaside(repository, lookaside, digest, search);
  } else if (search.formats.includes('openpgp')) {
    await searchExtension(repository, digest, search);
  }
}
