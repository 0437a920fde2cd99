// Extra registry requests that keep receipts (saved records that an image was allowed) accurate: listing an index's
// manifests, and checking that an image still exists.
import type { Reference } from '../image/reference.ts';
import { toUndecided, type Undecided, withDoubts } from '../image/verdict.ts';
import type { ImageNode } from '../registry/image-tree.ts';
import { memberOf } from './caching/basis.ts';
import type { Query } from './query.ts';
import { openTarget, type Tools } from './target.ts';

/** Returns the shortened digest of every manifest inside an index, at any depth. Empty for a single image. */
export async function fetchMembers(
  query: Query,
  reference: Reference,
  digest: string,
  tools: Tools,
): Promise<string[]> {
  const { repository, tree } = await openTarget(query, reference, { digest }, tools);
  if ((await repository.resolve(digest)).isSingleImage) return [];
  const inside = async (node: ImageNode): Promise<string[]> => {
    const entries = (await tree.entriesOf(node)) ?? [];
    return [...entries.map((entry) => memberOf(entry.digest)), ...(await Promise.all(entries.map(inside))).flat()];
  };
  return inside(tree.root);
}

/**
 * Checks that the registry still has this digest. Resolves to undefined if so, and otherwise to the error. Never
 * rejects.
 */
export async function lookUpDigest(
  query: Query,
  reference: Reference,
  digest: string,
  tools: Tools,
): Promise<Undecided | undefined> {
  const target = await openTarget(query, reference, { digest }, tools).catch(toUndecided);
  if ('verdict' in target) return target;
  return target.repository.resolve(digest).then(
    () => undefined,
    (error: unknown) => withDoubts(toUndecided(error), target.endpointDoubts),
  );
}
