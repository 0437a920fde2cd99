// OCSP answers and revocation lists, for certificates from `certify`.
import { createHash, sign } from 'node:crypto';
import { ASN1Obj } from '@sigstore/core';
import { daysAgo } from './gpg.ts';
import { der, derTime as time, ECDSA_SHA256, extension, oid, sequence } from './pki.ts';

const fieldsOf = ({ certificate }) => ASN1Obj.parseBuffer(certificate.raw).subs[0].subs;
const sha1 = (bytes) => der(4, createHash('sha1').update(bytes).digest());
const signed = (content, { keys }, ...more) =>
  sequence(content, ECDSA_SHA256, der(3, [0], sign('sha256', content, keys.privateKey)), ...more);
const ECDSA_SHA1 = sequence(oid('2a8648ce3d0401'));
const points = (...urls) => sequence(...urls.map((url) => sequence(der(0xa0, der(0xa0, der(0x86, url))))));

/** An extension of 2.5.29. */
export const listExtension = (number, value, critical) =>
  sequence(oid(`551d${number.toString(16)}`), critical ? der(1, [255]) : [], der(4, value));
export const invalidSince = (date) => listExtension(24, time(date));
export const reason = (code) => listExtension(21, der(10, [code]));
export const deltaAt = (...urls) => listExtension(46, points(...urls));
export const onlyFor = (url) => listExtension(28, points(url).subarray(2), true);

export const ocspAt = (url) =>
  extension('1.3.6.1.5.5.7.1.1', sequence(sequence(oid('2b06010505073001'), der(0x86, url))));
export const crlAt = (...urls) => extension('2.5.29.31', points(...urls));
/** The extension with which a certificate names its delta list itself. */
export const ownDeltaAt = (...urls) => extension('2.5.29.46', points(...urls));

export function ocspAnswer(leaf, issuer, { status = 'good', by = issuer, until = daysAgo(-1), extensions } = {}) {
  const [, , , , , name, key] = fieldsOf(issuer);
  const id = sequence(
    sequence(oid('2b0e03021a')),
    sha1(name.toDER()),
    sha1(key.subs[1].value.subarray(1)),
    fieldsOf(leaf)[1].toDER(),
  );
  const standing = { good: der(0x80), revoked: der(0xa1, time(daysAgo(1))), unknown: der(0x82) }[status];
  const single = sequence(
    id,
    standing,
    time(daysAgo(2)),
    until ? der(0xa0, time(until)) : [],
    extensions ? der(0xa1, sequence(...extensions)) : [],
  );
  const content = sequence(der(0xa1, fieldsOf(by)[5].toDER()), time(new Date()), sequence(single));
  const answer = signed(content, by, der(0xa0, sequence(by.certificate.raw)));
  return sequence(der(10, [0]), der(0xa0, sequence(oid('2b0601050507300101'), der(4, answer))));
}

/** `revoked` lists [certificate, ...extensions]. `others` is a number of entries to put before those. */
export function revocationList(
  issuer,
  { revoked = [], others = 0, by = issuer, until = daysAgo(-1), extensions = [], hash = 'sha256' } = {},
) {
  const entries = revoked.map(([leaf, ...own]) =>
    sequence(fieldsOf(leaf)[1].toDER(), time(daysAgo(1)), own.length > 0 ? sequence(...own) : []),
  );
  if (others > 0)
    entries.unshift(Buffer.concat(Array(others).fill(sequence(der(2, Buffer.alloc(20, 1)), time(daysAgo(1))))));
  const algorithm = hash === 'sha1' ? ECDSA_SHA1 : ECDSA_SHA256;
  const content = sequence(
    ...[der(2, [1]), algorithm, fieldsOf(issuer)[5].toDER(), time(daysAgo(2)), time(until)],
    entries.length > 0 ? sequence(...entries) : [],
    der(0xa0, sequence(listExtension(20, der(2, [5])), ...extensions)),
  );
  return sequence(content, algorithm, der(3, [0], sign(hash, content, by.keys.privateKey)));
}
