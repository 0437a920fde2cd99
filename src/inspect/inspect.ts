import { formatPlatform, runnableEntries } from '../image/platform.ts';
import { type Reference, referencesOf } from '../image/reference.ts';
import type { StoredSignature } from '../image/stored-signature.ts';
import { toUndecided, type Undecided } from '../image/verdict.ts';
import type { Caller } from '../registry/caller.ts';
import type { RegistryClient } from '../registry/client.ts';
import { type ImageNode, ImageTree } from '../registry/image-tree.ts';
import { searchStores } from '../registry/stores/index.ts';
import { Search } from '../registry/stores/search.ts';
import type { TrustedRoot } from '../signature/sigstore/trusted-root.ts';
import { printable } from '../support/text.ts';
import { describeSignature, type Description } from './describe.ts';

export interface FoundSignature extends Description, Pick<StoredSignature, 'store' | 'label' | 'format'> {
  /** The digest of the manifest that the signature is attached to. */
  readonly subject: string;
  readonly platform?: string | undefined;
}

export interface Inspection {
  readonly digest: string;
  readonly signatures: readonly FoundSignature[];
  /** The errors met while fetching signatures. If there are any, `signatures` may be incomplete. */
  readonly failures: readonly Undecided[];
}

/**
 * Lists the signatures and attestations of an image and its platform images, from every place where they can be kept,
 * such as cosign's tags, OCI referrers and a lookaside server. No policy is applied.
 */
export async function inspectImage(
  registry: RegistryClient,
  caller: Caller,
  reference: Reference,
  root: TrustedRoot,
): Promise<Inspection> {
  const [requested] = referencesOf(reference);
  const { digest, endpoint } = await registry.locate(caller, requested);
  const repository = registry.open(caller, endpoint);
  const tree = new ImageTree(repository, digest);
  const failures: Undecided[] = [];

  const visit = async (node: ImageNode): Promise<FoundSignature[]> => {
    const found: FoundSignature[] = [];
    const search = new Search(
      ['openpgp', 'cosign', 'dsse', 'bundle', 'notation-jws', 'notation-cose'],
      async (stored) => {
        const { store, label, format } = stored;
        const platform = node.platform && printable(formatPlatform(node.platform), 80);
        found.push({
          store,
          label,
          format,
          subject: node.digest,
          platform,
          ...(await describeSignature(stored, requested, node.digest, root)),
        });
        return false;
      },
    );
    await searchStores(
      { repository, reference: requested, digest: node.digest },
      ['podman', 'sig-tag', 'att-tag', 'referrers'],
      search,
    );
    failures.push(...search.failures);
    const entries = await tree.entriesOf(node).catch((error: unknown) => {
      const failure = toUndecided(error);
      if (failure.code !== 'image-not-found' || found.length === 0) failures.push(failure);
    });
    const inner = await Promise.all(runnableEntries(entries ?? [], undefined).map(visit));
    const order = ({ store, label }: FoundSignature): string => `${store} ${label}`;
    return [...found.sort((a, b) => order(a).localeCompare(order(b), 'en', { numeric: true })), ...inner.flat()];
  };

  return { digest, signatures: await visit(tree.root), failures };
}
