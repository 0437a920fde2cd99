// Whom a requirement trusts, and under which name, once the cryptography has verified.
import { afterEach, describe, expect, test, vi } from 'vitest';
import { parseReference } from '../../src/image/reference.ts';
import { checkIdentity } from '../../src/verify/accept/identity.ts';
import { checkSigner, signerIds } from '../../src/verify/accept/signer.ts';
import { newKeyPair } from '../support/cosign.ts';
import { digestOf } from '../support/registry.ts';

afterEach(() => vi.useRealTimers());

/** What a check returned, or the denial that it threw. */
function resultOf(check) {
  try {
    return check() ?? 'passes';
  } catch (error) {
    if (!error.denial) throw error;
    return error.denial;
  }
}
const codeOf = (check) => resultOf(check).code ?? 'passes';

const identity = (fields) => ({
  subjects: [],
  emails: [],
  hostnames: [],
  extensions: {},
  description: 'a certificate',
  spki: newKeyPair().publicKey.export({ type: 'spki', format: 'der' }),
  ...fields,
});
const certificate = (fields) => ({ kind: 'certificate', identity: identity(fields) });
const notation = (fields) => ({ kind: 'notation', identity: identity(), description: 'a leaf', ...fields });
const gpg = (fields) => ({
  kind: 'openpgp',
  key: { fingerprint: 'AB', expiresAt: Infinity, canSign: true, ...fields },
});
const KEY = { kind: 'key', key: { source: 'ci.pub' } };
const check =
  (requirement, signer, expiresAt = Infinity) =>
  () =>
    checkSigner(requirement, { signer, expiresAt });

describe.each([
  ['signedBy', { type: 'signedBy' }, 'openpgp'],
  ['notationSigned', { type: 'notationSigned' }, 'notation'],
  ...['sigstoreSigned', 'cosignSigned', 'attested'].flatMap((type) => [
    [`${type} with a key`, { type }, 'key'],
    [`${type} with a certificate`, { type, certificate: {} }, 'certificate'],
  ]),
])('%s', (_, requirement, wanted) => {
  test.each([gpg(), notation(), KEY, certificate()])('and a signer of the kind $kind', (signer) =>
    expect(codeOf(check(requirement, signer))).toBe(signer.kind === wanted ? 'passes' : 'untrusted-signer'),
  );
});

test('trust ends with the signature or the GPG key, whichever is first, and at that very moment', () => {
  vi.useFakeTimers({ toFake: ['Date'], now: 1000 });
  const under = (keyExpiresAt, expiresAt) =>
    resultOf(check({ type: 'signedBy' }, gpg({ expiresAt: keyExpiresAt }), expiresAt));
  expect(under(1001, 2000)).toBe(1001);
  expect(under(2000, 1001)).toBe(1001);
  expect(under(1000, 2000)).toMatchObject({ code: 'expired' });
  expect(under(2000, 1000)).toMatchObject({ code: 'expired' });
});

test.each([
  [{ issuerRegExp: '.*' }, { issuer: 'https://a.example' }, 'passes'],
  [{ issuerRegExp: '.*' }, {}, 'untrusted-signer'],
  [{ subjectRegExp: 'ci@.*' }, { subjects: ['bob@a.example', 'ci@a.example'] }, 'passes'],
  [{ subjectRegExp: '.*' }, {}, 'untrusted-signer'],
  [{ hostname: 'CI.a.example.' }, { hostnames: ['b.example', 'ci.A.example'] }, 'passes'],
  [{ hostname: 'ci.a.example' }, {}, 'untrusted-signer'],
  [{ hostname: 'ci.a.example' }, { hostnames: ['*.a.example'] }, 'passes'],
  [{ hostname: 'ci.a.example' }, { hostnames: ['*.example', 'cia.example', '*i.a.example'] }, 'untrusted-signer'],
  [{ hostname: 'localhost' }, { hostnames: ['*'] }, 'untrusted-signer'],
  [{ extensions: { ref: undefined } }, { extensions: { ref: 'main' } }, 'passes'],
  [{ extensions: { ref: 'main' } }, {}, 'untrusted-signer'],
])('the rule %j and a certificate with %j: %s', (rule, fields, expected) =>
  expect(codeOf(check({ type: 'cosignSigned', certificate: rule }, certificate(fields)))).toBe(expected),
);

const PROFILE = 'arn:aws:signer:us-east-1:123456789012:/signing-profiles/release';
test.each([
  [{ subjects: [{ O: 'Other' }, { O: 'Example' }] }, { subject: { O: 'Example', CN: 'ci' } }, 'passes'],
  [{ subjects: [{ O: 'Example' }] }, { subject: undefined }, 'untrusted-signer'],
  [{ awsProfiles: [`${PROFILE}2`, PROFILE] }, { awsProfileVersion: `${PROFILE}/v1` }, 'passes'],
  [{ awsProfiles: [PROFILE] }, { awsProfileVersion: `${PROFILE}2/v1` }, 'untrusted-signer'],
  [{ awsProfiles: [PROFILE] }, {}, 'untrusted-signer'],
])('notationSigned with %j and a signer with %j: %s', (fields, signer, expected) =>
  expect(codeOf(check({ type: 'notationSigned', ...fields }, notation(signer)))).toBe(expected),
);

