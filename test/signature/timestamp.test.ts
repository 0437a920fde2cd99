import { sign } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { isDamage } from '../../src/signature/fault.ts';
import { isOver, readTimestamp, timestampChain } from '../../src/signature/x509/timestamp.ts';
import { LIMITS, PastLimitError } from '../../src/support/limits.ts';
import {
  ALGORITHM,
  attribute,
  fieldsOf,
  hashed,
  integer,
  messageDigest,
  pssWith,
  reissue,
  RSA_2048,
  timestampToken,
} from '../support/der-builders.ts';
import { errorOf } from '../support/faults.ts';
import { daysAgo } from '../support/gpg.ts';
import { certify, der, derTime, extension, oid, sequence } from '../support/pki.ts';
import { revocationList } from '../support/revocation.ts';

const DATA = Buffer.from('signature');
const TIMESTAMPING = oid('2b06010505070308');
const KEY_USAGE = { nonRepudiation: 2, keyEncipherment: 4 };
const root = await certify({ ca: true });
const newAuthority = (options) =>
  certify({ issuer: root, extensions: [extension('2.5.29.37', sequence(TIMESTAMPING), true)], ...options });
const authority = await newAuthority();
const rsa = await newAuthority({ algorithm: RSA_2048 });
const ed25519 = await newAuthority({ algorithm: { name: 'Ed25519' } });

const token = (options, by = authority) => timestampToken(DATA, by, options);
const response = (...fields) => sequence(sequence(integer(0)), ...fields);
const chainOf = (bytes, intermediates = []) =>
  timestampChain(readTimestamp(bytes), { anchors: [root.certificate.raw], intermediates });
const withAccuracy = (...parts) => token({ afterGenTime: [sequence(...parts)] });
const withTime = (text) => token({ genTime: der(0x18, text) });
const signingTime = (text) => attribute('2a864886f70d010905', der(0x18, text));

test.each([
  ['a bare token', token()],
  ['a response', response(token())],
  ['a signer named by key identifier', token({ sid: der(0x80, [1, 2, 3]) })],
  ['a CRL', token({ crls: der(0xa1, revocationList(root)) })],
  ['an attribute certificate', token({ certificates: der(0xa0, der(0xa1, sequence()), authority.certificate.raw) })],
  [
    'every optional field of TSTInfo',
    token({
      afterGenTime: [
        sequence(integer(1)),
        der(1, [255]),
        integer(7),
        der(0xa0, der(0xa4, fieldsOf(authority).subject)),
        der(0xa1, sequence(oid('2a03'), der(4, der(5)))),
      ],
    }),
  ],
  [
    'signed attributes that an encoder would sort or rewrite',
    token({ attributes: (info) => [messageDigest(info), signingTime('20200101000000.1234560Z')] }),
  ],
  ['rsaEncryption, with the hash of the SignerInfo', token({ signatureAlgorithm: ALGORITHM.rsa }, rsa)],
  [
    'RSASSA-PSS',
    token({ signatureAlgorithm: ALGORITHM.rsaPss, signBytes: (bytes) => sign('sha256', bytes, pssWith(rsa)) }, rsa),
  ],
  [
    'Ed25519',
    token(
      { signatureAlgorithm: ALGORITHM.ed25519, signBytes: (bytes) => sign(null, bytes, ed25519.keys.privateKey) },
      ed25519,
    ),
  ],
  ['an authority for nonRepudiation', token({}, await newAuthority({ keyUsage: KEY_USAGE.nonRepudiation }))],
  ['an authority with no key usage', token({}, reissue(authority, root, { without: '2.5.29.15' }))],
])('verifies with %s', (_, bytes) => {
  expect(chainOf(bytes)).toHaveLength(2);
  expect(isOver(readTimestamp(bytes), DATA)).toBe(true);
  expect(isOver(readTimestamp(bytes), Buffer.from('other'))).toBe(false);
});

test("a token with no certificates needs the authority's from the trust", () => {
  const bytes = token({ certificates: [] });
  expect(chainOf(bytes)).toBeUndefined();
  expect(chainOf(bytes, [authority.certificate.raw])).toHaveLength(2);
});

const otherInfo = Buffer.from('another TSTInfo');
const stranger = await certify({ ca: true });

test.each([
  ['a signature by another key', token({ signBytes: (bytes) => sign('sha256', bytes, root.keys.privateKey) })],
  ['the digest of another TSTInfo', token({ attributes: () => [messageDigest(otherInfo)] })],
  ['no messageDigest', token({ attributes: () => [signingTime('20200101000000Z')] })],
  ['signed attributes under another tag', retagged(0x80)],
  ['a time before the certificate', token({ genTime: derTime(daysAgo(31)) })],
  ['a time after the certificate', token({ genTime: derTime(daysAgo(-31)) })],
  ['an authority under another root', token({}, await newAuthority({ issuer: stranger }))],
  ['an authority that is a CA', token({}, await newAuthority({ ca: true }))],
  ['a usage that is not critical', token({}, await newAuthority({ extensions: [], usages: ['timeStamping'] }))],
  [
    'a second usage',
    token(
      {},
      await newAuthority({
        extensions: [extension('2.5.29.37', sequence(TIMESTAMPING, oid('2b06010505070303')), true)],
      }),
    ),
  ],
  ['a key that is not for signing', token({}, await newAuthority({ keyUsage: KEY_USAGE.keyEncipherment }))],
  [
    'the authority as its seventeenth certificate',
    token({ certificates: der(0xa0, ...Array(16).fill(stranger.certificate.raw), authority.certificate.raw) }),
  ],
])('has no trusted chain with %s', (_, bytes) => {
  expect(chainOf(bytes)).toBeUndefined();
});

