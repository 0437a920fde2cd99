// Builds certificates, timestamps and OCSP responses field by field, so that a test can break one field at a time.
import { constants, createHash, sign, X509Certificate } from 'node:crypto';
import { ASN1Obj } from '@sigstore/core';
import { daysAgo } from './gpg.ts';
import { der, derTime, ECDSA_SHA256, oid, sequence } from './pki.ts';

export const RSA_2048 = {
  name: 'RSASSA-PKCS1-v1_5',
  modulusLength: 2048,
  publicExponent: Uint8Array.of(1, 0, 1),
  hash: 'SHA-256',
};
const SHA256 = sequence(oid('608648016503040201'));
export const ALGORITHM = {
  sha1: sequence(oid('2b0e03021a')),
  sha256: SHA256,
  ecdsaSha1: sequence(oid('2a8648ce3d0401')),
  rsa: sequence(oid('2a864886f70d010101'), der(5)),
  rsaPss: sequence(oid('2a864886f70d01010a'), sequence(der(0xa0, SHA256))),
  ed25519: sequence(oid('2b6570')),
};
export const integer = (...bytes) => der(2, bytes);
export const hashed = (hash, bytes) => der(4, createHash(hash).update(bytes).digest());
export const pssWith = ({ keys }) => ({ key: keys.privateKey, padding: constants.RSA_PKCS1_PSS_PADDING });

const TBS_FIELDS = ['version', 'serial', 'algorithm', 'issuer', 'validity', 'subject', 'spki', 'extensions'];
const tbsOf = ({ certificate }) => ASN1Obj.parseBuffer(certificate.raw).subs[0].subs;

/** The DER of each TBSCertificate field of a result of `certify`. */
export const fieldsOf = (holder) =>
  Object.fromEntries(tbsOf(holder).map((field, index) => [TBS_FIELDS[index], field.toDER()]));

/** A result of `certify`, signed again by `issuer` with some fields replaced. `without` is an extension's OID. */
export function reissue(holder, issuer, { hash = 'sha256', without, adding = [], ...replaced }) {
  const kept = tbsOf(holder)[7].subs[0].subs.filter(({ subs }) => subs[0].toOID() !== without);
  const extensions = der(0xa3, sequence(...kept.map((each) => each.toDER()), ...adding));
  const fields = { ...fieldsOf(holder), extensions, ...replaced };
  const tbs = sequence(...Object.values(fields));
  const signature = der(3, [0], sign(hash, tbs, issuer.keys.privateKey));
  const certificate = new X509Certificate(sequence(tbs, fields.algorithm, signature));
  return { ...holder, certificate, pem: certificate.toString() };
}

export const attribute = (hex, ...values) => sequence(oid(hex), der(0x31, ...values));
export const messageDigest = (content) => attribute('2a864886f70d010904', hashed('sha256', content));

/** A TimeStampToken over `data`. Each option replaces the field of that name, and `[]` leaves a field out. */
export function timestampToken(data, authority, options = {}) {
  const {
    imprint = sequence(SHA256, hashed('sha256', data)),
    genTime = derTime(new Date()),
    afterGenTime = [],
    info = sequence(integer(1), oid('2a03'), imprint, integer(1), genTime, ...afterGenTime),
    attributes = (content) => [messageDigest(content)],
    signedAttrs = der(0xa0, ...attributes(info)),
    digestAlgorithm = SHA256,
    signatureAlgorithm = ECDSA_SHA256,
    signBytes = (bytes) => sign('sha256', bytes, authority.keys.privateKey),
    signature = der(4, signBytes(der(0x31, ...attributes(info)))),
    sid = sequence(fieldsOf(authority).issuer, fieldsOf(authority).serial),
    signerInfos = [sequence(integer(1), sid, digestAlgorithm, signedAttrs, signatureAlgorithm, signature)],
    eContentType = oid('2a864886f70d0109100104'),
    eContent = der(0xa0, der(4, info)),
    certificates = der(0xa0, authority.certificate.raw),
    crls = [],
    contentType = oid('2a864886f70d010702'),
  } = options;
  const content = sequence(eContentType, eContent);
  const signedData = sequence(integer(3), der(0x31, SHA256), content, certificates, crls, der(0x31, ...signerInfos));
  return sequence(contentType, der(0xa0, signedData));
}

/** A SingleResponse about `leaf`. Each option replaces the field of that name. */
export function singleResponse(leaf, issuer, options = {}) {
  const {
    hash = 'sha1',
    issuerNameHash = hashed(hash, fieldsOf(issuer).subject),
    issuerKeyHash = hashed(hash, tbsOf(issuer)[6].subs[1].value.subarray(1)),
    serialNumber = fieldsOf(leaf).serial,
    certStatus = der(0x80),
    thisUpdate = derTime(daysAgo(1)),
    nextUpdate = der(0xa0, derTime(daysAgo(-1))),
    singleExtensions = [],
  } = options;
  const certId = sequence(ALGORITHM[hash], issuerNameHash, issuerKeyHash, serialNumber);
  return sequence(certId, certStatus, thisUpdate, nextUpdate, singleExtensions);
}

/** An OCSPResponse that `by` signs. Each option replaces the field of that name. */
export function ocspResponse(responses, by, options = {}) {
  const {
    responseStatus = der(10, [0]),
    version = [],
    responderId = der(0xa1, fieldsOf(by).subject),
    producedAt = derTime(new Date()),
    responseExtensions = [],
    tbsResponseData = sequence(version, responderId, producedAt, sequence(...responses), responseExtensions),
    signatureAlgorithm = ECDSA_SHA256,
    signBytes = (bytes) => sign('sha256', bytes, by.keys.privateKey),
    certs = der(0xa0, sequence(by.certificate.raw)),
    basic = sequence(tbsResponseData, signatureAlgorithm, der(3, [0], signBytes(tbsResponseData)), certs),
    responseBytes = der(0xa0, sequence(oid('2b0601050507300101'), der(4, basic))),
  } = options;
  return sequence(responseStatus, responseBytes);
}
