import { afterAll, describe, expect, test, vi } from 'vitest';
import { base64, CosignSigner, IN_TOTO, preAuthEncoding, VULN } from '../support/cosign.ts';
import { daysAgo } from '../support/gpg.ts';
import { judgeWith, outcomeWith } from '../support/judge.ts';
import { certify, der, extension } from '../support/pki.ts';
import { Registry } from '../support/registry.ts';
import { CERTIFICATE, ISSUER, LOG_ENTRY, REPOSITORY, Sigstore, SUBJECT } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
// The mock's authorities are valid from the moment they are made.
vi.setSystemTime(daysAgo(2));
const [sigstore, foreign] = [await Sigstore.create(), await Sigstore.create()];
vi.useRealTimers();
const [judge, outcome] = [judgeWith(registry, sigstore.files()), outcomeWith(registry, sigstore.files())];
const signedAt = new Date(Date.now() - 3_600_000);
const signer = await sigstore.keyless({ at: signedAt });
const keyless = (fields, more) =>
  signer.requirement({ keyless: { issuer: ISSUER, subject: SUBJECT, ...fields }, ...more });
const attested = (more) => signer.requirement({ type: 'attested', predicateType: 'vuln', ...more });
const withRoot = (edit) => ({ files: sigstore.files(edit) });

describe.each(['sign', 'bundle'])('written by %s', (write) => {
  test.each([
    [{}, 'allow'],
    [{ issuer: `${ISSUER}.evil` }, 'untrusted-signer'],
    [{ subject: SUBJECT.slice(0, -2) }, 'untrusted-signer'],
    [{ subject: '.*' }, 'untrusted-signer'],
    [{ subject: undefined, subjectRegExp: 'https://ci\\.example/team/.+@refs/tags/v.+' }, 'allow'],
    [{ subject: undefined, subjectRegExp: 'https://ci\\.example/team' }, 'untrusted-signer'],
    [{ subject: undefined, subjectRegExp: 'https://ci|v1\\.2\\.3' }, 'untrusted-signer'],
    [{ subject: undefined, subjectRegExp: '(.*)*(.*)*(.*)*x' }, 'untrusted-signer'],
    [{ extensions: { sourceRepositoryURI: REPOSITORY, githubWorkflowRef: 'refs/tags/v1.2.3' } }, 'allow'],
    [{ extensions: { sourceRepositoryURI: `${REPOSITORY}2` } }, 'untrusted-signer'],
    [{ extensions: { runnerEnvironment: 'github-hosted' } }, 'untrusted-signer'],
    [{ extensionRegExps: { githubWorkflowRef: 'refs/tags/v.+', sourceRepositoryURI: '.*/app' } }, 'allow'],
    [{ extensionRegExps: { githubWorkflowRef: 'refs/tags/v.+', sourceRepositoryURI: '.*/web' } }, 'untrusted-signer'],
    [{ extensionRegExps: { githubWorkflowRef: 'refs/tags/v1' } }, 'untrusted-signer'],
    [{ extensionRegExps: { githubWorkflowRef: 'refs|v1\\.2\\.3' } }, 'untrusted-signer'],
    [{ extensionRegExps: { runnerEnvironment: '.*' } }, 'untrusted-signer'],
  ])('%j: %s', async (fields, expected) => {
    expect(await judge(await signer[write](registry.push()), keyless(fields))).toMatchObject({
      outcome: expected,
      reason: expect.stringContaining(`signed by "${SUBJECT}"`),
    });
  });

  test('trustedRootPath decides, and the public root is the default', async () => {
    const image = await signer[write](registry.push());
    expect(await outcome(image, keyless(), { files: foreign.files() })).toBe('untrusted-signer');
    expect(await outcome(image, keyless({}, { trustedRootPath: undefined }))).toBe('untrusted-signer');
  });

  test('requireTlog: a timestamp alone suffices only without it', async () => {
    const image = await signer[write](registry.push(), { log: false, stamp: true });
    expect(await outcome(image, keyless())).toBe('bad-signature');
    expect(await outcome(image, keyless({}, { requireTlog: false }))).toBe('allow');
    expect(
      await outcome(
        image,
        keyless({}, { requireTlog: false }),
        withRoot((root) => (root.timestampAuthorities = foreign.root.timestampAuthorities)),
      ),
    ).toBe('expired');
  });

  test('with no verified time, the certificate must be valid now', async () => {
    const unlogged = keyless({}, { requireTlog: false });
    expect(await outcome(await signer[write](registry.push(), { log: false }), unlogged)).toBe('expired');
    const fresh = await judge(await (await sigstore.keyless())[write](registry.push(), { log: false }), unlogged);
    expect(fresh.outcome).toBe('allow');
    expect(fresh.validUntil).toBeLessThan(Date.now() + 600_000);
  });

  test('requireTlog with a key', async () => {
    const keyed = sigstore.signer({});
    const [logged, unlogged] = [
      await keyed[write](registry.push()),
      await keyed[write](registry.push(), { log: false }),
    ];
    expect(await outcome(logged, keyed.requirement({ requireTlog: true }))).toBe('allow');
    expect(await outcome(logged, keyed.requirement(), { files: foreign.files() })).toBe('allow');
    expect(await outcome(unlogged, keyed.requirement())).toBe('allow');
    expect(await outcome(unlogged, keyed.requirement({ requireTlog: true }))).toBe('bad-signature');
  });

  test('a certificate needs a transparency proof where the root has a log for it', async () => {
    const image = await (await sigstore.keyless({ sct: false }))[write](registry.push());
    expect(await outcome(image, keyless())).toBe('bad-signature');
    expect(
      await outcome(
        image,
        keyless(),
        withRoot((root) => (root.ctlogs = [])),
      ),
    ).toBe('allow');
    expect(
      await outcome(
        await signer[write](registry.push()),
        keyless(),
        withRoot((root) => (root.ctlogs = foreign.root.ctlogs)),
      ),
    ).toBe('bad-signature');
  });

  test('a keyless signature never satisfies a key, nor a key a keyless signer', async () => {
    const keyed = new CosignSigner();
    expect(
      await outcome(await signer[write](registry.push()), keyed.requirement({ trustedRootPath: 'root.json' })),
    ).toBe('untrusted-signer');
    expect(await outcome(await keyed[write](registry.push()), keyless())).toBe('untrusted-signer');
  });

  test("someone else's certificate does not help a signature", async () => {
    const thief = new CosignSigner({ witness: signer.witness });
    expect(await outcome(await thief[write](registry.push()), keyless())).toBe('bad-signature');
  });
});

