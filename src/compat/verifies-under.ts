// Release 0.2.0's signature check, which takes the AlgorithmIdentifier as a DER tree.
import type { KeyObject } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { algorithmIn, verifySignature } from '../signature/x509/der.ts';

export function verifiesUnder(
  algorithm: ASN1Obj,
  key: KeyObject,
  signed: { data: Buffer; signature: Buffer; hash?: string },
): boolean {
  return verifySignature(algorithmIn(algorithm), key, signed);
}
