// The `QueryReceipts` class of release 0.2.0, which reads and writes the receipts (saved records that an image was
// allowed) for the check of one image. It wraps `OldAllows`.
import type { Reference } from '../image/reference.ts';
import { aboutName, type Allow, type Denial, toUndecided, UndecidedError } from '../image/verdict.ts';
import type { Ledger } from '../receipts/ledger.ts';
import type { Receipt } from '../receipts/receipt.ts';
import type { Location } from '../registry/client.ts';
import { OldAllows } from '../verify/old-allows.ts';
import type { Query } from '../verify/query.ts';
import type { Tools } from '../verify/target.ts';

interface Verified {
  readonly reference: Reference;
  readonly digest: string;
  readonly verdict: Allow;
  readonly seenAt: number;
  readonly isSingleImage: boolean;
}

/**
 * The denial codes that may be caused by the image's tag alone, and not by its content. A denial built by a program for
 * 0.2.0 does not say which, so these are assumed to be about the tag.
 */
const MAY_BE_ABOUT_NAME = ['identity-mismatch', 'condition-failed', 'rejected'];

export class QueryReceipts {
  readonly #oldAllows: OldAllows;

  constructor(ledger: Ledger, query: Query, tools: Tools) {
    this.#oldAllows = new OldAllows(ledger, query, tools);
  }

  find(reference: Reference, digest?: string): Receipt | undefined {
    return this.#oldAllows.find(reference, digest);
  }

  isSuperseded(reference: Reference, digest: string, seenAt: number): boolean {
    return this.#oldAllows.isSuperseded(reference, digest, seenAt);
  }

  write({ reference, digest, verdict, seenAt, isSingleImage }: Verified): Promise<void> {
    const result = locationOf(reference, digest, isSingleImage);
    this.#oldAllows.remember({ reference, digest: undefined, result, seenAt, keychain: undefined });
    return this.#oldAllows.write({ reference, digest, result: verdict, seenAt, keychain: undefined });
  }

  noteDenial(reference: Reference, digest: string, denial: Denial, seenAt: number): void {
    const result = MAY_BE_ABOUT_NAME.includes(denial.code) ? aboutName(denial) : denial;
    void this.#oldAllows.voidContradicted({ reference, digest, result, seenAt, keychain: undefined });
  }

  noteTag(reference: Reference, digest: string | undefined, seenAt: number): void {
    const notFound = toUndecided(new UndecidedError('image-not-found', 'the tag was not found'));
    const result = digest === undefined ? notFound : locationOf(reference, digest, false);
    void this.#oldAllows.voidContradicted({ reference, digest: undefined, result, seenAt, keychain: undefined });
  }
}

function locationOf(reference: Reference, digest: string, isSingleImage: boolean): Location {
  return { digest, isSingleImage, endpoint: { ...reference, insecure: false } };
}
