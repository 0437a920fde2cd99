import { constants, createPublicKey, generateKeyPairSync, sign } from 'node:crypto';
import { ed25519ph } from '@noble/curves/ed25519.js';
import { afterAll, describe, expect, test } from 'vitest';
import { base64, BUNDLE, CosignSigner, newKeyPair, SIGNATURE, statement, VULN } from '../support/cosign.ts';
import { daysAgo, gpgSigner, rsaKeyObject, simpleSigning } from '../support/gpg.ts';
import { ACCEPT, judgeWith, outcomeWith } from '../support/judge.ts';
import { Registry, toJson } from '../support/registry.ts';
import { CERTIFICATE } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const [ci, qa, ops] = [new CosignSigner(), new CosignSigner(), new CosignSigner()];
const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
const ed25519 = generateKeyPairSync('ed25519');

describe.each(['sign', 'bundle'])('written by %s', (write) => {
  test.each([
    ['P-256', {}],
    ['P-384 with SHA-256', { keys: newKeyPair('P-384') }],
    ['P-384 with SHA-384', { keys: newKeyPair('P-384'), hash: 'sha384' }],
    ['P-521 with SHA-512', { keys: newKeyPair('P-521'), hash: 'sha512' }],
    ['RSA', { keys: rsa }],
    [
      'RSA-PSS',
      {
        keys: rsa,
        signBytes: (bytes) => sign('sha256', bytes, { key: rsa.privateKey, padding: constants.RSA_PKCS1_PSS_PADDING }),
      },
    ],
    ['Ed25519', { keys: ed25519, hash: null }],
    [
      'Ed25519ph',
      {
        keys: ed25519,
        signBytes: (bytes) =>
          ed25519ph.sign(bytes, Buffer.from(ed25519.privateKey.export({ format: 'jwk' }).d, 'base64url')),
      },
    ],
  ])('%s', async (_, options) => {
    const signer = new CosignSigner(options);
    const image = await signer[write](registry.push());
    expect(await outcome(image, signer.requirement())).toBe('allow');
    expect(await outcome(image, qa.requirement())).toBe('untrusted-signer');
  });

  test('SHA-1 does not count', async () => {
    const signer = new CosignSigner({ keys: rsa, hash: 'sha1' });
    expect(await outcome(await signer[write](registry.push()), signer.requirement())).toBe('untrusted-signer');
  });

  test('a signature copied from another image is a digest mismatch', async () => {
    const [image, donor] = [registry.push(), registry.push()];
    await ci[write](image, { payload: simpleSigning(donor), document: statement(donor) });
    expect(await judge(image, ci.requirement())).toMatchObject({
      outcome: 'digest-mismatch',
      reason: expect.stringContaining(donor.digest),
    });
  });

  test('annotations must all be on one signature by the trusted signer', async () => {
    const image = await ci[write](registry.push(), { annotations: { stage: 'prod' } });
    await ci[write](image, { annotations: { team: 'a' } });
    await qa[write](image, { annotations: { stage: 'prod', team: 'a' } });
    const under = (annotations) => outcome(image, ci.requirement({ annotations }));
    expect(await under({ stage: 'prod' })).toBe('allow');
    expect(await under({ stage: 'dev' })).toBe('condition-failed');
    expect(await under({ stage: 'prod', team: 'a' })).toBe('condition-failed');
  });

  test('signatureRepository replaces the repository', async () => {
    const [apart, beside] = [registry.push(), await ci[write](registry.push())];
    await ci[write]({ ...apart, path: 'signatures' });
    const elsewhere = ci.requirement({ signatureRepository: `${registry.host}/signatures` });
    expect(await outcome(apart, elsewhere)).toBe('allow');
    expect(await outcome(apart, ci.requirement())).toBe('unsigned');
    expect(await outcome(beside, ci.requirement())).toBe('allow');
    expect(await outcome(beside, elsewhere)).toBe('unsigned');
  });
});

