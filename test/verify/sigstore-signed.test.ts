import { generateKeyPairSync, sign } from 'node:crypto';
import { afterAll, describe, expect, test } from 'vitest';
import { base64, CosignSigner, newKeyPair, publicPem } from '../support/cosign.ts';
import { daysAgo, simpleSigning } from '../support/gpg.ts';
import { judgeWith, outcomeWith } from '../support/judge.ts';
import { certify, der, extension } from '../support/pki.ts';
import { Registry, toJson } from '../support/registry.ts';
import { ISSUER, LOG_ENTRY, Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const sigstore = await Sigstore.create();
const [ci, other] = [new CosignSigner(), new CosignSigner()];
const requirement = (fields) => ({ type: 'sigstoreSigned', ...fields });
const [rekor, wrongRekor] = [publicPem(sigstore.keys.tlog), other.pem];

/** Checks that each of a field's forms (Path, Data and their lists) admits with `good` and gives `denial` with `bad`. */
async function expectEachForm(image, build, { stem, good, bad, denial, lists = true }) {
  const forms = {
    Path: (name) => name,
    Data: (_, pem) => btoa(pem),
    ...(lists && { Paths: (name) => ['bad', name], Datas: (_, pem) => [btoa(bad), btoa(pem)] }),
  };
  for (const [form, write] of Object.entries(forms)) {
    const under = (name, pem) => outcome(image, build({ [stem + form]: write(name, pem) }), { files: { good, bad } });
    expect(await under('good', good), form).toBe('allow');
    expect(await under('bad', bad), form).toEqual(denial);
  }
}

describe('keys', () => {
  test.each(['sigstoreSigned', 'cosignSigned'])('each key field of %s decides', async (type) => {
    await expectEachForm(await ci.sign(registry.push()), (fields) => ({ type, ...fields }), {
      stem: 'key',
      good: ci.pem,
      bad: other.pem,
      denial: 'untrusted-signer',
    });
  });

  const raw = newKeyPair();
  test.each([
    ['P-384', { keys: newKeyPair('P-384') }, 'allow'],
    [
      'P-384 with SHA-384, which podman does not try',
      { keys: newKeyPair('P-384'), hash: 'sha384' },
      'untrusted-signer',
    ],
    [
      'raw ECDSA',
      { keys: raw, signBytes: (bytes) => sign('sha256', bytes, { key: raw.privateKey, dsaEncoding: 'ieee-p1363' }) },
      'allow',
    ],
    ['RSA', { keys: generateKeyPairSync('rsa', { modulusLength: 2048 }) }, 'allow'],
    ['Ed25519', { keys: generateKeyPairSync('ed25519'), hash: null }, 'allow'],
  ])('%s', async (_, options, expected) => {
    const signer = new CosignSigner(options);
    expect(await outcome(await signer.sign(registry.push()), requirement({ keyData: btoa(signer.pem) }))).toBe(
      expected,
    );
  });

  const byKey = requirement({ keyData: btoa(ci.pem) });

  test("cosign's bare name needs matchRepository, and the denial says so", async () => {
    const image = registry.push();
    await ci.sign({ ...image, ref: image.name });
    expect(await judge(image.byDigest, byKey)).toMatchObject({
      outcome: 'identity-mismatch',
      remedy: expect.stringContaining('matchRepository'),
    });
    expect(await outcome(image, { ...byKey, signedIdentity: { type: 'matchRepository' } })).toBe('allow');
  });

  test('a payload of the GPG type is refused', async () => {
    const image = registry.push();
    expect(await outcome(await ci.sign(image, { payload: simpleSigning(image) }), byKey)).toBe('bad-signature');
  });

  test('use-sigstore-attachments turns the .sig tag off, and a lookaside can carry the signature', async () => {
    const image = await ci.sign(registry.push());
    const files = { 'off.yaml': `docker: {"${registry.host}/team": {use-sigstore-attachments: false}}` };
    expect(await outcome(image, byKey, { files })).toBe('unsigned');
    const { bytes, mediaType: mimeType, annotations } = await ci.legacyLayer(image);
    registry.addLookaside(
      image,
      Buffer.concat([Buffer.from('\0sigstore-json\n'), toJson({ mimeType, payload: base64(bytes), annotations })]),
    );
    expect(await outcome(image, byKey, { files })).toBe('allow');
  });

  test('a bundle does not count, and the denial points to it', async () => {
    expect(await judge(await ci.bundle(registry.push()), byKey)).toMatchObject({
      outcome: 'unsigned',
      reason: expect.stringContaining('only cosignSigned reads'),
    });
  });
});

describe('Rekor', () => {
  const signer = sigstore.signer({ keys: ci.keys });
  const logged = (fields) => requirement({ keyData: btoa(ci.pem), ...fields });
  const withRekor = logged({ rekorPublicKeyData: btoa(rekor) });

  test('each Rekor key field decides', async () => {
    await expectEachForm(await signer.sign(registry.push()), logged, {
      stem: 'rekorPublicKey',
      good: rekor,
      bad: wrongRekor,
      denial: 'bad-signature',
    });
  });

  test.each([
    ['no entry', { log: false }],
    ['an entry for another signature', { logged: { signature: Buffer.from('other') } }],
    ['an entry for another key', { logged: { pem: other.pem } }],
    ['an entry for another payload', { logged: { signed: Buffer.from('other') } }],
    ['an entry of another kind', { kind: 'rekord' }],
    [
      'a changed time',
      {
        edit: ({ annotations }) =>
          (annotations[LOG_ENTRY] = annotations[LOG_ENTRY].replace('"integratedTime":1', '"integratedTime":2')),
      },
    ],
  ])('%s is refused, and ignored where no Rekor key is set', async (_, options) => {
    const image = await signer.sign(registry.push(), options);
    expect(await outcome(image, withRekor)).toBe('bad-signature');
    expect(await outcome(image, logged())).toBe('allow');
  });
});

describe('certificates', async () => {
  const EMAIL = 'release@team.example';
  const [root, foreign] = [await certify({ ca: true }), await certify({ ca: true })];
  const intermediate = await certify({ ca: true, issuer: root });
  const issuerV1 = extension('1.3.6.1.4.1.57264.1.1', Buffer.from(ISSUER));
  const issuerV2 = (issuer) => extension('1.3.6.1.4.1.57264.1.8', der(0x0c, issuer));

  async function signedWith(leafOptions, { chain = [intermediate.pem, root.pem], at } = {}) {
    const { keys, certificate } = await certify({
      issuer: intermediate,
      names: [EMAIL, '*.build.example'],
      ...leafOptions,
    });
    return sigstore.signer({ keys, certificate, chain, at }).sign(registry.push());
  }

  describe('fulcio', () => {
    const fulcio = (fields) =>
      requirement({ fulcio: { oidcIssuer: ISSUER, subjectEmail: EMAIL, ...fields }, rekorPublicKeyData: btoa(rekor) });
    const caData = btoa(root.pem);
    const shortLived = { usages: ['codeSigning'], extensions: [issuerV1], notBefore: daysAgo(3), notAfter: daysAgo(1) };

    test('each field decides, and the chain is judged at the logged time', async () => {
      const image = await signedWith(shortLived, { at: daysAgo(2) });
      await expectEachForm(image, fulcio, {
        stem: 'ca',
        good: root.pem,
        bad: foreign.pem,
        denial: 'untrusted-signer',
        lists: false,
      });
      expect(await outcome(image, fulcio({ caData: btoa(intermediate.pem) }))).toBe('allow');
      expect(await outcome(image, fulcio({ caData, oidcIssuer: `${ISSUER}/` }))).toBe('untrusted-signer');
      expect(await judge(image, fulcio({ caData, subjectEmail: `x${EMAIL}` }))).toMatchObject({
        outcome: 'untrusted-signer',
        reason: expect.stringContaining(`signed by "${EMAIL}"`),
      });
      expect(await outcome(await signedWith(shortLived), fulcio({ caData }))).toBe('expired');
    });

    test('the two issuer extensions must agree', async () => {
      const under = async (...extensions) => outcome(await signedWith({ extensions }), fulcio({ caData }));
      expect(await under(issuerV2(ISSUER))).toBe('allow');
      expect(await under(issuerV1, issuerV2('https://x.example'))).toBe('bad-signature');
      expect(await under()).toBe('untrusted-signer');
    });
  });

  describe('pki', () => {
    const pki = (fields) => requirement({ pki: { subjectEmail: EMAIL, ...fields } });
    const caRootsData = btoa(root.pem);
    const under = async (...args) => outcome(await signedWith(...args), pki({ caRootsData }));

    test('each field decides', async () => {
      const image = await signedWith({});
      await expectEachForm(image, pki, {
        stem: 'caRoots',
        good: root.pem,
        bad: foreign.pem,
        denial: 'untrusted-signer',
        lists: false,
      });
      expect(await outcome(image, pki({ caRootsData, subjectEmail: 'other@team.example' }))).toBe('untrusted-signer');
      expect(await outcome(image, pki({ caRootsData, subjectHostname: 'CI.build.example' }))).toBe('allow');
      expect(await outcome(image, pki({ caRootsData, subjectHostname: 'a.ci.build.example' }))).toBe(
        'untrusted-signer',
      );
      const bare = await signedWith({}, { chain: [] });
      await expectEachForm(bare, (fields) => pki({ caRootsData, ...fields }), {
        stem: 'caIntermediates',
        good: intermediate.pem,
        bad: foreign.pem,
        denial: 'untrusted-signer',
        lists: false,
      });
    });

    test('the chain must be valid now, and an allow ends with it', async () => {
      expect(await under({ notAfter: daysAgo(1) }, { at: daysAgo(2) })).toBe('expired');
      expect((await judge(await signedWith({ notAfter: daysAgo(-1) }), pki({ caRootsData }))).validUntil).toBeCloseTo(
        +daysAgo(-1),
        -5,
      );
    });

    test("the signature's own root is no anchor", async () => {
      expect(await under({ issuer: foreign }, { chain: [foreign.pem, foreign.pem] })).toBe('untrusted-signer');
    });

    test('a leaf for another purpose, or with an unknown critical extension, is refused', async () => {
      expect(await under({ usages: ['serverAuth'] })).toBe('untrusted-signer');
      expect(await under({ extensions: [extension('1.2.3.4', der(5), true)] })).toBe('untrusted-signer');
    });

    const constraint = (tag, domain) => ({
      ca: true,
      issuer: root,
      extensions: [extension('2.5.29.30', der(0x30, der(tag, der(0x30, der(0x81, domain)))), true)],
    });
    test.each([
      ['is no CA', { issuer: root }, 'untrusted-signer'],
      ['may issue for this domain', constraint(0xa0, 'team.example'), 'allow'],
      ['may issue for another domain', constraint(0xa0, 'other.example'), 'untrusted-signer'],
      ['may not issue for this domain', constraint(0xa1, 'team.example'), 'untrusted-signer'],
    ])('an issuer that %s', async (_, options, expected) => {
      const issuer = await certify(options);
      expect(await under({ issuer }, { chain: [issuer.pem, root.pem] })).toBe(expected);
    });

    test('a path length is kept', async () => {
      const upper = await certify({ ca: true, issuer: root, pathLength: 0 });
      const lower = await certify({ ca: true, issuer: upper });
      expect(await under({ issuer: upper }, { chain: [upper.pem, root.pem] })).toBe('allow');
      expect(await under({ issuer: lower }, { chain: [lower.pem, upper.pem, root.pem] })).toBe('untrusted-signer');
    });
  });
});