test('Rekor v2 has no time of its own, so it needs a timestamp', async () => {
  expect(await outcome(await signer.bundle(registry.push(), { kind: 'v2', stamp: true }), keyless())).toBe('allow');
  expect(await outcome(await signer.bundle(registry.push(), { kind: 'v2' }), keyless())).toBe('expired');
});

test('old log entries and timestamps work', async () => {
  expect(await outcome(await signer.sign(registry.push(), { kind: 'rekord' }), keyless())).toBe('allow');
  expect(await outcome(await signer.attest(registry.push(), { kind: 'intoto' }), attested())).toBe('allow');
  for (const stamp of ['blob', 'signature'])
    expect(
      await outcome(await signer.attest(registry.push(), { log: false, stamp }), attested({ requireTlog: false })),
    ).toBe('allow');
});

describe('with an authority of our own', () => {
  const EMAIL = 'release@team.example';
  async function under(caOptions, leafOptions, subject = EMAIL) {
    const ca = await certify({ ca: true, ...caOptions });
    const extensions = [extension('1.3.6.1.4.1.57264.1.8', der(0x0c, ISSUER)), ...(leafOptions.extensions ?? [])];
    const leaf = await certify({
      issuer: ca,
      names: ['other@team.example', EMAIL],
      usages: ['codeSigning'],
      ...leafOptions,
      extensions,
    });
    const image = await sigstore.signer(leaf).bundle(registry.push());
    const trustCa = (root) =>
      Object.assign(root, {
        ctlogs: [],
        certificateAuthorities: [{ certChain: { certificates: [{ rawBytes: base64(ca.certificate.raw) }] } }],
      });
    return outcome(image, keyless({ subject }), withRoot(trustCa));
  }

  test('any email of the certificate is a subject', async () => expect(await under({}, {})).toBe('allow'));

  test("so is Fulcio's other-name", async () => {
    const name = der(
      0xa0,
      der(6, Buffer.from('2b0601040183bf300107', 'hex')),
      der(0xa0, der(0x0c, 'user!team.example')),
    );
    expect(
      await under({}, { names: [], extensions: [extension('2.5.29.17', der(0x30, name))] }, 'user!team.example'),
    ).toBe('allow');
  });

  test('a certificate that is not for code signing is refused', async () =>
    expect(await under({}, { usages: ['serverAuth'] })).toBe('untrusted-signer'));

  test('cosign 3.0.5: the issuer must be valid at signing time', async () =>
    expect(await under({ notAfter: daysAgo(1) }, {})).toBe('untrusted-signer'));
});

