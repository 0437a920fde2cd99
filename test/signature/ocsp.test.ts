import { sign } from 'node:crypto';
import { ASN1Obj } from '@sigstore/core';
import { expect, test } from 'vitest';
import { ocspRequest, ocspUrls, readOcspResponse } from '../../src/signature/x509/ocsp.ts';
import { LIMITS } from '../../src/support/limits.ts';
import {
  ALGORITHM,
  hashed,
  integer,
  ocspResponse,
  pssWith,
  reissue,
  RSA_2048,
  singleResponse,
} from '../support/der-builders.ts';
import { daysAgo } from '../support/gpg.ts';
import { certify, der, derTime, oid, sequence } from '../support/pki.ts';
import { invalidSince, ocspAt } from '../support/revocation.ts';

const root = await certify({ ca: true });
const stranger = await certify({ ca: true });
const leaf = await certify({ issuer: root, extensions: [ocspAt('http://127.0.0.1/ocsp')] });
const newResponder = (options) => certify({ issuer: root, usages: ['ocspSigning'], ...options });
const responder = await newResponder();
const rsa = await newResponder({ algorithm: RSA_2048 });

const REVOKED = der(0xa1, derTime(daysAgo(1)));
const entry = (options) => singleResponse(leaf, root, options);
const withEntry = (options) => ocspResponse([entry(options)], root);
const signedBy = (by, options) => ocspResponse([entry()], by, options);
const read = (bytes) => readOcspResponse(bytes, leaf.certificate, root.certificate);
const otherHash = hashed('sha1', 'other');

test('the URLs are those of the certificate', () => {
  expect(ocspUrls(leaf.certificate)).toEqual(['http://127.0.0.1/ocsp']);
  expect(ocspUrls(root.certificate)).toEqual([]);
});

test.each([
  ['a small serial number', integer(1)],
  ['a serial number with a leading zero', integer(0, 200, 1)],
])('a request is one SHA-1 CertID and nothing else, for %s', (_, serial) => {
  const subject = reissue(leaf, root, { serial });
  const [, ...hashesAndSerial] = ASN1Obj.parseBuffer(singleResponse(subject, root)).subs[0].subs;
  const certId = sequence(sequence(oid('2b0e03021a'), der(5)), ...hashesAndSerial.map((each) => each.toDER()));
  const tbsRequest = sequence(sequence(sequence(certId)));
  expect(ocspRequest(subject.certificate, root.certificate)).toEqual(sequence(tbsRequest));
});

test.each([
  ['the issuer, with no certificates', signedBy(root, { certs: [] })],
  ['a delegated responder', signedBy(responder)],
  ['a responder named by key', signedBy(responder, { responderId: der(0xa2, otherHash) })],
  ['a default version that an encoder would drop', signedBy(root, { version: der(0xa0, integer(0)) })],
  [
    'RSASSA-PSS',
    signedBy(rsa, { signatureAlgorithm: ALGORITHM.rsaPss, signBytes: (bytes) => sign('sha256', bytes, pssWith(rsa)) }),
  ],
  ['a constructed status', withEntry({ certStatus: der(0xa0) })],
  ['a SHA-256 CertID', withEntry({ hash: 'sha256' })],
  [
    "another certificate's revocation first",
    ocspResponse([entry({ serialNumber: integer(1), certStatus: REVOKED }), entry()], root),
  ],
])('good, with %s', (_, bytes) => {
  expect(read(bytes)).toEqual({ nextUpdate: expect.any(Date) });
});

test('a revocation is read with or without its reason and invalidity date', () => {
  const since = new Date('2020-01-02T03:04:05Z');
  const detailed = withEntry({
    certStatus: der(0xa1, derTime(daysAgo(1)), der(0xa0, der(10, [1]))),
    singleExtensions: der(0xa1, sequence(invalidSince(since))),
  });
  expect(read(withEntry({ certStatus: REVOKED })).revocation).toEqual({ invalidSince: undefined });
  expect(read(detailed).revocation).toEqual({ invalidSince: since });
});

// A response that cannot be read gives way to the CRL, which may not list the certificate yet.
const UTC_TIME = der(0x17, '200102030405Z');
const NO_EXTENSION = der(0xa1, sequence(integer(1)));
const revokedEntry = (options) => entry({ certStatus: REVOKED, ...options });
const other = entry({ serialNumber: integer(1) });
const othersUpToTheLimit = Array(Math.floor((LIMITS.derBytes - 2000) / other.length)).fill(other);