test('neither format hides the other', async () => {
  const image = await qa.bundle(await ci.sign(registry.push()));
  expect(await outcome(image, [ci.requirement(), qa.requirement()])).toBe('allow');
});

test("early cosign's capitalised payload counts", async () => {
  const image = registry.push();
  await ci.sign(image, {
    payload: { Critical: { Image: { 'Docker-manifest-digest': image.digest } }, Optional: { stage: 'prod' } },
  });
  expect(await outcome(image, ci.requirement({ annotations: { stage: 'prod' } }))).toBe('allow');
});

test('a bundle that signs a file, or a large attestation by a stranger, is no signature at all', async () => {
  const messageSignature = { messageDigest: { algorithm: 'SHA2_256', digest: 'AAAA' }, signature: 'AAAA' };
  const image = await ci.bundle(registry.push(), {
    edit: (bundle) => Object.assign(bundle, { dsseEnvelope: undefined, messageSignature }),
  });
  const large = { predicate: { filler: 'x'.repeat(2 ** 20) } };
  expect(await outcome(await qa.bundle(image, { ...large, predicateType: VULN }), ci.requirement())).toBe('unsigned');
  expect(await outcome(await qa.bundle(image, large), ci.requirement())).toBe('untrusted-signer');
});

test('a legacy layer under a referrer counts', async () => {
  const image = registry.push();
  registry.addReferrer(image, await ci.legacyLayer(image));
  expect(await outcome(image, ci.requirement())).toBe('allow');
});

test.each([[{ referrers: false }], [{ pageSize: 2 }]])('the last of many bundles is found with %j', async (options) => {
  const other = await Registry.start(options);
  const image = other.push();
  for (let count = 0; count < 6; count++) await qa.bundle(image);
  expect(await outcomeWith(other)(image, ci.requirement())).toBe('untrusted-signer');
  expect(await outcomeWith(other)(await ci.bundle(image), ci.requirement())).toBe('allow');
  await other.close();
});

test('an attestation is no signature, and the denial says what was found', async () => {
  const image = await ci.attest(await ci.bundle(registry.push(), { predicateType: VULN }));
  expect(await judge(image, ci.requirement())).toMatchObject({
    outcome: 'unsigned',
    reason: expect.stringContaining(`only an attestation of type "${VULN}"`),
  });
});

test.each([
  ['a bundle that is not JSON', (image) => registry.addReferrer(image, { bytes: Buffer.from('{'), mediaType: BUNDLE })],
  ['an empty bundle', (image) => registry.addReferrer(image, { bytes: toJson({}), mediaType: BUNDLE })],
  [
    'a bundle with no signature',
    (image) => ci.bundle(image, { edit: (bundle) => (bundle.dsseEnvelope.signatures = []) }),
  ],
  ['a bundle of another payload type', (image) => ci.bundle(image, { payloadType: 'text/plain' })],
  [
    'a bundle that holds no statement',
    (image) => ci.bundle(image, { document: { ...statement(image), _type: 'other' } }),
  ],
  [
    'a layer with no signature',
    (image) => ci.sign(image, { edit: ({ annotations }) => (annotations[SIGNATURE] = undefined) }),
  ],
  [
    'a layer with a damaged certificate',
    (image) =>
      qa.sign(image, {
        edit: ({ annotations }) =>
          (annotations[CERTIFICATE] = `-----BEGIN CERTIFICATE-----\n${base64('junk')}\n-----END CERTIFICATE-----`),
      }),
  ],
  [
    'a layer with endless armor',
    (image) =>
      ci.sign(image, {
        edit: ({ annotations }) =>
          (annotations[CERTIFICATE] = `${'-----BEGIN ABCDE-----\n'.repeat(10_000)}AAAA\n-----END ABCDE-----`),
      }),
  ],
  ['a payload that is not JSON', (image) => ci.sign(image, { payload: 'text' })],
])('%s fails by itself, and spoils no good one', async (_, store) => {
  const image = registry.push();
  await store(image);
  expect(await outcome(image, ci.requirement())).toBe('bad-signature');
  expect(await outcome(await ci.sign(image), ci.requirement())).toBe('allow');
});