describe('checks that other verifiers once forgot', () => {
  const other = Buffer.from('other');

  describe.each([
    ['sign', 'hashedrekord', ['signature', 'pem', 'signed']],
    ['sign', 'rekord', ['signature', 'pem', 'signed']],
    ['attest', 'dsse', ['signature', 'pem', 'payload']],
    ['attest', 'intoto', ['pem', 'blob']],
    ['bundle', 'dsse', ['signature', 'pem', 'payload']],
    ['bundle', 'v2', ['signature', 'pem', 'signed']],
  ])('CVE-2022-23649, CVE-2022-36056, CVE-2026-22703: %s with a %s entry', (write, kind, parts) => {
    test.each(parts)('that records another %s', async (part) => {
      const stranger = (await certify({})).pem;
      const image = await signer[write](registry.push(), {
        kind,
        stamp: true,
        logged: { [part]: part === 'pem' ? stranger : other },
      });
      expect(await judge(image, write === 'attest' ? attested() : keyless())).toMatchObject({
        outcome: 'bad-signature',
        reason: expect.stringContaining('mismatch'),
      });
    });
  });

  test('an old intoto entry counts only under a good signed timestamp', async () => {
    const edit = ({ annotations }) =>
      (annotations[LOG_ENTRY] = annotations[LOG_ENTRY].replace('"logIndex":', '"logIndex":1'));
    expect(await outcome(await signer.attest(registry.push(), { kind: 'intoto', edit }), attested())).toBe(
      'bad-signature',
    );
  });

  test('GHSA-vjxv-45g9-9296, GHSA-w6c6-c85g-mmv6: attestations of other types are none', async () => {
    const image = await signer.bundle(registry.push());
    await signer.attest(image, {
      predicateType: 'https://other.example',
      edit: ({ annotations }) => (annotations.predicateType = VULN),
    });
    expect(await outcome(image, attested())).toBe('attestation-missing');
  });

  test('GHSA-fx35-mq7g-6g98: a bare key in place of the certificate', async () => {
    const stranger = sigstore.signer({});
    expect(
      await outcome(
        await stranger.sign(registry.push(), { edit: ({ annotations }) => (annotations[CERTIFICATE] = stranger.pem) }),
        keyless(),
      ),
    ).toBe('bad-signature');
    expect(await outcome(await stranger.bundle(registry.push()), keyless())).toBe('untrusted-signer');
  });

  test('a signature logged after its certificate lapsed', async () => {
    expect(await outcome(await signer.sign(registry.push(), { at: new Date() }), keyless())).toBe('expired');
  });

  test('GHSA-88jx-383q-w4qc, GHSA-95pr-fxf5-86gv: blob size and layer count are bounded', async () => {
    const huge = await signer.sign(registry.push(), { payload: ' '.repeat(5 * 2 ** 20) });
    expect((await judge(huge, keyless())).reason).toContain('signatureBytes');
    const crowded = registry.push();
    const layer = { ...registry.putBlob(crowded.path, other, 'application/vnd.dsse.envelope.v1+json') };
    registry.putManifest(crowded.path, `${crowded.digest.replace(':', '-')}.att`, {
      mediaType: 'x',
      layers: Array(501).fill(layer),
    });
    expect((await judge(crowded, attested())).reason).toContain('signaturesPerImage');
  });

  test('CVE-2023-46737: loops over entries are bounded', async () => {
    const edit = ({ verificationMaterial: material }) =>
      (material.tlogEntries = Array(33).fill(material.tlogEntries[0]));
    expect(await judge(await signer.bundle(registry.push(), { edit }), keyless())).toMatchObject({
      outcome: 'bad-signature',
      reason: expect.stringContaining('more than 32'),
    });
  });

  test('GHSA-wqqc-jjcq-vfxm: a key counts only within its validity', async () => {
    const retired = daysAgo(1).toISOString();
    for (const options of [{}, { kind: 'v2', stamp: true }]) {
      const image = await signer.bundle(registry.push(), options);
      expect(
        await outcome(
          image,
          keyless(),
          withRoot((root) => (root.tlogs[0].publicKey.validFor.end = retired)),
        ),
      ).toBe('bad-signature');
      expect(
        await outcome(
          image,
          keyless(),
          withRoot((root) => (root.certificateAuthorities[0].validFor.end = retired)),
        ),
      ).toBe('untrusted-signer');
    }
  });

  test('CVE-2026-48816: an integrated time counts only with a signed timestamp', async () => {
    const edit = ({ verificationMaterial }) => delete verificationMaterial.tlogEntries[0].inclusionPromise;
    expect(await outcome(await signer.bundle(registry.push(), { edit }), keyless())).toBe('expired');
  });

  test('CVE-2026-48815: extensions are checked for attestations too', async () => {
    const requirement = attested({
      keyless: { issuer: ISSUER, subject: SUBJECT, extensions: { sourceRepositoryURI: 'https://ci.example/other' } },
    });
    expect(await outcome(await signer.attest(registry.push()), requirement)).toBe('untrusted-signer');
  });

  test('core 3.2.1: a payload type that is in-toto only when cut to ASCII', async () => {
    const edit = ({ dsseEnvelope: envelope }) => {
      expect(Buffer.from((envelope.payloadType = IN_TOTO.replace('a', '\u0161')), 'ascii').toString()).toBe(IN_TOTO);
      expect(preAuthEncoding(other, envelope.payloadType)).not.toEqual(preAuthEncoding(other));
    };
    expect(await outcome(await signer.bundle(registry.push(), { edit }), keyless())).toBe('bad-signature');
  });

  test('verify 4.1.1: a signature stored twice is one signer', async () => {
    const image = await signer.sign(await signer.bundle(await (await sigstore.keyless()).bundle(registry.push())));
    const pattern = keyless({ subject: undefined, subjectRegExp: '.+' });
    expect(await outcome(image, { type: 'atLeast', count: 2, of: [keyless(), pattern] })).toBe('untrusted-signer');
    await (await sigstore.keyless({ subject: 'https://ci.example/second' })).sign(image);
    expect(await outcome(image, { type: 'atLeast', count: 2, of: [keyless(), pattern] })).toBe('allow');
  });
});

