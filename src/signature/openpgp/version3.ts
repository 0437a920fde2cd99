import { createPublicKey, verify } from 'node:crypto';
import { asBuffer } from '../../support/bytes.ts';
import { malformed } from '../fault.ts';

/** A version 3 signature packet (RFC 4880, 5.2.2). Red Hat's signatures use it, and OpenPGP.js cannot read it. */
export interface Version3Signature {
  readonly type: number;
  readonly createdAt: number;
  readonly keyId: string;
  readonly hashAlgorithm: number;
  /** The type and creation time, which are hashed after the data. */
  readonly trailer: Buffer;
  readonly value: Buffer;
}

const VALUE_OFFSET = 21;
const RSA_ALGORITHMS = [1, 3];

/**
 * Parses a packet's body. Throws a SignatureFault unless it is a version 3 RSA signature of exactly the stated length.
 * It verifies nothing.
 */
export function readVersion3Signature(packetBody: Uint8Array): Version3Signature {
  const body = asBuffer(packetBody);
  if (body.length <= VALUE_OFFSET || body[0] !== 3 || body[1] !== 5) {
    throw malformed('the signature packet is damaged, or of an unknown version');
  }
  if (!RSA_ALGORITHMS.includes(body.readUInt8(15))) throw malformed('only RSA is supported in version 3 signatures');
  const value = body.subarray(VALUE_OFFSET);
  if (value.length !== Math.ceil(body.readUInt16BE(VALUE_OFFSET - 2) / 8)) {
    throw malformed('the signature value has the wrong length');
  }
  return {
    type: body.readUInt8(2),
    createdAt: body.readUInt32BE(3) * 1000,
    keyId: body.toString('hex', 7, 15).toUpperCase(),
    hashAlgorithm: body.readUInt8(16),
    trailer: body.subarray(2, 7),
    value,
  };
}

/**
 * True if the RSA key signed `data` and the trailer with `hashName`. False for a key that is not RSA. It does not check
 * the strength of the hash, the signature's type or date, or the key's status.
 */
export function isGenuineVersion3(
  { trailer, value }: Version3Signature,
  hashName: string,
  { n, e }: { n?: Uint8Array; e?: Uint8Array },
  data: Uint8Array,
): boolean {
  if (!n || !e || value.length > n.length) return false;
  const jwk = { kty: 'RSA', n: asBuffer(n).toString('base64url'), e: asBuffer(e).toString('base64url') };
  // OpenPGP drops leading zeros, but OpenSSL needs a signature as long as the modulus.
  const padded = Buffer.concat([Buffer.alloc(n.length - value.length), value]);
  return verify(hashName, Buffer.concat([data, trailer]), createPublicKey({ key: jwk, format: 'jwk' }), padded);
}
