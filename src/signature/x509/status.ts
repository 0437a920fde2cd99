import type { KeyObject } from 'node:crypto';
import { type Algorithm, type Extension, hashOf, timeOf, verifySignature } from './der.ts';

/** A certificate's revocation status from an OCSP response or a CRL. It may be relied on until `nextUpdate`. */
export interface Status {
  /** Set if the certificate is revoked. `invalidSince` is the invalidityDate in the CRL or OCSP response, if any. */
  readonly revocation?: { readonly invalidSince: Date | undefined } | undefined;
  readonly nextUpdate: Date;
}

export const INVALIDITY_DATE = '2.5.29.24';

/** SHA-1 with RSA, and with ECDSA. */
const SHA1_SIGNATURES = ['1.2.840.113549.1.1.5', '1.2.840.10045.4.1'];

/**
 * True if `key` signed a list or an OCSP response. Throws for a hash that is too weak or unknown. As in Notation, a list
 * may use SHA-1, which older CAs do: a forgery would need a collision in content that the CA alone writes. An OCSP
 * response may not, since it repeats what the requester chose.
 */
export function isStatusSignedWith(
  algorithm: Algorithm,
  key: KeyObject,
  signed: { data: Buffer; signature: Buffer },
  kind: 'list' | 'response',
): boolean {
  const isSha1 = SHA1_SIGNATURES.includes(algorithm.oid);
  const hash = isSha1 && kind === 'list' ? 'sha1' : hashOf(algorithm);
  if (hash === undefined && key.asymmetricKeyType !== 'ed25519')
    throw new Error(
      `it is signed with ${isSha1 ? 'SHA-1' : `the algorithm ${algorithm.oid}`}, which is too weak or not supported`,
    );
  return verifySignature(algorithm, key, { ...signed, hash });
}

export function toRevocation(extensions: readonly Extension[]): Status['revocation'] {
  const date = extensions.find(({ oid }) => oid === INVALIDITY_DATE);
  return { invalidSince: date && timeOf(date.value) };
}

/** Returns `nextUpdate`. Throws if it is absent, or not in the future. */
export function expectCurrent(nextUpdate: Date | undefined): Date {
  if (!nextUpdate || nextUpdate.getTime() <= Date.now()) throw new Error('it is out of date');
  return nextUpdate;
}