test.each([
  ['a revocationTime in UTCTime', withEntry({ certStatus: der(0xa1, UTC_TIME) })],
  ['a thisUpdate in UTCTime', ocspResponse([revokedEntry({ thisUpdate: UTC_TIME })], root)],
  ['a producedAt in UTCTime', ocspResponse([revokedEntry()], root, { producedAt: UTC_TIME })],
  ['an implicitly tagged responderID', ocspResponse([revokedEntry()], root, { responderId: der(0x82, 'hash') })],
  ['malformed responseExtensions', ocspResponse([revokedEntry()], root, { responseExtensions: NO_EXTENSION })],
  [
    "another certificate's malformed entry",
    ocspResponse(
      [entry({ serialNumber: integer(1), certStatus: der(0x83), singleExtensions: NO_EXTENSION }), revokedEntry()],
      root,
    ),
  ],
  ['as many other entries as fit the limit', ocspResponse([...othersUpToTheLimit, revokedEntry()], root)],
])('a revocation is not hidden by %s', (_, bytes) => {
  expect(read(bytes).revocation).toEqual({ invalidSince: undefined });
});

test('nextUpdate keeps its fraction of a second', () => {
  const { nextUpdate } = read(withEntry({ nextUpdate: der(0xa0, der(0x18, '29990102030405.25Z')) }));
  expect(nextUpdate.toISOString()).toBe('2999-01-02T03:04:05.250Z');
});

const NOT_SIGNED = 'the issuer did not sign it';
const OTHER = 'it is about another certificate';

test.each([
  ['tryLater', signedBy(root, { responseStatus: der(10, [3]), responseBytes: [] }), 'declines to answer (status 3)'],
  ['a status of four bytes', signedBy(root, { responseStatus: der(10, [1, 0, 0, 0]) }), 'not valid DER'],
  ['no responseBytes', signedBy(root, { responseBytes: [] }), 'a part of it is missing'],
  ['trailing bytes', Buffer.concat([signedBy(root), Buffer.of(0)]), 'trailing data'],
  ['a body that is no response', signedBy(root, { basic: sequence(integer(1)) }), 'a part of it is missing'],
  ['a stranger', signedBy(stranger), NOT_SIGNED],
  ['a responder with no certificate', signedBy(responder, { certs: [] }), NOT_SIGNED],
  ["another CA's responder", signedBy(await newResponder({ issuer: stranger })), NOT_SIGNED],
  ['a responder with no OCSP usage', signedBy(leaf), NOT_SIGNED],
  ['an expired responder', signedBy(await newResponder({ notAfter: daysAgo(1) })), NOT_SIGNED],
  [
    'a responder certified with SHA-1',
    signedBy(reissue(responder, root, { hash: 'sha1', algorithm: ALGORITHM.ecdsaSha1 })),
    NOT_SIGNED,
  ],
  [
    'the responder as the fifth certificate',
    signedBy(responder, {
      certs: der(0xa0, sequence(...Array(4).fill(leaf.certificate.raw), responder.certificate.raw)),
    }),
    NOT_SIGNED,
  ],
  [
    'a signature of an unknown algorithm',
    signedBy(root, { signatureAlgorithm: sequence(der(6, Buffer.from('2a864886f70d010104', 'hex'))) }),
    'the algorithm 1.2.840.113549.1.1.4, which is too weak',
  ],
  ['no entries', ocspResponse([], root), OTHER],
  ['another issuer name', withEntry({ issuerNameHash: otherHash }), OTHER],
  ['another issuer key', withEntry({ issuerKeyHash: otherHash }), OTHER],
  ['another serial number', withEntry({ serialNumber: integer(1) }), OTHER],
  ['the status unknown', withEntry({ certStatus: der(0x82) }), 'it does not know the certificate'],
  ['a status that does not exist', withEntry({ certStatus: der(0x83) }), 'it does not know the certificate'],
  ['no nextUpdate', withEntry({ nextUpdate: [] }), 'it is out of date'],
  ['a nextUpdate in the past', withEntry({ nextUpdate: der(0xa0, derTime(daysAgo(0.5))) }), 'it is out of date'],
  ['a nextUpdate with an offset', withEntry({ nextUpdate: der(0xa0, der(0x18, '29990102030405+0100')) }), 'valid time'],
  ['a nextUpdate in month 13', withEntry({ nextUpdate: der(0xa0, der(0x18, '29991302030405Z')) }), 'valid time'],
])('refused, with %s', (_, bytes, message) => {
  expect(() => read(bytes)).toThrow(message);
});

test('a SHA-1 signature is refused by name', () => {
  const signBytes = (bytes) => sign('sha1', bytes, root.keys.privateKey);
  expect(() => read(signedBy(root, { signatureAlgorithm: ALGORITHM.ecdsaSha1, signBytes }))).toThrow('with SHA-1');
});
