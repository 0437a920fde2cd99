// What receipts need to know of an image, beyond its verdict.
import type { Reference } from '../image/reference.ts';
import { toUndecided, type Undecided, withDoubts } from '../image/verdict.ts';
import type { ImageNode } from '../registry/image-tree.ts';
import { memberOf } from './caching/basis.ts';
import type { Query } from './query.ts';
import { openTarget, type Tools } from './target.ts';

/** The start of each digest inside an index, at any depth. Empty for a single image. */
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

/** Asks for an image by its digest. Gives the error, or undefined if the registry has the image. It never rejects. */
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
