// Reads and verifies RFC 3161 timestamps. A token proves its time only if both `isOver` and `timestampChain` succeed.
import { createHash, type X509Certificate } from 'node:crypto';
import type { ContentInfo } from '@peculiar/asn1-cms';
import type { AlgorithmIdentifier } from '@peculiar/asn1-x509';
import type { ASN1Obj } from '@sigstore/core';
import { InputError } from '../../support/errors.ts';
import { asn1Schema, bytesOf, parseAs, parseRaw, toAlgorithm } from './asn1.ts';
import { keyUsageBits, structureOf } from './certificate.ts';
import { type Chain, chainsOf, type ChainTrust, isValidAt, toIssuer, USAGE } from './chain.ts';
import { encodingOf, hashOf, member, parseDer, timeOf, verifySignature } from './der.ts';
import { type Accuracy, asn1Cms, asn1Tsp, timestampSchemas } from './timestamp-schemas.ts';

/** A parsed timestamp token. Nothing in it is verified. */
export interface Timestamp {
  readonly time: Date;
  /** How far the true time may be from `time`, in either direction. */
  readonly accuracyMs: number;
  /** The messageImprint: the hash of the data that was timestamped. */
  readonly imprint: { readonly hash: string; readonly value: Buffer };
  readonly certificates: readonly Buffer[];
  /** The DER of the TSTInfo, from which the time, accuracy and imprint were read. */
  readonly content: Buffer;
  /** The token's first SignerInfo. */
  readonly signerInfo: ASN1Obj;
}

const EXTENDED_KEY_USAGE = '2.5.29.37';
const TAG = { set: 0x31, signedAttrs: 0xa0 };
/** How many of a token's certificates are kept. Each can cost a signature check and a search for chains. */
const MAX_CERTIFICATES = 16;
/** Bounds the seconds, millis and micros of a timestamp's accuracy, so that a JavaScript number holds each exactly. */
const MAX_ACCURACY_BYTES = 6;

/**
 * Parses a TimeStampResp, or the bare TimeStampToken inside one. Throws an InputError if it is malformed, or if its
 * imprint is not a SHA-2 hash. It verifies nothing, and ignores the response's status, which is not signed.
 */
export function readTimestamp(der: Uint8Array): Timestamp {
  const { SignedData, TstInfo } = timestampSchemas();
  const token = readToken(der);
  if (token.contentType !== asn1Cms().id_signedData) throw new InputError('it is not a timestamp');
  const { encapContentInfo, certificates = [], signerInfos } = parseAs(SignedData, bytesOf(token.content));
  if (encapContentInfo.eContentType !== asn1Tsp().id_ct_tstInfo) throw new InputError('it is not a timestamp');
  const content = bytesOf(encapContentInfo.eContent?.single?.buffer);
  const { genTime, accuracy, messageImprint } = parseAs(TstInfo, content);
  return {
    time: timeOf(parseRaw(genTime)),
    accuracyMs: accuracy ? toMilliseconds(accuracy) : 0,
    imprint: { hash: expectSha2(messageImprint.hashAlgorithm), value: bytesOf(messageImprint.hashedMessage.buffer) },
    certificates: Array.from(certificates, bytesOf).filter(isX509Certificate).slice(0, MAX_CERTIFICATES),
    content,
    signerInfo: parseRaw(signerInfos[0]),
  };
}

/** True if the timestamp's imprint is the hash of `data`. It does not check who made the timestamp. */
export function isOver({ imprint }: Timestamp, data: Uint8Array): boolean {
  return hasHash(data, imprint.hash, imprint.value);
}

/**
 * Returns the chain of the authority that signed the timestamp, or undefined if no trusted authority did. The signer's
 * certificate must be for timestamping alone, and must chain to an anchor at the time that the timestamp states. The
 * token may supply any certificate but the anchor. Throws if the SignerInfo or a certificate is damaged. It does not
 * check what was timestamped (see `isOver`), or revocation.
 */
export function timestampChain(timestamp: Timestamp, { anchors, intermediates }: ChainTrust): Chain | undefined {
  const trust = { anchors, intermediates: [...intermediates, ...timestamp.certificates] };
  let isSignedBy: SignatureCheck | undefined;
  for (const der of [...trust.intermediates, ...anchors]) {
    const certificate = toIssuer(der);
    if (!isForTimestamps(certificate)) continue;
    isSignedBy ??= signatureCheckFor(timestamp);
    if (!isSignedBy(certificate)) continue;
    const chain = chainsOf(certificate, trust, USAGE.timestamping).find((each) => isValidAt(each, timestamp.time));
    if (chain) return chain;
  }
  return undefined;
}

