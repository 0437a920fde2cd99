import { isSha256Digest } from '../image/digest.ts';
import type { Platform } from '../image/platform.ts';
import { badResponse, pastLimit } from '../image/verdict.ts';
import { LIMITS } from '../support/limits.ts';
import { getOrCreate } from '../support/maps.ts';
import { IMAGE_TYPES } from './manifest.ts';
import type { RemoteRepository } from './repository.ts';

/** A manifest: the image's own, or one that is reached through its index. */
export interface ImageNode {
  readonly digest: string;
  /** The indexes above it, outermost first. */
  readonly ancestors: readonly string[];
  readonly platform?: Platform | undefined;
  /** False where its index entry says that it is a single image. */
  readonly mayBeIndex: boolean;
}

/** Walks an image's index as far as it is asked to, within the limits on width and depth. */
export class ImageTree {
  readonly root: ImageNode;
  readonly #repository: RemoteRepository;
  readonly #entries = new Map<ImageNode, Promise<ImageNode[] | undefined>>();
  #size = 0;

  constructor(repository: RemoteRepository, digest: string) {
    this.#repository = repository;
    this.root = { digest, ancestors: [], mayBeIndex: true };
  }

  /** Undefined for a single image. */
  entriesOf(node: ImageNode): Promise<ImageNode[] | undefined> {
    return getOrCreate(this.#entries, node, () => this.#load(node));
  }

  async #load({ digest, ancestors, mayBeIndex }: ImageNode): Promise<ImageNode[] | undefined> {
    const manifest = mayBeIndex ? await this.#repository.manifest(digest) : undefined;
    if (manifest?.kind !== 'index') return undefined;
    if (ancestors.length >= LIMITS.indexDepth) throw pastLimit('indexDepth', 'the nesting of indexes');
    if ((this.#size += manifest.entries.length) > LIMITS.indexWidth)
      throw pastLimit('indexWidth', 'the number of index entries');
    return manifest.entries.map((entry) => {
      // Under another algorithm, a banned build would have another name.
      if (!isSha256Digest(entry.digest))
        throw badResponse(`the index ${digest} names an entry by a digest other than sha256`);
      const { platform, mediaType } = entry;
      return {
        digest: entry.digest,
        ancestors: [...ancestors, digest],
        platform,
        mayBeIndex: !IMAGE_TYPES.includes(mediaType),
      };
    });
  }
}
