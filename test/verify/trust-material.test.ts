// Keys, bundles and trusted roots as signers write them.
import { constants, createHash, generateKeyPairSync, sign } from 'node:crypto';
import { afterAll, describe, expect, test } from 'vitest';
import { base64, CosignSigner, newKeyPair } from '../support/cosign.ts';
import { daysAgo } from '../support/gpg.ts';
import { compile, judgeWith, outcomeWith, scoped } from '../support/judge.ts';
import { certify, der, extension } from '../support/pki.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, Sigstore, SUBJECT } from '../support/sigstore.ts';

const [registry, sigstore, other] = [await Registry.start(), await Sigstore.create(), await Sigstore.create()];
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry, sigstore.files()), outcomeWith(registry, sigstore.files())];
const EMAIL = 'ci@example.com';
const entryOf = ({ certificate }) => ({ rawBytes: base64(certificate.raw) });
const leafUnder = (issuer, more) => certify({ issuer, names: [EMAIL], usages: ['codeSigning'], ...more });

describe('keys', () => {
  const [rsa, ed25519] = [generateKeyPairSync('rsa', { modulusLength: 2048 }), generateKeyPairSync('ed25519')];
  const pss = { key: rsa.privateKey, padding: constants.RSA_PKCS1_PSS_PADDING };
  test.each([
    ['RSA over SHA-384', { keys: rsa, hash: 'sha384' }, 'allow'],
    ['RSA-PSS over SHA-512', { keys: rsa, signBytes: (bytes) => sign('sha512', bytes, pss) }, 'allow'],
    ['P-256 over SHA-512', { hash: 'sha512' }, 'allow'],
    [
      "Ed25519 over the payload's hash",
      {
        keys: ed25519,
        signBytes: (bytes) => sign(null, createHash('sha256').update(bytes).digest(), ed25519.privateKey),
      },
      'allow',
    ],
    ['RSA over SHA-1', { keys: rsa, hash: 'sha1' }, 'untrusted-signer'],
  ])('%s', async (_, options, expected) => {
    const signer = new CosignSigner(options);
    expect(await outcome(await signer.sign(registry.push()), signer.requirement())).toBe(expected);
  });

  test('each key in a file counts, and a certificate stands for its key but not for its issuer', async () => {
    const ca = await certify({ ca: true });
    const [lapsed, bare] = [await leafUnder(ca, { notAfter: daysAgo(1) }), new CosignSigner()];
    const by = async (keys) =>
      outcome(await new CosignSigner({ keys }).sign(registry.push()), {
        type: 'cosignSigned',
        keyData: lapsed.pem + ca.pem + bare.pem,
      });
    expect(await by(lapsed.keys)).toBe('allow');
    expect(await by(bare.keys)).toBe('allow');
    expect(await by(ca.keys)).toBe('untrusted-signer');
    expect(await by(newKeyPair())).toBe('untrusted-signer');
  });
});

describe('pki', async () => {
  const root = await certify({ ca: true });
  const intermediate = await certify({ ca: true, issuer: root });
  const leaf = await leafUnder(intermediate);
  const pki = (more, others) => ({
    type: 'cosignSigned',
    pki: { caRootsData: root.pem, subjectEmail: EMAIL, ...more },
    ...others,
  });

  test('each field decides', async () => {
    const image = await sigstore.signer(leaf).bundle(registry.push(), { log: false });
    const complete = { caIntermediatesData: intermediate.pem };
    expect(await outcome(image, pki(complete))).toBe('allow');
    for (const change of [
      { caIntermediatesData: undefined },
      { caRootsData: (await certify({ ca: true })).pem },
      { subjectEmail: 'dev@example.com' },
      { subjectHostname: 'ci.example.com' },
      { subjectURI: 'spiffe://example.com/ci' },
    ])
      expect(await outcome(image, pki({ ...complete, ...change }))).toBe('untrusted-signer');
  });

  test('subjectURI names a workload by its SPIFFE ID, exactly', async () => {
    const id = 'spiffe://example.com/ci';
    const workload = await certify({ issuer: root, names: [id, EMAIL], usages: ['codeSigning'] });
    const image = await sigstore.signer(workload).bundle(registry.push(), { log: false });
    const under = (subjectURI) => outcome(image, pki({ subjectEmail: undefined, subjectURI }));
    expect(await under(id)).toBe('allow');
    for (const other of ['spiffe://example.com/c', `${id}/job`, 'spiffe://example.com/CI', EMAIL])
      expect(await under(other)).toBe('untrusted-signer');
  });

  test('anySubject stands in place of the names, and never beside them', async () => {
    const image = await sigstore
      .signer(await certify({ issuer: root, usages: ['codeSigning'] }))
      .bundle(registry.push(), { log: false });
    expect(await outcome(image, pki({ subjectEmail: undefined, anySubject: true }))).toBe('allow');
    expect(await outcome(image, pki())).toBe('untrusted-signer');
    for (const names of [{ anySubject: true }, { subjectEmail: undefined }])
      await expect(outcome(image, pki(names))).rejects.toThrow('or else anySubject');
  });

  test('the signature may bring the intermediates, and never the root', async () => {
    const chain = { x509CertificateChain: { certificates: [leaf, intermediate, root].map(entryOf) } };
    const inBundle = await new CosignSigner({ keys: leaf.keys, witness: { material: () => chain } }).bundle(
      registry.push(),
    );
    const inLayer = await sigstore.signer({ ...leaf, chain: [intermediate.pem, root.pem] }).sign(registry.push());
    for (const image of [inBundle, inLayer]) {
      expect(await outcome(image, pki())).toBe('allow');
      expect(await outcome(image, pki({ caRootsData: (await certify({ ca: true })).pem }))).toBe('untrusted-signer');
    }
  });

  test('a lapsed certificate counts only with a verified time within its life', async () => {
    const signer = sigstore.signer(await leafUnder(root, { notAfter: daysAgo(2) }));
    const [early, late] = [
      await signer.bundle(registry.push(), { at: daysAgo(3) }),
      await signer.bundle(registry.push()),
    ];
    const dated = pki({}, { trustedRootPath: 'root.json' });
    expect(await outcome(early, dated)).toBe('allow');
    expect(await outcome(late, dated)).toBe('expired');
    expect(await outcome(early, pki())).toBe('expired');
  });
});

