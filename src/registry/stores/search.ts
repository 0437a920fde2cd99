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
  /** The image as it was asked for, with a tag or a digest. */
  readonly reference: Reference;
  /** The manifest that must be signed: the image's own, or that of one platform in it. */
  readonly digest: string;
}

/** registries.d is looked up by the reference as it was asked for, under the name of the endpoint that serves it. */
export function storeSettingsOf({ repository, reference }: StoredImage): ReturnType<RegistryConfig['store']> {
  return repository.caller.registries.store({ ...reference, ...repository.endpoint });
}

/** How receipts name one store of an endpoint. */
export function sourceOf({ endpoint }: RemoteRepository, store: SignatureStore): string {
  return `${endpoint.name} ${store}`;
}

/** One look through the stores for an image's signatures. Each is examined as it arrives, and one can end the search. */
export class Search {
  readonly formats: readonly SignatureFormat[];
  /** What could not be fetched. With no good signature, any of these makes the result an error. */
  readonly failures: Undecided[] = [];
  /** Refusals that most likely mean that a store does not exist. They are errors only where every store must answer. */
  readonly refusals: Undecided[] = [];
  /** The stores that may be down, although that need be no failure: they may also not exist. */
  readonly doubts: Doubt[] = [];
  /** The formats that were come across, wanted or not. */
  readonly sighted = new Set<SignatureFormat>();
  readonly #examine: (signature: StoredSignature) => Promise<boolean>;
  readonly #satisfied = Promise.withResolvers<undefined>();
  readonly #endsAt = performance.now() + LONGEST_SEARCH_MS;
  #isOver = false;
  #listed = 0;

  /** `examine` returns true when it needs no more. */
  constructor(formats: readonly SignatureFormat[], examine: (signature: StoredSignature) => Promise<boolean>) {
    this.formats = formats;
    this.#examine = examine;
  }

  /** Runs the stores side by side, so that one that hangs cannot hide a good signature in another. */
  async run(stores: readonly (() => Promise<void>)[]): Promise<void> {
    await Promise.race([Promise.all(stores.map((store) => this.attempt(store))), this.#satisfied.promise]);
  }

  isOver(): boolean {
    if (!this.#isOver && performance.now() > this.#endsAt) {
      this.#isOver = true;
      const reason = `the search for signatures took more than ${LONGEST_SEARCH_MS / 1000} s`;
      this.failures.push(toUndecided(new UndecidedError('timeout', reason, { kind: 'inconclusive' })));
    }
    return this.#isOver;
  }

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

  /** Counts signatures before they are fetched. */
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

  noteMaybeDown(repository: RemoteRepository, store: SignatureStore): void {
    this.doubts.push({ kind: 'down', source: sourceOf(repository, store) });
  }

  stop(): void {
    this.#isOver = true;
    this.#satisfied.resolve(undefined);
  }
}