/** A good token, but for the tag of its signedAttrs. */
function retagged(tag) {
  const bytes = token();
  const attributes = der(0xa0, messageDigest(readTimestamp(bytes).content));
  return bytes.fill(tag, bytes.indexOf(attributes), bytes.indexOf(attributes) + 1);
}

test.each([
  ['20300102030405Z', '2030-01-02T03:04:05.000Z'],
  ['20300102030405.5Z', '2030-01-02T03:04:05.500Z'],
  ['20300102030405.123999Z', '2030-01-02T03:04:05.123Z'],
])('genTime %s is %s', (text, expected) => {
  expect(readTimestamp(withTime(text)).time.toISOString()).toBe(expected);
});

test.each([
  ['none', token(), 0],
  ['empty', withAccuracy(), 0],
  ['seconds', withAccuracy(integer(60)), 60_000],
  ['seconds in four bytes', withAccuracy(integer(1, 0, 0, 0)), 2 ** 24 * 1000],
  ['millis', withAccuracy(der(0x80, [1, 244])), 500],
  ['millis with no leading zero byte', withAccuracy(der(0x80, [200])), 200],
  ['all three', withAccuracy(integer(1), der(0x80, [2]), der(0x81, [1, 244])), 1002.5],
  ['none, before a nonce', token({ afterGenTime: [integer(9)] }), 0],
])('accuracy: %s', (_, bytes, expected) => {
  expect(readTimestamp(bytes).accuracyMs).toBe(expected);
});

describe('is damaged with', () => {
  const nested = (depth) => (depth === 0 ? der(5) : sequence(nested(depth - 1)));
  const carrying = (...values) => token({ crls: der(0xa1, ...values) });
  const body = token().subarray(4);

  test.each([
    ['no bytes', Buffer.of(), 'past end'],
    ['trailing bytes', Buffer.concat([token(), Buffer.of(0)]), 'trailing data'],
    ['an indefinite length', Buffer.concat([Buffer.of(0x30, 0x80), body, Buffer.of(0, 0)]), 'indefinite length'],
    ['deep nesting', carrying(nested(101)), 'nesting depth'],
    ['too many values', carrying(...Array(40_000).fill(der(5))), 'node count'],
    ['a long BOOLEAN', carrying(der(1, Buffer.alloc(100_000, 1))), 'not valid DER'],
    ['a primitive SEQUENCE', carrying(der(0x10, der(5))), 'not valid DER'],
    ['a constructed OCTET STRING', token({ eContent: der(0xa0, der(0x24, der(4, 'x'))) }), 'not valid DER'],
    ['a response with no token', response(), 'a part of it is missing'],
    ['another content type', token({ contentType: oid('2a864886f70d010701') }), 'it is not a timestamp'],
    ['other signed content', token({ eContentType: oid('2a864886f70d010701') }), 'it is not a timestamp'],
    ['no content', token({ eContent: [] }), 'a part of it is missing'],
    ['a TSTInfo that is cut short', token({ info: sequence(integer(1)) }), 'a part of it is missing'],
    ['no signer', token({ signerInfos: [] }), 'a part of it is missing'],
    ['no signed attributes', token({ signedAttrs: [] }), 'a part of it is missing'],
    ['an empty messageDigest', token({ attributes: () => [attribute('2a864886f70d010904')] }), 'missing'],
    ['a SHA-1 imprint', token({ imprint: sequence(ALGORITHM.sha1, hashed('sha1', DATA)) }), 'other than SHA-2'],
    ['a SHA-1 signer', token({ digestAlgorithm: ALGORITHM.sha1 }), 'other than SHA-2'],
    ['a time with an offset', withTime('20300102030405+0100'), 'no valid time'],
    ['a local time', withTime('20300102030405'), 'no valid time'],
    ['a time with no seconds', withTime('203001020304Z'), 'no valid time'],
    ['the 30th of February', withTime('20300230030405Z'), 'no valid time'],
    ['a huge accuracy', withAccuracy(integer(1, 0, 0, 0, 0, 0, 0)), 'out of range'],
    ['a certificate that is none', token({ certificates: der(0xa0, sequence()) }), /./],
  ])('%s', async (_, bytes, message) => {
    const error = await errorOf(() => chainOf(bytes));
    expect(error.message).toMatch(message);
    expect(isDamage(error)).toBe(true);
  });

  test('more bytes than the limit', () => {
    expect(() => readTimestamp(carrying(der(4, Buffer.alloc(LIMITS.derBytes))))).toThrow(PastLimitError);
  });
});
