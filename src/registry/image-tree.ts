import { isSha256Digest } from '../image/digest.ts';
import type { Platform } from '../image/platform.ts';
import { badResponse, pastLimit } from '../image/verdict.ts';
import { LIMITS } from '../support/limits.ts';
import { getOrCreate } from '../support/maps.ts';
import { IMAGE_TYPES } from './manifest.ts';
import type { RemoteRepository } from './repository.ts';

/** A manifest in an image: the top-level one, or one that an index lists. */
export interface ImageNode {
  readonly digest: string;
  /** The digests of the indexes that contain this manifest, outermost first. */
  readonly ancestors: readonly string[];
  readonly platform?: Platform | undefined;
  /** False if the index entry's media type says that this is a single image. */
  readonly mayBeIndex: boolean;
}

/** Loads an image's nested indexes on demand. */
export class ImageTree {
  readonly root: ImageNode;
  readonly #repository: RemoteRepository;
  readonly #entries = new Map<ImageNode, Promise<ImageNode[] | undefined>>();
  #size = 0;

  constructor(repository: RemoteRepository, digest: string) {
    this.#repository = repository;
    this.root = { digest, ancestors: [], mayBeIndex: true };
  }

  /**
   * Returns the entries of an index, or undefined for a single image. A manifest whose index entry declares it a single
   * image is not fetched. Throws if the nesting exceeds `LIMITS.indexDepth`, if the whole tree has more than
   * `LIMITS.indexWidth` entries, or if an entry's digest is not SHA-256.
   */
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
      // A policy bans a build by its SHA-256 digest, so an index could evade the ban by listing it under another
      // algorithm.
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