/** Parses a bare TimeStampToken, which starts with an OID, or takes the token out of a TimeStampResp. */
function readToken(der: Uint8Array): ContentInfo {
  const { TimeStampResp, TimeStampToken } = asn1Tsp();
  if (member(parseDer(der), 0).tag.isOID()) return parseAs(TimeStampToken, der);
  const { timeStampToken } = parseAs(TimeStampResp, der);
  if (!timeStampToken) throw new InputError('a part of it is missing');
  return timeStampToken;
}

/**
 * True if a CMS CertificateChoices value is a plain X.509 certificate. The other choices, such as the attribute
 * certificate that Microsoft adds, have a context-specific tag.
 */
function isX509Certificate(choice: Buffer): boolean {
  return parseDer(choice).tag.isUniversal();
}

/**
 * True for a signing certificate, not a CA, whose only extended key usage is timestamping and is critical (RFC 3161,
 * 2.3).
 */
function isForTimestamps(certificate: X509Certificate): boolean {
  if (certificate.ca || String(certificate.keyUsage) !== USAGE.timestamping) return false;
  const structure = structureOf(certificate);
  const [digitalSignature = 1, nonRepudiation] = keyUsageBits(structure) ?? [];
  return structure.extension(EXTENDED_KEY_USAGE)?.critical === true && (digitalSignature === 1 || nonRepudiation === 1);
}

type SignatureCheck = (certificate: X509Certificate) => boolean;

/**
 * Parses the SignerInfo once, and returns a check to run on each candidate certificate. The check passes if the
 * certificate's key signed the signedAttrs, and their messageDigest is the hash of the TSTInfo.
 */
function signatureCheckFor({ content, signerInfo }: Timestamp): SignatureCheck {
  const signer = parseAs(timestampSchemas().SignerInfo, encodingOf(signerInfo));
  const hash = expectSha2(signer.digestAlgorithm);
  const signedAttrs = bytesOf(signer.signedAttrs);
  if (signedAttrs[0] !== TAG.signedAttrs) return () => false;
  // The signature covers the attributes as received, but tagged as a SET instead of [0] (RFC 5652, 5.4).
  const data = Buffer.concat([Buffer.of(TAG.set), signedAttrs.subarray(1)]);
  const digest = messageDigestIn(data);
  if (!digest || !hasHash(content, hash, digest)) return () => false;
  const signed = { data, signature: bytesOf(signer.signature.buffer), hash };
  return ({ publicKey }) => verifySignature(toAlgorithm(signer.signatureAlgorithm), publicKey, signed);
}

function messageDigestIn(signedAttributes: Buffer): Buffer | undefined {
  const attributes = parseAs(timestampSchemas().SignedAttributes, signedAttributes);
  const attribute = attributes.find(({ attrType }) => attrType === asn1Cms().id_messageDigest);
  return attribute && bytesOf(parseAs(asn1Schema().OctetString, bytesOf(attribute.attrValues[0])).buffer);
}

function toMilliseconds({ seconds, millis, micros }: Accuracy): number {
  return accuracyPart(seconds) * 1000 + accuracyPart(millis) + accuracyPart(micros) * 0.001;
}

/**
 * Returns one field of a timestamp's accuracy (seconds, millis or micros), or 0 if it is absent. An accuracy cannot be
 * negative, so the integer is read as unsigned, even if the authority left out its leading zero byte.
 */
function accuracyPart(integer: ArrayBuffer | undefined): number {
  if (!integer) return 0;
  const { byteLength } = integer;
  if (byteLength === 0 || byteLength > MAX_ACCURACY_BYTES) throw new InputError('its accuracy is out of range');
  return Buffer.from(integer).readUIntBE(0, byteLength);
}

function expectSha2(algorithm: AlgorithmIdentifier): string {
  const hash = hashOf(toAlgorithm(algorithm));
  if (!hash) throw new InputError('it uses a hash other than SHA-2');
  return hash;
}

function hasHash(data: Uint8Array, hash: string, expected: Buffer): boolean {
  return expected.equals(createHash(hash).update(data).digest());
}
