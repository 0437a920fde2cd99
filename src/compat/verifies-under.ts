// Release 0.2.0's signature check, which takes the AlgorithmIdentifier as a DER tree.
import type { KeyObject } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { algorithmIn, encodingOf, member, verifySignature } from '../signature/x509/der.ts';

export function verifiesUnder(
  algorithm: ASN1Obj,
  key: KeyObject,
  signed: { data: Buffer; signature: Buffer; hash?: string },
): boolean {
  return verifySignature(algorithmIn(algorithm), key, signed);
}

/** True if `key` signed a document of the usual X.509 shape. `signedBytes` replaces the document's own signed part. */
export function isSignedWith(document: ASN1Obj, key: KeyObject, signedBytes?: Buffer): boolean {
  return verifySignature(algorithmIn(member(document, 1)), key, {
    data: signedBytes ?? encodingOf(member(document, 0)),
    signature: member(document, 2).value.subarray(1),
  });
}