describe('atLeast', async () => {
  const gpg = await gpgSigner({ subkeys: [{ sign: true }, { sign: true }] });
  const atLeast = (count, ...of) => ({ type: 'atLeast', count, of: of.map((each) => each.requirement?.() ?? each) });
  const anyOf = (...signers) => ({ type: 'cosignSigned', keyDatas: signers.map(({ pem }) => btoa(pem)) });

  test('count and of each decide, across GPG and sigstore', async () => {
    const image = await gpg.sign(await ci.bundle(registry.push()));
    expect(await outcome(image, atLeast(2, ci, qa, gpg))).toBe('allow');
    expect(await judge(image, atLeast(3, ci, qa, gpg))).toMatchObject({
      verdict: 'deny',
      reason: expect.stringContaining('needs 3 of 3, and 2 hold'),
    });
    expect(await outcome(image, atLeast(2, ci, qa, ops))).toBe('untrusted-signer');
  });

  test('one key never counts twice', async () => {
    const image = await ci.attest(await ci.bundle(await ci.sign(registry.push())));
    const twins = [
      ci,
      anyOf(qa, ci),
      ci.requirement({ type: 'sigstoreSigned' }),
      ci.requirement({ type: 'attested', predicateType: 'vuln' }),
      atLeast(1, ci, qa),
    ];
    for (const twin of twins)
      expect(await judge(image, atLeast(2, ci, twin))).toMatchObject({
        outcome: 'untrusted-signer',
        reason: expect.stringContaining('counts once'),
      });
    expect(await outcome(image, atLeast(2, ACCEPT, ACCEPT, qa))).toBe('untrusted-signer');
  });

  test('nor do two subkeys of one key, or one RSA key in both formats', async () => {
    const image = registry.push();
    for (const subkey of gpg.privateKey.subkeys) await gpg.sign(image, { signingKeyIDs: subkey.getKeyID() });
    const pins = gpg.privateKey.subkeys.map((subkey) => gpg.requirement({ fingerprints: [subkey.getFingerprint()] }));
    expect(await outcome(image, pins)).toBe('allow');
    expect(await outcome(image, atLeast(2, ...pins))).toBe('untrusted-signer');

    const asGpg = await gpgSigner({ type: 'rsa', rsaBits: 2048 });
    const privateKey = rsaKeyObject(asGpg.privateKey.keyPacket);
    const asCosign = new CosignSigner({ keys: { privateKey, publicKey: createPublicKey(privateKey) } });
    await asCosign.sign(await asGpg.sign(image, { date: daysAgo(1) }));
    expect(await outcome(image, [asGpg.requirement(), asCosign.requirement()])).toBe('allow');
    expect(await outcome(image, atLeast(2, asGpg, asCosign))).toBe('untrusted-signer');
  });

  test('overlapping lists are matched to different signers, in any order', async () => {
    for (const [first, second] of [
      [ci, qa],
      [qa, ci],
    ]) {
      const image = await second.sign(await first.sign(registry.push()));
      expect(await outcome(image, atLeast(2, anyOf(ci, qa), anyOf(ci, qa)))).toBe('allow');
      expect(await outcome(image, atLeast(2, atLeast(1, ci, qa), ci))).toBe('allow');
    }
  });

  test('a store that is down matters only if it could change the result', async () => {
    const image = await ci.sign(registry.push());
    const files = { 'stores.yaml': `default-docker: {lookaside: "${registry.url}/down"}` };
    registry.intercept = (request, response) => request.url.startsWith('/down') && response.writeHead(503).end();
    const outcomes = await Promise.all(
      [1, 2, 3].map((count) => outcome(image, atLeast(count, ci, gpg, qa), { files })),
    );
    registry.intercept = undefined;
    expect(outcomes).toEqual(['allow', 'unreachable', 'untrusted-signer']);
  });
});
