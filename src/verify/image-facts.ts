// Extra registry requests for bans and receipts (saved records that an image was allowed): listing an index's
// manifests, and checking that an image still exists.
import type { Reference } from '../image/reference.ts';
import { allowsFallback, toUndecided, type Undecided, withDoubts } from '../image/verdict.ts';
import type { Location } from '../registry/client.ts';
import type { ImageNode } from '../registry/image-tree.ts';
import { memberOf } from './caching/basis.ts';
import type { Query } from './query.ts';
import { openTarget, type Target, type Tools } from './target.ts';

/** The digests of the manifests inside an image, at any depth. A single image has none. */
export interface Members {
  readonly digests: readonly string[];
  /** Set if an index could not be read, so that `digests` may be incomplete. */
  readonly problem?: string | undefined;
}

/**
 * Lists the manifests inside an image. It always fetches the image's manifest, because a registry's Content-Type could
 * pass an index off as a single image. Throws if no registry or mirror serves the image.
 */
export async function listMembers(
  query: Query,
  reference: Reference,
  found: Location | { digest: string },
  tools: Tools,
): Promise<Members> {
  const target = await openTarget(query, reference, found, tools);
  return membersUnder(target, target.tree.root);
}

async function membersUnder(target: Target, node: ImageNode): Promise<Members> {
  try {
    const entries = (await target.tree.entriesOf(node)) ?? [];
    const nested = await Promise.all(entries.map((entry) => membersUnder(target, entry)));
    return {
      digests: [...entries.map(({ digest }) => digest), ...nested.flatMap(({ digests }) => digests)],
      problem: nested.find(({ problem }) => problem !== undefined)?.problem,
    };
  } catch (error) {
    // An index that is too wide, or has one odd entry, must not hide its other entries from the bans.
    const failure = toUndecided(error);
    const wasServed = failure.code === 'limit-exceeded' || (failure.code === 'unreachable' && !allowsFallback(failure));
    const listed = wasServed ? await target.repository.listing(node.digest, 'manifests').catch(() => []) : [];
    return { digests: (listed ?? []).map(({ digest }) => digest), problem: failure.reason };
  }
}

/** For a receipt: returns the shortened digest of every manifest inside an index, at any depth. Empty for a single image. */
export async function fetchMembers(
  query: Query,
  reference: Reference,
  digest: string,
  tools: Tools,
): Promise<string[]> {
  const target = await openTarget(query, reference, { digest }, tools);
  if ((await target.repository.resolve(digest)).isSingleImage) return [];
  const { digests, problem } = await membersUnder(target, target.tree.root);
  if (problem !== undefined) throw new Error(problem);
  return digests.map(memberOf);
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
