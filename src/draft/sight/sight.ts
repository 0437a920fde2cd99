// Reads what a stored signature claims, by its format. Nothing in this folder is a verdict.
import type { Reference } from '../../image/reference.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { isDamage, OtherKind } from '../../signature/fault.ts';
import type { Offer, Sighting } from '../proposals.ts';
import { sightNotation } from './notation.ts';
import { sightOpenPgp } from './openpgp.ts';
import { sightSigstore } from './sigstore.ts';

export async function sight(stored: StoredSignature, image: Reference, offer: Offer): Promise<Sighting> {
  try {
    if (stored.format === 'openpgp') return await sightOpenPgp(stored, image, offer);
    return stored.format.startsWith('notation') ? sightNotation(stored, offer) : sightSigstore(stored, image, offer);
  } catch (error) {
    if (!isDamage(error) && !(error instanceof OtherKind)) throw error;
    return { proposals: [], objection: 'a signature cannot be read' };
  }
}
