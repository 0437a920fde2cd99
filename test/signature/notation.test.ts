import { generateKeyPairSync } from 'node:crypto';
import { encode, Tagged } from 'cborg';
import { describe, expect, test } from 'vitest';
import { readAttributes } from '../../src/signature/notation/attributes.ts';
import { flawInChain } from '../../src/signature/notation/chain.ts';
import { ATTRIBUTE, readNotationEnvelope } from '../../src/signature/notation/envelope.ts';
import { subjectOf } from '../../src/signature/notation/subject.ts';
import { readNotationPayload, verifyNotation } from '../../src/signature/notation/verify.ts';
import { ALGORITHM, reissue } from '../support/der-builders.ts';
import { denialOf } from '../support/faults.ts';
import { daysAgo } from '../support/gpg.ts';
import { NotationSigner } from '../support/notation.ts';
import { der, oid, sequence } from '../support/pki.ts';
import { toJson } from '../support/registry.ts';

const signer = await NotationSigner.create();
const [leaf, root] = signer.chain;
const digest = `sha256:${'0'.repeat(64)}`;
const { bytes: jws } = await signer.layer({ descriptor: { digest } });
const PAYLOAD_TYPE = 'application/vnd.cncf.notary.payload.v1+json';

describe('attributes', () => {
  const signedAt = daysAgo(1);
  const good = { [ATTRIBUTE.scheme]: 'notary.x509', [ATTRIBUTE.signingTime]: signedAt };
  function read(changes, critical = []) {
    const entries = Object.entries({ ...good, ...changes }).filter(([, value]) => value !== undefined);
    return readAttributes({ attributes: new Map(entries), critical: [ATTRIBUTE.scheme, ...critical] }, false);
  }

  test('a scheme and its signing time are enough', () => {
    expect(read({})).toEqual({ claimedTime: signedAt, expiresAt: Infinity });
  });

  test.each([
    ['no signing time', { [ATTRIBUTE.signingTime]: undefined }, [], 'the one signing time'],
    [
      'both signing times',
      { [ATTRIBUTE.authenticSigningTime]: signedAt },
      [ATTRIBUTE.authenticSigningTime],
      'the one signing time',
    ],
    ["the other scheme's time", { [ATTRIBUTE.scheme]: 'notary.x509.signingAuthority' }, [], 'the one signing time'],
    ['an expiry at signing', { [ATTRIBUTE.expiry]: signedAt }, [ATTRIBUTE.expiry], 'expires before it was signed'],
    ['a missing critical attribute', {}, [ATTRIBUTE.expiry], 'is missing'],
    ['a plugin that is no text', { [ATTRIBUTE.plugin]: 1 }, [], 'asks for ""'],
  ])('refused with %s', async (_, changes, critical, reason) => {
    expect(await denialOf(() => read(changes, critical))).toMatch(new RegExp(`^bad-signature: .*${reason}`));
  });
});

describe('envelopes', () => {
  function readCose({ header = [], unprotected = new Map([[33, [leaf.certificate.raw]]]), payload = Buffer.of(1) }) {
    const parts = [encode(new Map([[3, PAYLOAD_TYPE], ...header])), unprotected, payload, Buffer.of(2)];
    return readNotationEnvelope({ format: 'notation-cose', bytes: Buffer.concat([Buffer.of(0xd2), encode(parts)]) });
  }
  function readJws(fields) {
    return readNotationEnvelope({ format: 'notation-jws', bytes: toJson({ ...JSON.parse(jws), ...fields }) });
  }

  test('a critical label of COSE may be a number', () => {
    expect(readCose({ header: [[2, [4, 'name']]] }).critical).toEqual(['4', 'name']);
  });

  test('only a number under the time tag becomes a date', () => {
    const times = [
      ['number', new Tagged(1, 60)],
      ['text', new Tagged(1, '60')],
    ];
    expect(Object.fromEntries(readCose({ header: times }).attributes)).toEqual({
      number: new Date(60_000),
      text: '60',
    });
  });

  test('a JWS with no alg has an empty algorithm', () => {
    expect(readJws({ protected: toJson({ cty: PAYLOAD_TYPE }).toString('base64url') }).algorithm).toBe('');
  });

  test.each([
    ['a critical label that is a list', () => readCose({ header: [[2, [[]]]] }), 'is not text'],
    ['a header that is a list', () => readCose({ unprotected: [] }), 'is not a map'],
    ['a detached payload', () => readCose({ payload: null }), 'is not a string of bytes'],
    ['no certificate', () => readCose({ unprotected: new Map() }), 'from 1 to 16 certificates'],
    ['17 certificates', () => readJws({ header: { x5c: Array(17).fill('AA==') } }), 'from 1 to 16 certificates'],
    ['no protected header', () => readJws({ protected: undefined }), 'is not base64url'],
    ['an unknown field', () => readJws({ more: 1 }), 'a missing or unknown field'],
  ])('refused with %s', async (_, read, reason) => {
    expect(await denialOf(read)).toMatch(new RegExp(`^bad-signature: .*${reason}`));
  });
});

