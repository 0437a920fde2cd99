// An RFC 3161 timestamp counts only if it is over the given bytes, and its signer chains to a trusted authority and was
// certified for timestamping at the time that it states.
import { createHash, X509Certificate } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { InputError } from '../../support/errors.ts';
import { parseWithLibrary } from '../fault.ts';
import { keyUsageBits, structureOf } from './certificate.ts';
import { type Chain, type ChainTrust, findChains, isValidAt, USAGE } from './chain.ts';
import { hashIn, member, parseDer, tagged, timeOf, verifiesUnder } from './der.ts';

/** Nothing in it is verified. */
export interface Timestamp {
  readonly time: Date;
  readonly accuracyMs: number;
  readonly imprint: { readonly hash: string; readonly value: Buffer };
  readonly certificates: readonly Buffer[];
  /** The signed description of what was stamped and when. */
  readonly content: Buffer;
  readonly signerInfo: ASN1Obj;
}

const OID = {
  signedData: '1.2.840.113549.1.7.2',
  timestampInfo: '1.2.840.113549.1.9.16.1.4',
  messageDigest: '1.2.840.113549.1.9.4',
  extendedKeyUsage: '2.5.29.37',
};
const [SEQUENCE, SET_TAG] = [16, 0x31];
const MAX_CERTIFICATES = 16;

/** Reads an authority's response, or the bare token inside one. */
export function readTimestamp(der: Uint8Array): Timestamp {
  const outer = parseDer(der);
  const token = member(outer, 0).tag.isOID() ? outer : member(outer, 1);
  const signedData = member(token, 1, 0);
  if (member(token, 0).toOID() !== OID.signedData || member(signedData, 2, 0).toOID() !== OID.timestampInfo)
    throw new InputError('it is not a timestamp');
  const content = member(signedData, 2, 1, 0).value;
  const info = parseDer(content);
  const time = timeOf(member(info, 4));
  // The tagged ones are of other kinds, such as the attribute certificate that Microsoft adds.
  const certificates = (tagged(signedData, 0)?.subs ?? []).filter(({ tag }) => tag.isUniversal());
  return {
    time,
    accuracyMs: accuracyOf(info.subs[5]),
    imprint: { hash: hashOf(member(info, 2, 0)), value: member(info, 2, 1).value },
    certificates: certificates.slice(0, MAX_CERTIFICATES).map((each) => each.toDER()),
    content,
    signerInfo: member(signedData, signedData.subs.length - 1, 0),
  };
}

export function isOver({ imprint }: Timestamp, data: Uint8Array): boolean {
  return hasHash(data, imprint.hash, imprint.value);
}

/** The chain of the authority that signed it, if `trust` vouches for one. The token may bring the certificates. */
export function timestampChain(timestamp: Timestamp, { anchors, intermediates }: ChainTrust): Chain | undefined {
  const trust = { anchors, intermediates: [...intermediates, ...timestamp.certificates] };
  for (const der of [...trust.intermediates, ...anchors]) {
    const certificate = new X509Certificate(der);
    if (!isForTimestamps(certificate) || !isSignedBy(timestamp, certificate)) continue;
    const chain = findChains(der, trust, USAGE.timestamping).find((each) => isValidAt(each, timestamp.time));
    if (chain) return chain;
  }
  return undefined;
}

function isForTimestamps(certificate: X509Certificate): boolean {
  if (certificate.ca || String(certificate.keyUsage) !== USAGE.timestamping) return false;
  const structure = structureOf(certificate);
  const [digitalSignature = 1, nonRepudiation] = keyUsageBits(structure) ?? [];
  return (
    structure.extension(OID.extendedKeyUsage)?.critical === true && (digitalSignature === 1 || nonRepudiation === 1)
  );
}

function isSignedBy({ content, signerInfo }: Timestamp, { publicKey: key }: X509Certificate): boolean {
  const [hash, attributes] = [hashOf(member(signerInfo, 2)), member(signerInfo, 3)];
  const digest = attributes.subs.find((each) => member(each, 0).toOID() === OID.messageDigest);
  if (!digest || !hasHash(content, hash, member(digest, 1, 0).value)) return false;

  const signed = Buffer.concat([Buffer.of(SET_TAG), attributes.toDER().subarray(1)]);
  return verifiesUnder(member(signerInfo, 4), key, { data: signed, signature: member(signerInfo, 5).value, hash });
}

function accuracyOf(accuracy: ASN1Obj | undefined): number {
  const parts = accuracy?.tag.isUniversal() && accuracy.tag.number === SEQUENCE ? accuracy.subs : [];
  const unitMs = ({ tag }: ASN1Obj): number => (tag.isContextSpecific(0) ? 1 : tag.isContextSpecific(1) ? 0.001 : 1000);
  const amountOf = ({ value }: ASN1Obj): number => parseWithLibrary(() => value.readUIntBE(0, value.length));
  return parts.reduce((sum, part) => sum + amountOf(part) * unitMs(part), 0);
}

function hashOf(algorithm: ASN1Obj): string {
  const hash = hashIn(algorithm);
  if (!hash) throw new InputError('it uses a hash other than SHA-2');
  return hash;
}

function hasHash(data: Uint8Array, hash: string, expected: Buffer): boolean {
  return expected.equals(createHash(hash).update(data).digest());
}
