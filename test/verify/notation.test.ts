import { afterAll, describe, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { daysAgo, gpgSigner } from '../support/gpg.ts';
import { compile, judgeWith, newVerifier, outcomeWith, scoped } from '../support/judge.ts';
import { NOTARY, NotationSigner, SUBJECT, timestampAuthority } from '../support/notation.ts';
import { certify, der, sequence } from '../support/pki.ts';
import { countersign } from '../support/process.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const [release, stranger] = [await NotationSigner.create(), await NotationSigner.create()];
const [leaf, root] = release.chain;
const rsa = (modulusLength) => ({
  name: 'RSASSA-PKCS1-v1_5',
  modulusLength,
  publicExponent: Uint8Array.of(1, 0, 1),
  hash: 'SHA-256',
});
const underAuthority = (signer, more) =>
  signer.requirement({ caRootsData: undefined, signingAuthorityRootsData: signer.chain.at(-1).pem, ...more });

describe.each(['jws', 'cose'])('in %s', (format) => {
  const signed = (options, by = release) => by.sign(registry.push(), { format, ...options });

  test.each([
    ['P-256', undefined, 'allow'],
    ['P-521', { name: 'ECDSA', namedCurve: 'P-521' }, 'allow'],
    ['RSA 3072', rsa(3072), 'allow'],
  ])('a key of %s', async (_, algorithm, expected) => {
    const signer = await NotationSigner.create({ algorithm });
    expect(await outcome(await signed({}, signer), signer.requirement())).toBe(expected);
  });

  test.each([
    ['another hash than the key dictates', { algorithm: 'ES384' }, 'bad-signature', 'does not fit'],
    ['another build', { target: { digest: `sha256:${'0'.repeat(64)}` } }, 'digest-mismatch', 'signed'],
    ['another size', { target: { size: 1 } }, 'digest-mismatch', 'of 1 bytes'],
    ['another media type', { target: { mediaType: 'text/plain' } }, 'digest-mismatch', 'text/plain'],
    ['an expiry ahead', { critical: { [`${NOTARY}.expiry`]: daysAgo(-1) } }, 'allow', 'signed by'],
    ['an expiry that has passed', { critical: { [`${NOTARY}.expiry`]: daysAgo(0.01) } }, 'expired', 'expired at'],
    ['an expiry that is no time', { critical: { [`${NOTARY}.expiry`]: 'never' } }, 'bad-signature', 'not a time'],
    [
      'an expiry that is not critical',
      { plain: { [`${NOTARY}.expiry`]: daysAgo(-1) } },
      'bad-signature',
      'not marked critical',
    ],
    ['an unknown attribute', { plain: { 'com.example.note': 'x' } }, 'allow', 'signed by'],
    [
      'an unknown critical attribute',
      { critical: { 'com.example.rule': 'x' } },
      'bad-signature',
      '"com.example.rule" is unknown',
    ],
    ['a plugin', { critical: { [`${NOTARY}.verificationPlugin`]: 'com.example' } }, 'bad-signature', '"com.example"'],
    ['an unknown scheme', { critical: { [`${NOTARY}.signingScheme`]: 'other' } }, 'bad-signature', 'scheme'],
    [
      'the time of a signing authority, under a CA',
      { authenticTime: daysAgo(1) },
      'untrusted-signer',
      'signingAuthorityRootsPath',
    ],
  ])('%s', async (_, options, code, reason) => {
    expect(await judge(await signed(options), release.requirement())).toMatchObject({
      outcome: code,
      reason: expect.stringContaining(reason),
    });
  });

  test('a lapsed certificate counts with a timestamp or a signing authority from within its life', async () => {
    const lapsed = await NotationSigner.create({ notAfter: daysAgo(2) });
    const [early, late] = [await timestampAuthority(daysAgo(3)), await timestampAuthority(daysAgo(1))];
    const under = async (stamp, { pem }) =>
      outcome(await signed({ stamp }, lapsed), lapsed.requirement({ timestampRootsData: pem }));
    expect(await under(early.stamp, early)).toBe('allow');
    const tooClose = await timestampAuthority(new Date(lapsed.chain[0].certificate.validToDate - 30_000));
    const elsewhere = () => early.stamp(Buffer.from('other'));
    for (const [stamp, trusted] of [
      [early.stamp, {}],
      [early.stamp, late],
      [late.stamp, late],
      [tooClose.stamp, tooClose],
      [undefined, early],
      [elsewhere, early],
    ])
      expect(await under(stamp, trusted)).toBe('expired');
    const vouched = async (days) =>
      outcome(await signed({ authenticTime: daysAgo(days) }, lapsed), underAuthority(lapsed));
    expect(await vouched(3)).toBe('allow');
    expect(await vouched(1)).toBe('expired');
  });
});

test("a timestamp may carry an attribute certificate, as Microsoft's do", async () => {
  const { stamp, pem } = await timestampAuthority(new Date(), der(0xa1, sequence()));
  const image = await release.sign(registry.push(), { stamp });
  expect(await outcome(image, release.requirement({ timestampRootsData: pem }))).toBe('allow');
});

test('each field decides', async () => {
  const image = await release.sign(registry.push(), { target: { annotations: { stage: 'prod' } } });
  const { pem: timestampRootsData } = await timestampAuthority(new Date());
  const cases = [
    [{ subjects: ['x509.subject: O=Example, S=WA, C=US'], annotations: { stage: 'prod' } }, 'allow'],
    [{ subjects: undefined, anySubject: true }, 'allow'],
    [{ subjects: ['C=US, ST=WA, O=example'] }, 'untrusted-signer'],
    [{ subjects: [`${SUBJECT}, OU=more`] }, 'untrusted-signer'],
    [{ caRootsData: stranger.chain[1].pem }, 'untrusted-signer'],
    [{ caRootsData: btoa(root.certificate.raw.toString('latin1')) }, 'allow'],
    [{ caRootsData: undefined, signingAuthorityRootsData: root.pem }, 'untrusted-signer'],
    [{ annotations: { stage: 'test' } }, 'condition-failed'],
    [{ timestampRootsData }, 'expired'],
    [{ timestampRootsData, verifyTimestamp: 'afterCertExpiry' }, 'allow'],
  ];
  for (const [fields, expected] of cases) {
    expect(await outcome(image, release.requirement(fields)), JSON.stringify(fields)).toEqual(expected);
  }
});

test('a chain must be whole, in order, and fit for signing images', async () => {
  const intermediate = await certify({ ca: true, issuer: root });
  const under = (issuer, more) => certify({ issuer, subject: SUBJECT, ...more });
  const by = async (...chain) =>
    outcome(
      await new NotationSigner(...chain).sign(registry.push()),
      release.requirement({ caRootsData: root.pem + intermediate.pem }),
    );
  const narrow = await certify({ ca: true, issuer: root, pathLength: 0 });
  const tooDeep = await certify({ ca: true, issuer: narrow });
  expect(await by(await under(intermediate), intermediate, root)).toBe('allow');
  for (const chain of [
    [await under(intermediate), intermediate],
    [await under(intermediate), root, intermediate],
    [stranger.chain[0], root],
    [leaf, root, root],
    [await under(leaf), leaf, root],
    [await under(tooDeep), tooDeep, narrow, root],
    [await under(root, { ca: true }), root],
    [await under(root, { usages: ['serverAuth'] }), root],
    [await under(root, { keyUsage: 1 | 4 }), root],
  ])
    expect(await by(...chain)).toBe('bad-signature');
  expect(await by(await under(root, { subject: `${SUBJECT}, O=Other` }), root)).toBe('untrusted-signer');
  const alone = new NotationSigner(await under());
  expect(await outcome(await alone.sign(registry.push()), alone.requirement())).toBe('allow');
});

test('in atLeast, a subject counts once, and so does a key across formats', async () => {
  const [renewed, other] = [
    await NotationSigner.create({ root }),
    await NotationSigner.create({ root, subject: 'C=US, ST=WA, O=Other' }),
  ];
  const sameKey = new CosignSigner({ keys: leaf.keys });
  const any = release.requirement({ subjects: undefined, anySubject: true });
  const withSecond = async (second, requirement) =>
    outcome(await second.sign(await release.sign(registry.push())), {
      type: 'atLeast',
      count: 2,
      of: [any, requirement],
    });
  expect(await withSecond(other, any)).toBe('allow');
  expect(await withSecond(renewed, any)).toBe('untrusted-signer');
  expect(await withSecond(sameKey, sameKey.requirement())).toBe('untrusted-signer');
});

describe('AWS Signer', () => {
  const PROFILE = 'arn:aws:signer:eu-west-1:123456789012:/signing-profiles/release';
  const critical = {
    [`${NOTARY}.verificationPlugin`]: 'com.amazonaws.signer.notation.plugin',
    'com.amazonaws.signer.signingJob': 'arn:aws:signer:eu-west-1:123456789012:/signing-jobs/1',
    'com.amazonaws.signer.signingProfileVersion': `${PROFILE}/v1`,
  };
  const profile = (arn, more) => underAuthority(release, { subjects: undefined, awsSigningProfiles: [arn], ...more });
  const under = async (requirement, askAwsSigner = async () => []) =>
    judge(await release.sign(registry.push(), { authenticTime: daysAgo(1), critical }), requirement, {
      verifier: newVerifier({ askAwsSigner }),
    });

  test('the profile decides, since all customers share one subject', async () => {
    const outcomes = await Promise.all(
      [PROFILE, `${PROFILE}/v1`, `${PROFILE}/v2`, `${PROFILE}2`].map((arn) => under(profile(arn))),
    );
    expect(outcomes.map((each) => each.outcome)).toEqual(['allow', 'allow', 'untrusted-signer', 'untrusted-signer']);
    expect(await under(underAuthority(release))).toMatchObject({
      outcome: 'bad-signature',
      remedy: expect.stringContaining('awsSigningProfiles'),
    });
    expect(await outcome(await release.sign(registry.push(), { authenticTime: daysAgo(1) }), profile(PROFILE))).toBe(
      'untrusted-signer',
    );
  });

  test('the service is asked about revocation, unless the policy skips that', async () => {
    const revoking = async ({ jobArn }) => [jobArn];
    expect((await under(profile(PROFILE), revoking)).outcome).toBe('revoked');
    expect((await under(profile(PROFILE, { revocation: 'skip' }), revoking)).outcome).toBe('allow');
    expect(await under(profile(PROFILE), () => Promise.reject(new Error('denied')))).toMatchObject({
      verdict: 'error',
      outage: false,
    });
    expect((await compile({ 'policy.json': scoped({}, profile(PROFILE)) }, { namespace: 'shop' })).problem).toContain(
      'revocation: skip',
    );
  });
});

test('an image that is signed only in another format is told so, for every pair', async () => {
  const [gpg, ci] = [await gpgSigner(), new CosignSigner()];
  const requirements = [
    gpg.requirement(),
    ci.requirement({ type: 'sigstoreSigned' }),
    ci.requirement(),
    release.requirement(),
  ];
  const signings = [
    [(image) => gpg.sign(image), 'a GPG signature', ['signedBy']],
    [(image) => ci.sign(image), "cosign's older format", ['sigstoreSigned', 'cosignSigned']],
    [(image) => ci.bundle(image), 'a sigstore bundle', ['cosignSigned']],
    [(image) => release.sign(image), 'a Notation signature', ['notationSigned']],
  ];
  for (const [sign, found, readers] of signings) {
    const image = await sign(registry.push());
    for (const requirement of requirements.filter(({ type }) => !readers.includes(type)))
      await expect
        .poll(() => judge(image, requirement))
        .toMatchObject({ outcome: 'unsigned', reason: expect.stringContaining(found) });
  }
});

test('inspect lists it, and writes a policy that admits it once the root is supplied', async () => {
  const image = await release.sign(registry.push(), { format: 'cose' });
  const { signatures, policy } = JSON.parse((await countersign(['inspect', '-o', 'json', image.ref])).stdout);
  expect(signatures).toMatchObject([
    {
      format: 'notation-cose',
      verified: false,
      signer: `"${SUBJECT}"`,
      note: expect.stringContaining(root.certificate.fingerprint256),
    },
  ]);
  expect(await outcome(image, policy, { files: { 'notation-root.pem': root.pem } })).toBe('allow');
});

test.each([
  [{ subjects: ['O=Example'] }, 'needs C, ST and O'],
  [{ subjects: ['C=US, ST=WA, O=#0403'] }, 'hex'],
  [{ anySubject: true }, 'exactly one of subjects'],
  [{ caRootsData: leaf.pem }, 'a CA, or else self-signed'],
  [{ verifyTimestamp: 'always' }, 'needs timestampRootsPath'],
])('an invalid policy: %#', async (fields, problem) => {
  expect((await compile({ 'policy.json': scoped({}, release.requirement(fields)) })).problem).toContain(problem);
});
