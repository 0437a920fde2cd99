import { formatPlatform, runnableEntries } from '../image/platform.ts';
import { SIGNATURE_FORMATS, type StoredSignature } from '../image/stored-signature.ts';
import { toUndecided, type Undecided } from '../image/verdict.ts';
import { type ImageNode, ImageTree } from '../registry/image-tree.ts';
import type { RemoteRepository } from '../registry/repository.ts';
import { searchStores } from '../registry/stores/index.ts';
import { innermostIndex, Search, type StoredImage } from '../registry/stores/search.ts';
import { printable } from '../support/text.ts';
import type { Description } from './describe.ts';

export interface FoundSignature extends Description, Pick<StoredSignature, 'store' | 'label' | 'format'> {
  /** The digest of the manifest that the signature is attached to. */
  readonly subject: string;
  readonly platform?: string | undefined;
  /** Set if the signature is kept in another repository than the image. */
  readonly repository?: string | undefined;
}

export interface Inspection {
  readonly digest: string;
  readonly signatures: readonly FoundSignature[];
  /** The errors met while fetching signatures. If there are any, `signatures` may be incomplete. */
  readonly failures: readonly Undecided[];
}

/**
 * Lists the signatures and attestations of an image and its platform images, from every place where they can be kept,
 * such as cosign's tags, OCI referrers and a lookaside server. `elsewhere` are more repositories that may hold some.
 */
export async function listSignatures(
  image: StoredImage,
  elsewhere: readonly RemoteRepository[],
  describe: (stored: StoredSignature, digest: string) => Promise<Description>,
): Promise<Inspection> {
  const tree = new ImageTree(image.repository, image.digest);
  const failures: Undecided[] = [];

  const searchIn = async (repository: RemoteRepository, node: ImageNode): Promise<FoundSignature[]> => {
    const found: FoundSignature[] = [];
    const place = {
      subject: node.digest,
      platform: node.platform && printable(formatPlatform(node.platform), 80),
      repository: repository === image.repository ? undefined : repository.endpoint.name,
    };
    const search = new Search(SIGNATURE_FORMATS, async (stored) => {
      const { store, label, format } = stored;
      found.push({ store, label, format, ...place, ...(await describe(stored, node.digest)) });
      return false;
    });
    const index = innermostIndex(image.repository, node.ancestors);
    const stores = ['podman', 'sig-tag', 'att-tag', 'referrers', 'signed-manifests'] as const;
    await searchStores({ ...image, repository, digest: node.digest, index }, stores, search);
    failures.push(...search.failures);
    const order = ({ store, label }: FoundSignature): string => `${store} ${label}`;
    return found.sort((a, b) => order(a).localeCompare(order(b), 'en', { numeric: true }));
  };

  const visit = async (node: ImageNode): Promise<FoundSignature[]> => {
    const found = (await Promise.all([image.repository, ...elsewhere].map((each) => searchIn(each, node)))).flat();
    const entries = await tree.entriesOf(node).catch((error: unknown) => {
      const failure = toUndecided(error);
      if (failure.code !== 'image-not-found' || found.length === 0) failures.push(failure);
    });
    const inner = await Promise.all(runnableEntries(entries ?? [], undefined).map(visit));
    return [...found, ...inner.flat()];
  };

  return { digest: image.digest, signatures: await visit(tree.root), failures };
}