// If one signer were taken for two, it could meet an atLeast alone.
describe('atLeast takes two signatures for one signer', () => {
  const { spki } = identity();
  const email = (issuer, address) => certificate({ issuer, subjects: [address], emails: [address] });
  const workflow = (issuer) => certificate({ issuer, subjects: ['https://ci.example/release'] });
  const host = (name) => certificate({ hostnames: [name] });
  const aws = (awsProfileVersion) => notation({ subject: { O: 'AWS' }, awsProfileVersion });

  test.each([
    ['one email under two issuers', email('a', 'ci@a.example'), email('b', 'CI@a.example'), true],
    ['two emails', email('a', 'ci@a.example'), email('a', 'qa@a.example'), false],
    ['one workflow', workflow('a'), workflow('a'), true],
    ['one workflow name under two issuers', workflow('a'), workflow('b'), false],
    ['one host', host('ci.example'), host('CI.example'), true],
    ['one key under two names', certificate({ spki, subjects: ['a'] }), certificate({ spki, subjects: ['b'] }), true],
    ['one key in two formats', certificate({ spki }), notation({ identity: identity({ spki }) }), true],
    ['one X.509 subject', notation({ subject: { O: 'a', C: 'b' } }), notation({ subject: { C: 'b', O: 'a' } }), true],
    ['two X.509 subjects', notation({ subject: { O: 'a' } }), notation({ subject: { O: 'b' } }), false],
    ['two versions of an AWS profile', aws(`${PROFILE}/v1`), aws(`${PROFILE.replace('release', 'Release')}/v2`), true],
    ['two AWS profiles', aws(`${PROFILE}/v1`), aws(`${PROFILE}2/v1`), false],
  ])('%s', (_, first, second, expected) =>
    expect(signerIds(first).some((id) => signerIds(second).includes(id))).toBe(expected),
  );
});

describe('signedIdentity', () => {
  const APP = 'a.example/team/app';
  const DIGEST = `@${digestOf('one')}`;
  const judge = (rule, image, signedAs) =>
    resultOf(() => checkIdentity(rule, parseReference(image), [{ reference: signedAs }], { signer: KEY }));
  const remap = (prefix, signedPrefix) => ({ type: 'remapIdentity', prefix, signedPrefix });
  const DEFAULT = { type: 'matchRepoDigestOrExact' };

  test.each([
    ['no name', { type: 'matchRepository' }, `${APP}:1`, undefined],
    ['a name that does not parse', { type: 'matchRepository' }, `${APP}:1`, 'A B'],
    ['another repository', { type: 'matchRepository' }, `${APP}:1`, `${APP}2:1`],
    ['another repository, for an image by digest', DEFAULT, APP + DIGEST, `${APP}2:1`],
    ['no tag, for an image by digest', DEFAULT, APP + DIGEST, APP],
    ['no tag, where one must match exactly', { type: 'matchExact' }, `${APP}:1`, APP],
    ['another reference than the one named', { type: 'exactReference', reference: `${APP}:2` }, `${APP}:1`, `${APP}:1`],
    [
      'another repository than the one named',
      { type: 'exactRepository', repository: `${APP}2` },
      `${APP}:1`,
      `${APP}:1`,
    ],
    [
      'a prefix that is only part of a component',
      remap('a.example/te', 'b.example/te'),
      `${APP}:1`,
      'b.example/team/app:1',
    ],
    [
      'a remapped name that is not canonical',
      remap('a.example/team', 'docker.io'),
      `${APP}:1`,
      'docker.io/library/app:1',
    ],
  ])('%s fails under every spelling', (_, rule, image, signedAs) => {
    const denial = judge(rule, image, signedAs);
    expect(denial.code).toBe('identity-mismatch');
    expect(denial.doubts).toBeUndefined();
  });

  test('remapIdentity accepts the rewritten name in place of the original', () => {
    const rule = remap('a.example/team', 'b.example/vendor');
    expect(judge(rule, `${APP}:1`, 'b.example/vendor/app:1')).toBe('passes');
    expect(judge(rule, `${APP}:1`, `${APP}:1`)).toMatchObject({ code: 'identity-mismatch' });
    expect(judge(rule, 'a.example/other:1', 'a.example/other:1')).toBe('passes');
  });

  test('another tag fails under this spelling alone', () => {
    expect(judge(DEFAULT, `${APP}:1`, `${APP}:2`)).toMatchObject({ doubts: [{ kind: 'name' }] });
  });

  test('only a signature of the bare repository gets the advice for cosign', () => {
    expect(judge(DEFAULT, `${APP}:1`, APP).remedy).toMatch(/^cosign signs/);
    expect(judge(DEFAULT, `${APP}:1`, `${APP}2`).remedy).not.toMatch(/^cosign signs/);
    expect(judge(DEFAULT, `${APP}:1`, `${APP}:2`).remedy).not.toMatch(/^cosign signs/);
  });
});
