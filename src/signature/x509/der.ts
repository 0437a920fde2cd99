// A strict DER reader over @sigstore/core's tree of values, and the signature checks that X.509 structures share.
import { constants, type KeyObject, verify } from 'node:crypto';
import { ASN1Obj } from '@sigstore/core';
import { parseRfc3339 } from '../../parse/date.ts';
import { asBuffer } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import { checkTimeSlice } from '../../support/time-slice.ts';
import { parseWithLibrary } from '../fault.ts';

export interface Extension {
  readonly oid: string;
  readonly isCritical: boolean;
  readonly value: ASN1Obj;
}

/** An AlgorithmIdentifier (RFC 5280, 4.1.1.2). */
export interface Algorithm {
  readonly oid: string;
  readonly parameters: ASN1Obj | undefined;
}

const GENERALIZED_TIME = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\.\d+)?Z$/;
const RSA_PSS = '1.2.840.113549.1.1.10';
const HASHES = new Map([
  ...['2.16.840.1.101.3.4.2.1', '1.2.840.10045.4.3.2', '1.2.840.113549.1.1.11'].map((oid) => [oid, 'sha256'] as const),
  ...['2.16.840.1.101.3.4.2.2', '1.2.840.10045.4.3.3', '1.2.840.113549.1.1.12'].map((oid) => [oid, 'sha384'] as const),
  ...['2.16.840.1.101.3.4.2.3', '1.2.840.10045.4.3.4', '1.2.840.113549.1.1.13'].map((oid) => [oid, 'sha512'] as const),
]);

/**
 * Parses one DER value into a tree. Throws an InputError on trailing bytes, an indefinite or non-minimal length, or
 * nesting deeper than 100. Throws a PastLimitError past the limit derBytes, since the tree can take a hundred times the
 * input's size. It checks no schema.
 */
export function parseDer(bytes: Uint8Array): ASN1Obj {
  if (bytes.length > LIMITS.derBytes) throw new PastLimitError('derBytes', 'it');
  return parseWithLibrary(() => ASN1Obj.parseBuffer(asBuffer(bytes)));
}

/**
 * Yields each member of a SEQUENCE, still encoded, in constant memory. Throws an InputError on a bad length or trailing
 * bytes.
 */
export function* encodedMembers(sequence: Buffer): Generator<Buffer, void> {
  const members = valueIn(sequence);
  let offset = 0;
  while (offset < members.length) {
    const { end } = valueRange(members, offset);
    yield members.subarray(offset, end);
    offset = end;
  }
}

/**
 * Returns the contents of an encoded value, without its tag and length. Throws an InputError unless it fills `encoded`
 * exactly.
 */
export function valueIn(encoded: Buffer): Buffer {
  const { start, end } = valueRange(encoded, 0);
  if (end !== encoded.length) throw new InputError('other bytes follow it');
  return encoded.subarray(start);
}

/**
 * Returns where the contents of the value at `offset` lie. One byte of tag is followed by a length below 128, or else
 * by 128 plus the number of bytes that hold the length.
 */
function valueRange(bytes: Buffer, offset: number): { start: number; end: number } {
  const first = bytes[offset + 1] ?? 0;
  const lengthBytes = first < 0x80 ? 0 : first - 0x80;
  const start = offset + 2 + lengthBytes;
  if (first === 0x80 || lengthBytes > 4 || start > bytes.length) throw new InputError('a length in it is not valid');
  const end = start + (lengthBytes === 0 ? first : bytes.readUIntBE(offset + 2, lengthBytes));
  if (end > bytes.length) throw new InputError('it is cut short');
  return { start, end };
}

/** Returns the nested value at a path of indexes. Throws an InputError if there is none. */
export function member(holder: ASN1Obj | undefined, ...path: number[]): ASN1Obj {
  const found = path.reduce<ASN1Obj | undefined>((each, index) => each?.subs[index], holder);
  if (!found) throw new InputError('a part of it is missing');
  return found;
}

/** Returns the first member with the context-specific tag `[number]`. */
export function tagged(holder: ASN1Obj, number: number): ASN1Obj | undefined {
  return holder.subs.find(({ tag }) => tag.isContextSpecific(number));
}

export function isTime({ tag }: ASN1Obj): boolean {
  return tag.isUTCTime() || tag.isGeneralizedTime();
}

/**
 * Parses a UTCTime or GeneralizedTime. Throws an InputError unless it is a real date with seconds and the zone Z.
 * @sigstore/core's own parser takes only a fraction of exactly three digits, but DER drops trailing zeros and some
 * clocks give six.
 */
export function timeOf({ tag, value }: ASN1Obj): Date {
  const written = value.toString('latin1');
  const century = tag.isUTCTime() ? (written < '50' ? '20' : '19') : '';
  const time = parseRfc3339((century + written).replace(GENERALIZED_TIME, '$1-$2-$3T$4:$5:$6$7Z'));
  if (!time) throw new InputError('it has no valid time');
  return time;
}

export function extensionsIn(list: ASN1Obj | undefined): Extension[] {
  return (list?.subs ?? []).map((each) => ({
    oid: member(each, 0).toOID(),
    isCritical: each.subs.length === 3 && member(each, 1).toBoolean(),
    value: parseDer(member(each, each.subs.length - 1).value),
  }));
}

export function algorithmIn(identifier: ASN1Obj): Algorithm {
  return { oid: member(identifier, 0).toOID(), parameters: identifier.subs[1] };
}

/** Returns the name of the SHA-2 hash that an algorithm is or uses, or undefined for any other. */
export function hashOf({ oid, parameters }: Algorithm): string | undefined {
  // The first field of RSASSA-PSS-params is the hashAlgorithm, under an explicit tag.
  return oid === RSA_PSS ? hashIn(member(parameters, 0, 0)) : HASHES.get(oid);
}

/**
 * Returns the name of the SHA-2 hash in an AlgorithmIdentifier that is still a DER tree, or undefined for any other.
 */
export function hashIn(identifier: ASN1Obj): string | undefined {
  return hashOf(algorithmIn(identifier));
}

/**
 * True if `signature` verifies over `data` under `key`. Except with Ed25519, the hash must be SHA-2. `signed.hash` is
 * the fallback for an algorithm that names no SHA-2 hash, such as rsaEncryption in CMS. The key's type, and not
 * `algorithm`, decides between RSA and ECDSA. It does not check that the key is trusted, or strong.
 */
export function verifySignature(
  algorithm: Algorithm,
  key: KeyObject,
  signed: { data: Buffer; signature: Buffer; hash?: string },
): boolean {
  checkTimeSlice();
  const hash = key.asymmetricKeyType === 'ed25519' ? null : (hashOf(algorithm) ?? signed.hash);
  const padding = algorithm.oid === RSA_PSS ? constants.RSA_PKCS1_PSS_PADDING : undefined;
  return hash !== undefined && verify(hash, signed.data, { key, padding }, signed.signature);
}

/**
 * Returns the bytes that a value was parsed from. They are exact, since `parseDer` accepts only one encoding of a tag
 * and length. @sigstore/core's own `toDER` takes quadratic time.
 */
export function encodingOf({ tag, value }: ASN1Obj): Buffer {
  return encodeDer(tag.toDER(), value);
}

export function encodeDer(tag: number, ...parts: readonly Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const hex = body.length.toString(16);
  const long = Buffer.from(hex.padStart(hex.length + (hex.length % 2), '0'), 'hex');
  return Buffer.concat([Buffer.of(tag, ...(body.length < 0x80 ? [body.length] : [0x80 + long.length, ...long])), body]);
}