test('maxAge counts from the verified time, and ends the allow', async () => {
  const image = await signer.attest(registry.push());
  expect(await judge(image, attested({ maxAge: '2h' }))).toMatchObject({
    outcome: 'allow',
    validUntil: expect.closeTo(+signedAt + 7_200_000, -4),
  });
  expect(await outcome(image, attested({ maxAge: '30m' }))).toBe('expired');
});

test('maxAge with a key needs a log entry or timestamp that verifies', async () => {
  const keyed = sigstore.signer({});
  const requirement = keyed.requirement({ type: 'attested', predicateType: 'vuln', maxAge: '1h' });
  const image = await keyed.attest(registry.push(), { log: false, stamp: true });
  expect(await outcome(image, requirement)).toBe('allow');
  expect(await outcome(image, requirement, { files: foreign.files() })).toBe('expired');
});

// DER drops a fraction's trailing zeros, so these have no, one, two and three digits.
test.each([0, 100, 120, 123])('a timestamp at %i ms past the second counts, to the millisecond', async (ms) => {
  const at = new Date(new Date(signedAt).setMilliseconds(ms));
  const keyed = sigstore.signer({ at });
  const requirement = keyed.requirement({ type: 'attested', predicateType: 'vuln', maxAge: '2h' });
  expect(await judge(await keyed.attest(registry.push(), { log: false, stamp: true }), requirement)).toMatchObject({
    outcome: 'allow',
    validUntil: +at + 7_200_000,
  });
});

test('atLeast: a key and a certificate for it are one signer, and one subject under two issuers is two', async () => {
  const image = await signer.bundle(registry.push());
  const twoOf = (...of) => outcome(image, { type: 'atLeast', count: 2, of });
  const byKey = { type: 'cosignSigned', keyData: signer.pem };
  expect(await outcome(image, byKey)).toBe('allow');
  expect(await twoOf(keyless(), byKey)).toBe('untrusted-signer');
  const elsewhere = await sigstore.keyless({ issuer: 'https://second.example' });
  await elsewhere.bundle(image);
  expect(await twoOf(keyless(), elsewhere.requirement())).toBe('allow');
});