describe('a trusted root', async () => {
  const keyless = await sigstore.keyless();
  const image = await keyless.bundle(registry.push());
  const under = (edit) => outcome(image, keyless.requirement(), { files: sigstore.files(edit) });

  test.each([
    [(root) => delete root.tlogs[0].publicKey.validFor, "tlogs[0]: a log's key needs validFor.start"],
    [(root) => (root.ctlogs[0].publicKey.validFor = { end: '2001-01-01T00:00:00Z' }), "ctlogs[0]: a log's key needs"],
    [(root) => (root.certificateAuthorities[0].validFor.end = '01/02/2001'), 'validFor.end is not a time'],
    [(root) => (root.certificateAuthorities[0].validFor.until = '2001-01-01T00:00:00Z'), 'not "until"'],
    [(root) => (root.ctLogs = []), 'did you mean "ctlogs"'],
    [(root) => (root.timestampAuthorities[0].validfor = {}), 'did you mean "validFor"'],
  ])('is refused if a limit cannot be read: %#', async (edit, problem) => {
    expect(
      (await compile({ 'policy.json': scoped({}, keyless.requirement()), ...sigstore.files(edit) })).problem,
    ).toContain(problem);
  });

  test("keeps its limits in protobuf's other spelling, and ignores new fields", async () => {
    const ending = (end) => (root) => {
      const [{ certChain }] = root.certificateAuthorities;
      delete root.certificateAuthorities;
      root.certificate_authorities = [{ cert_chain: certChain, valid_for: { end }, somethingNew: 1 }];
    };
    expect(await under(ending('2100-01-01T00:00:00Z'))).toBe('allow');
    expect(await under(ending('2001-01-01T00:00:00Z'))).toBe('untrusted-signer');
  });

  test("a log may sign checkpoints under any name, with the root's key alone", async () => {
    expect(await under((root) => (root.tlogs[0].baseUrl = 'http://rekor.internal'))).toBe('allow');
    expect(await under((root) => (root.tlogs[0].publicKey = other.root.tlogs[0].publicKey))).toBe('bad-signature');
  });

  test('several may share a file, and each stands alone', async () => {
    const both = (first, second) =>
      outcome(image, keyless.requirement(), {
        files: { 'root.json': `${JSON.stringify(first)}\r\n${JSON.stringify(second)}\n` },
      });
    expect(await both(other.root, sigstore.root)).toBe('allow');
    expect(await both(sigstore.root, other.root)).toBe('allow');
    expect(
      await both({ ...sigstore.root, tlogs: other.root.tlogs }, { ...other.root, tlogs: sigstore.root.tlogs }),
    ).toBe('bad-signature');
  });

  test("a chain may end in an intermediate, and a CA's name constraints hold", async () => {
    const company = await certify({ ca: true });
    const signedUnder = async (domain) => {
      const permitted = der(0x30, der(0xa0, der(0x30, der(0x81, domain))));
      const fulcio = await certify({ ca: true, issuer: company, extensions: [extension('2.5.29.30', permitted)] });
      const leaf = await leafUnder(fulcio, { extensions: [extension('1.3.6.1.4.1.57264.1.1', Buffer.from(ISSUER))] });
      const signer = sigstore.signer({
        ...leaf,
        signerFields: { keyless: { issuer: ISSUER, subject: EMAIL }, trustedRootPath: 'root.json' },
      });
      const files = sigstore.files(
        (root) => ((root.ctlogs = []), (root.certificateAuthorities[0].certChain.certificates = [entryOf(fulcio)])),
      );
      return outcome(await signer.bundle(registry.push()), signer.requirement(), { files });
    };
    expect(await signedUnder('example.com')).toBe('allow');
    expect(await signedUnder('example.org')).toBe('untrusted-signer');
  });

  test('issuerRegExp must match the whole issuer', async () => {
    const matching = (issuerRegExp) =>
      outcome(image, keyless.requirement({ keyless: { issuerRegExp, subject: SUBJECT } }));
    expect(await matching('https://\\w+\\.example')).toBe('allow');
    expect(await matching('https://issuer')).toBe('untrusted-signer');
  });
});

test('requireTimestamp takes a timestamp and no log entry, and a denial says what is wrong with it', async () => {
  const signer = sigstore.signer({});
  const under = async (stamp, edit) =>
    judge(
      await signer.bundle(registry.push(), { stamp, at: new Date() }),
      signer.requirement({ requireTimestamp: true }),
      { files: sigstore.files(edit) },
    );
  expect((await under(true)).outcome).toBe('allow');
  expect((await under(true, (root) => root.timestampAuthorities[0].certChain.certificates.pop())).outcome).toBe(
    'allow',
  );
  expect((await under(false)).reason).toContain('it has no timestamp');
  expect((await under('blob')).reason).toContain('over something other than this signature');
  expect((await under(true, (root) => (root.timestampAuthorities = other.root.timestampAuthorities))).reason).toContain(
    'no timestamp authority of the trusted root',
  );
  expect(
    (await under(true, (root) => (root.timestampAuthorities[0].validFor.end = '2001-01-01T00:00:00Z'))).reason,
  ).toContain('does not trust its authority at');
});
