import { forEachLimited } from '../../concurrency/timing.ts';
import type { Reference } from '../../image/reference.ts';
import type { SignatureFormat, SignatureStore, StoredSignature } from '../../image/stored-signature.ts';
import { type Doubt, pastLimit, toUndecided, type Undecided, UndecidedError } from '../../image/verdict.ts';
import { LIMITS } from '../../support/limits.ts';
import type { RegistryConfig } from '../caller.ts';
import type { RemoteRepository } from '../repository.ts';

const FETCHES_AT_ONCE = 8;
const LONGEST_SEARCH_MS = 120_000;

/** Where an image's signatures are looked for. */
export interface StoredImage {
  readonly repository: RemoteRepository;
  /** The image as it was requested, with a tag or a digest. */
  readonly reference: Reference;
  /** The digest of the manifest that must be signed: the image's own, or that of one platform in it. */
  readonly digest: string;
  /** The index that lists this manifest, if it was reached through one. */
  readonly index?: { readonly repository: RemoteRepository; readonly digest: string } | undefined;
}

/** Returns the `index` of a manifest that lies within the indexes `ancestors`, outermost first. */
export function innermostIndex(repository: RemoteRepository, ancestors: readonly string[]): StoredImage['index'] {
  const digest = ancestors.at(-1);
  return digest === undefined ? undefined : { repository, digest };
}

/**
 * Returns an image's registries.d settings. If a mirror serves the image, they are looked up under the mirror's name.
 */
export function storeSettingsOf({ repository, reference }: StoredImage): ReturnType<RegistryConfig['store']> {
  return repository.caller.registries.store({ ...reference, ...repository.endpoint });
}

/**
 * Returns a name for one signature store, such as the referrers API, at one registry or mirror. A receipt (a saved
 * record that the image was allowed) records these names, so that it can be used as a fallback while the store that
 * held its signature is down.
 */
export function sourceOf({ endpoint }: RemoteRepository, store: SignatureStore): string {
  return `${endpoint.name} ${store}`;
}

/** One search for an image's signatures. Each is examined as it arrives, and the search stops once it has enough. */
export class Search {
  readonly formats: readonly SignatureFormat[];
  /** Errors from fetching. If no signature is accepted, any of these makes the result an error and not a denial. */
  readonly failures: Undecided[] = [];
  /**
   * 401s and 403s from a referrers API that the registry most likely lacks. They count as errors only under `select:
   * newest` or `all`, which must see every attestation.
   */
  readonly refusals: Undecided[] = [];
  /**
   * Signature stores that are either down or not offered by this registry. That is not a failure, but it allows falling
   * back on a receipt whose signature came from such a store.
   */
  readonly doubts: Doubt[] = [];
  /** Every signature format seen, including those that the search does not want. */
  readonly sighted = new Set<SignatureFormat>();
  /** False for a predicate type that the search has no use for. A listing may say an entry's type before its download. */
  readonly wantsPredicate: (type: string) => boolean;
  readonly #examine: (signature: StoredSignature) => Promise<boolean>;
  readonly #satisfied = Promise.withResolvers<undefined>();
  readonly #endsAt = performance.now() + LONGEST_SEARCH_MS;
  #isOver = false;
  #listed = 0;

  /** `examine` returns true to end the search. */
  constructor(
    formats: readonly SignatureFormat[],
    examine: (signature: StoredSignature) => Promise<boolean>,
    wantsPredicate: (type: string) => boolean = () => true,
  ) {
    this.formats = formats;
    this.wantsPredicate = wantsPredicate;
    this.#examine = examine;
  }

  /**
   * Searches each place where signatures are kept concurrently, so that one that hangs cannot hide a good signature in
   * another.
   */
  async run(stores: readonly (() => Promise<void>)[]): Promise<void> {
    await Promise.race([Promise.all(stores.map((store) => this.attempt(store))), this.#satisfied.promise]);
  }

  /** True once the search has been stopped or has timed out. The first call after the timeout records a failure. */
  isOver(): boolean {
    if (!this.#isOver && performance.now() > this.#endsAt) {
      this.#isOver = true;
      const reason = `the search for signatures took more than ${LONGEST_SEARCH_MS / 1000} s`;
      this.failures.push(toUndecided(new UndecidedError('timeout', reason, { kind: 'inconclusive' })));
    }
    return this.#isOver;
  }

  /**
   * Runs `work` unless the search has found enough or timed out. An error is added to `failures` instead of being
   * thrown.
   */
  async attempt(work: () => Promise<void>): Promise<void> {
    try {
      if (!this.isOver()) await work();
    } catch (error) {
      this.failures.push(toUndecided(error));
    }
  }

  each<T>(items: readonly T[], work: (item: T) => Promise<void>): Promise<void> {
    return forEachLimited(items, FETCHES_AT_ONCE, (item) => this.attempt(() => work(item)));
  }

  /** Counts signatures before they are fetched. Throws if the total would exceed `LIMITS.signaturesPerImage`. */
  expect(count: number): void {
    if (this.#listed + count > LIMITS.signaturesPerImage)
      throw pastLimit('signaturesPerImage', 'the number of signatures');
    this.#listed += count;
  }

  async found(signature: StoredSignature): Promise<void> {
    this.sighted.add(signature.format);
    if (this.isOver() || !this.formats.includes(signature.format) || !(await this.#examine(signature))) return;
    this.stop();
  }

  /** Takes over the errors and doubts of a search that was made for this one. */
  adopt({ failures, refusals, doubts }: Search): void {
    this.failures.push(...failures);
    this.refusals.push(...refusals);
    this.doubts.push(...doubts);
  }

  noteMaybeDown(repository: RemoteRepository, store: SignatureStore): void {
    this.doubts.push({ kind: 'down', source: sourceOf(repository, store) });
  }

  stop(): void {
    this.#isOver = true;
    this.#satisfied.resolve(undefined);
  }
}
