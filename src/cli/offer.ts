// The flags with which a user offers their own trust to `policy draft` and `inspect`.
import { readOwnKeys, readOwnRoot } from '../draft/own-keys.ts';
import type { Offer } from '../draft/proposals.ts';
import { InputError } from '../support/errors.ts';

export interface OfferFlags {
  readonly key?: string[];
  readonly trustedRoot?: string;
  readonly lookaside?: string;
}

export async function readOffer({ key = [], trustedRoot, lookaside }: OfferFlags): Promise<Offer> {
  if (lookaside !== undefined && !['https:', 'http:', 'file:'].includes(URL.parse(lookaside)?.protocol ?? ''))
    throw new InputError('--lookaside takes an https, http or file URL');
  return {
    keys: await readOwnKeys(key),
    trustedRoot: await readOwnRoot(trustedRoot),
    lookaside,
  };
}
