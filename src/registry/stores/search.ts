import type { SignatureFormat, StoredSignature } from '../../image/stored-signature.ts';
import { pastLimit, toUndecided, Undecided } from '../../image/verdict.ts';
import { LIMITS } from '../../support/limits.ts';
import { forEachLimited } from '../../support/timing.ts';

const FETCHES_AT_ONCE = 8;
const LONGEST_SEARCH_MS = 120_000;

/** One look through the stores for an image's signatures. Each is examined as it arrives, and one can end the search. */
export class Search {
  readonly formats: readonly SignatureFormat[];
  /** What could not be fetched. With no good signature, any of these makes the result an error. */
  readonly failures: Undecided[] = [];
  readonly #examine: (signature: StoredSignature) => Promise<boolean>;
  readonly #satisfied = Promise.withResolvers<undefined>();
  readonly #endsAt = Date.now() + LONGEST_SEARCH_MS;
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
    if (!this.#isOver && Date.now() > this.#endsAt) {
      this.#isOver = true;
      this.failures.push(
        new Undecided('timeout', `the search for signatures took more than ${LONGEST_SEARCH_MS / 1000} s`, {
          outage: false,
        }),
      );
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
    if (this.isOver() || !this.formats.includes(signature.format) || !(await this.#examine(signature))) return;
    this.#isOver = true;
    this.#satisfied.resolve(undefined);
  }
}
