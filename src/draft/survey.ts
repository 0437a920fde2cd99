// Looks through an image's signatures for signers to propose.
import { runnableEntries } from '../image/platform.ts';
import type { Reference } from '../image/reference.ts';
import { SIGNATURE_FORMATS } from '../image/stored-signature.ts';
import { toUndecided, type Undecided } from '../image/verdict.ts';
import { withLookaside } from '../policy/in-force/trials.ts';
import type { RegistryClient } from '../registry/client.ts';
import { ImageTree } from '../registry/image-tree.ts';
import { searchStores, type StoreName } from '../registry/stores/index.ts';
import { innermostIndex, Search, type StoredImage } from '../registry/stores/search.ts';
import { SIGNATURE_PREDICATE } from '../signature/predicate.ts';
import { getOrCreate } from '../support/maps.ts';
import { callerOf, type Query } from '../verify/query.ts';
import type { Offer, Sighting } from './proposals.ts';
import { sight } from './sight/sight.ts';
import { isBuildAttestation } from './sight/sigstore.ts';

export interface Surveyed {
  readonly sightings: readonly Sighting[];
  /** If there are any, some signature may have been missed. */
  readonly failures: readonly Undecided[];
}

/**
 * `near` reads the signatures of the image itself, which is enough for most images. `wide` reads its attestations, and
 * those of a platform image. That takes the manifest of an index, which Docker Hub counts as a pull.
 */
export type Reach = 'near' | 'wide';

const SIGNATURE_STORES: readonly StoreName[] = ['podman', 'sig-tag', 'referrers'];
const ATTESTATION_STORES: readonly StoreName[] = ['att-tag', 'signed-manifests'];

/** Surveys the builds behind one image name, with one set of logins. Each is surveyed once. */
export class Survey {
  readonly #registry: RegistryClient;
  readonly #query: Query;
  readonly #reference: Reference;
  readonly #offer: Offer;
  readonly #locations = new Map<string, Promise<StoredImage & { isSingleImage: boolean }>>();
  readonly #results = new Map<string, Promise<Surveyed>>();

  constructor(registry: RegistryClient, query: Query, reference: Reference, offer: Offer) {
    this.#registry = registry;
    this.#query = { ...query, policy: withLookaside(query.policy, reference, offer.lookaside) };
    this.#reference = reference;
    this.#offer = offer;
  }

  /** Surveys the build `digest`, or else the one that the image's name leads to. Never rejects. */
  async of(digest: string | undefined, reach: Reach): Promise<Surveyed> {
    try {
      const image = await getOrCreate(this.#locations, digest ?? '', () => this.#locate(digest));
      return await getOrCreate(this.#results, `${image.digest} ${reach}`, () =>
        reach === 'near' ? this.#search(image, SIGNATURE_STORES) : this.#searchWide(image, image.isSingleImage),
      );
    } catch (error) {
      return { sightings: [], failures: [toUndecided(error)] };
    }
  }

  async #locate(known: string | undefined): Promise<StoredImage & { isSingleImage: boolean }> {
    const reference = this.#reference;
    const caller = await callerOf(this.#query, reference);
    const wanted = known === undefined ? reference : { ...reference, tag: undefined, digest: known };
    const { digest, endpoint, isSingleImage } = await this.#registry.locate(caller, wanted);
    return { repository: this.#registry.open(caller, endpoint), reference, digest, isSingleImage };
  }

  async #searchWide(image: StoredImage, isSingleImage: boolean): Promise<Surveyed> {
    const own = this.#search(image, ATTESTATION_STORES);
    const platform = isSingleImage ? undefined : await this.#firstPlatform(image).catch(toUndecided);
    if (!platform) return own;
    const inner =
      'verdict' in platform
        ? { sightings: [], failures: [platform] }
        : await this.#search(platform, [...SIGNATURE_STORES, ...ATTESTATION_STORES]);
    return joinSurveys([await own, inner]);
  }

  /** Unless the index is signed, every platform image must be. So any one of them shows who the signer could be. */
  async #firstPlatform(image: StoredImage): Promise<StoredImage | undefined> {
    const { repository, digest } = image;
    if ((await repository.resolve(digest)).isSingleImage) return undefined;
    const tree = new ImageTree(repository, digest);
    let node = tree.root;
    for (let entries = await tree.entriesOf(node); entries; entries = await tree.entriesOf(node)) {
      const [first] = runnableEntries(entries, this.#query.policy.platforms);
      if (!first) return undefined;
      node = first;
    }
    const index = innermostIndex(repository, node.ancestors);
    return index && { ...image, digest: node.digest, index };
  }

  async #search(image: StoredImage, stores: readonly StoreName[]): Promise<Surveyed> {
    const sightings: Sighting[] = [];
    const search = new Search(
      SIGNATURE_FORMATS,
      async (stored) => {
        sightings.push(await sight(stored, this.#reference, this.#offer));
        return false;
      },
      (type) => type === SIGNATURE_PREDICATE || isBuildAttestation(type),
    );
    await searchStores(image, stores, search);
    return { sightings, failures: search.failures };
  }
}

export function joinSurveys(surveys: readonly Surveyed[]): Surveyed {
  return {
    sightings: surveys.flatMap(({ sightings }) => sightings),
    failures: surveys.flatMap(({ failures }) => failures),
  };
}