describe('chains', () => {
  const SHA1 = { hash: 'sha1', algorithm: ALGORITHM.ecdsaSha1 };
  const flawOf = (...chain) => flawInChain(chain.map(({ certificate }) => certificate));

  test('a root may be self-signed with SHA-1', () => {
    expect(flawOf(leaf, root)).toBeUndefined();
    expect(flawOf(leaf, reissue(root, root, SHA1))).toBeUndefined();
  });

  test.each([
    ['a leaf signed with SHA-1', reissue(leaf, root, SHA1), root, 'a link in it does not verify'],
    ['a leaf with no key usage', reissue(leaf, root, { without: '2.5.29.15' }), root, 'key usage is not critical'],
    ['a root with no key usage', leaf, reissue(root, root, { without: '2.5.29.15' }), 'is no CA'],
    ['a root with no basic constraints', leaf, reissue(root, root, { without: '2.5.29.19' }), 'is no CA'],
  ])('refused with %s', (_, first, last, flaw) => {
    expect(flawOf(first, last)).toContain(flaw);
  });
});

describe('subjects', () => {
  const commonName = (value) => sequence(oid('550403'), value);
  const utf8 = der(0x0c, 'app');
  const subjectFrom = (...rdns) => subjectOf(reissue(leaf, root, { subject: sequence(...rdns) }).certificate);

  test.each([
    ['a UTF8String', utf8],
    ['a BMPString', der(0x1e, Buffer.from('app', 'utf16le').swap16())],
  ])('a value may be %s', (_, value) => {
    expect(subjectFrom(der(0x31, commonName(value)))).toEqual({ CN: 'app' });
  });

  test.each([
    ['a repeated attribute', [der(0x31, commonName(utf8)), der(0x31, commonName(utf8))]],
    ['a multi-valued RDN', [der(0x31, commonName(utf8), sequence(oid('55040a'), utf8))]],
    ['an unknown attribute', [der(0x31, sequence(oid('55040c'), utf8))]],
    ['an empty RDN', [der(0x31)]],
  ])('there is none with %s', (_, rdns) => {
    expect(subjectFrom(...rdns)).toBeUndefined();
  });
});

describe('signatures', () => {
  const envelope = readNotationEnvelope({ format: 'notation-jws', bytes: jws });
  const trust = { kind: 'ca', roots: [root.certificate.raw], timestampRoots: [], verifyTimestamp: 'always' };
  const verify = (changes) => verifyNotation({ ...envelope, ...changes }, trust, false);
  const dsa = generateKeyPairSync('dsa', { modulusLength: 2048 }).publicKey.export({ type: 'spki', format: 'der' });

  test('an untouched envelope verifies', () => {
    expect(verify({}).signed.signer.subject).toMatchObject({ CN: 'release' });
  });

  test.each([
    ['other signed bytes', { signedBytes: Buffer.from('other') }, 'does not verify under its own certificate'],
    ['another algorithm', { algorithm: 'ES384' }, 'does not fit'],
    [
      'a DSA key of the size that PS256 takes',
      { algorithm: 'PS256', certificates: [reissue(leaf, root, { spki: dsa }).certificate.raw] },
      'does not fit',
    ],
  ])('refused with %s', async (_, changes, reason) => {
    expect(await denialOf(() => verify(changes))).toMatch(new RegExp(`^bad-signature: .*${reason}`));
  });
});

test('a payload needs a valid digest, and nothing else', async () => {
  const read = (targetArtifact) => readNotationPayload(toJson({ targetArtifact }));
  expect(read({ digest })).toMatchObject({ digest, descriptor: { mediaType: '' } });
  expect(await denialOf(() => read({}))).toBe('bad-signature: the signed payload names no valid digest');
  expect(await denialOf(() => read({ digest: 'sha256:0' }))).toContain('names no valid digest');
});
