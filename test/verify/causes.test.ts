// A refusal names the fact that decided it, and its remedy follows from that fact.
import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { afterAll, afterEach, describe, expect, test } from 'vitest';
import { nameOf } from '../../src/signature/x509/chain.ts';
import { CosignSigner, statement, VULN } from '../support/cosign.ts';
import { daysAgo, gpgSigner, literalPacket, packet, simpleSigning } from '../support/gpg.ts';
import { compile, judgeWith, newVerifier, scoped } from '../support/judge.ts';
import { NotationSigner, SUBJECT } from '../support/notation.ts';
import { certify } from '../support/pki.ts';
import { Registry, toJson } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => void (registry.intercept = undefined));
const [judge, ci] = [judgeWith(registry), new CosignSigner()];
const saying = (outcome, reason, remedy) => ({
  outcome,
  reason: expect.stringMatching(reason),
  remedy: expect.stringMatching(remedy),
});
const errors = (code, message) => JSON.stringify({ errors: [{ code, message }] });

describe('the registry', () => {
  test.each([
    [
      404,
      errors('NAME_UNKNOWN', 'not in this account'),
      saying('image-not-found', /no repository \S+: "not in this account"$/, /repository's name/),
    ],
    [
      404,
      errors('MANIFEST_UNKNOWN', 'the tag has expired'),
      saying('image-not-found', /no tag 1.0: "the tag has expired"$/, /was pushed$/),
    ],
    [404, errors('MANIFEST_UNKNOWN', 'manifest unknown'), saying('image-not-found', /no tag 1.0$/, /was pushed$/)],
    [412, errors('POLICY', 'only scanned images'), saying('unreachable', /only scanned images/, /is up, and refuses/)],
    [
      403,
      errors('DENIED', "client with IP '192.0.2.1' is not allowed access"),
      saying('unauthorized', /192.0.2.1/, /firewall$/),
    ],
    [503, '', saying('unreachable', /answered 503/, /is failing/)],
    [200, '<html>Back soon</html>', saying('unreachable', /a web page/, /load balancer/)],
    [403, '<html>Blocked</html>', saying('unauthorized', /refused access/, /firewall/)],
  ])('answers %d %s', async (status, body, expected) => {
    registry.intercept = (_, response) => response.writeHead(status).end(body);
    expect(await judge(registry.push(), ci.requirement())).toMatchObject(expected);
  });

  test('answers 403 for a signature tag that it lacks, which is not a 403 for the image', async () => {
    const image = registry.push();
    registry.intercept = ({ url }, response) => url.includes('/manifests/sha256-') && response.writeHead(403).end();
    expect(await judge(image, ci.requirement())).toMatchObject(
      saying('unauthorized', /signature tag/, /may be unsigned/),
    );
    registry.intercept = (_, response) => response.writeHead(403).end();
    expect(await judge(image.byDigest, ci.requirement())).toMatchObject(
      saying('unauthorized', /^\S+ refused access/, /^Supply/),
    );
  });
});

describe('a timeout says that it waited for', () => {
  const never = () => new Promise(() => {});
  const timeOut = (options) => judge(registry.push(), ci.requirement(), { timeoutMs: 1500, ...options });

  test('a request', async () => {
    registry.intercept = ({ url }) => url.includes('/referrers/');
    expect(await timeOut()).toMatchObject(saying('timeout', /waiting for http:\S+\/referrers\/sha256:/, /Try again/));
  });

  test('the end of a rate limit', async () => {
    registry.intercept = (_, response) => response.writeHead(429, { 'retry-after': '2' }).end();
    expect(await timeOut()).toMatchObject(saying('timeout', /which is limiting requests/, /mirror/));
  });

  test('a cloud login', async () => {
    const keychain = { id: 'cloud', lookup: () => [never] };
    expect(await timeOut({ keychain })).toMatchObject(saying('timeout', /waiting for a login/, /identity service/));
  });

  test('a credential helper', async () => {
    expect(await timeOut({ keychain: { id: 'local', lookup: never } })).toMatchObject(
      saying('timeout', /helper/, /that program/),
    );
  });

  test('the pull secrets', async () => {
    expect(await timeOut({ keychain: never() })).toMatchObject(saying('timeout', /pull secrets/, /API server/));
  });

  test('a worker', async () => {
    const verifier = newVerifier({ executor: { acceptSignature: never } });
    const verdict = await judge(await ci.sign(registry.push()), ci.requirement(), { verifier, timeoutMs: 1500 });
    expect(verdict).toMatchObject(saying('timeout', /own queue/, /more CPU/));
  });
});

test.each([
  [{}, { notAfter: daysAgo(3) }, /the CA's certificate "CN=Desk" expired at/, /Renew that CA's/],
  [{ notAfter: daysAgo(3) }, { notAfter: daysAgo(3) }, /the CA's certificate "CN=Desk" expired at/, /Renew that CA's/],
  [{ notAfter: daysAgo(3) }, {}, /the signing certificate ".*CN=release" expired at/, /current certificate/],
  [{ notBefore: daysAgo(-3) }, {}, /the signing certificate .* begins only at/, /clocks/],
])('the certificate that is not valid is named: %#', async (ofLeaf, ofIssuer, reason, remedy) => {
  const root = await certify({ ca: true });
  const issuer = await certify({ ca: true, issuer: root, subject: 'CN=Desk', ...ofIssuer });
  const signer = new NotationSigner(await certify({ issuer, subject: SUBJECT, ...ofLeaf }), issuer, root);
  expect(await judge(await signer.sign(registry.push()), signer.requirement())).toMatchObject(
    saying('expired', reason, remedy),
  );
});

test('a certificate with no subject is named by its alternative name', async () => {
  const { certificate } = await certify({ subject: '', names: ['ci@example.com'] });
  expect(nameOf(certificate)).toBe('"email:ci@example.com"');
});

test('a keyless signature with the other kind of witness, or from another Sigstore, points to the field for it', async () => {
  const [sigstore, other] = [await Sigstore.create(), await Sigstore.create()];
  const signer = await sigstore.keyless();
  const under = async (signing, fields, files = sigstore.files()) =>
    (await judge(await signer.bundle(registry.push(), signing), signer.requirement(fields), { files })).remedy;
  expect(await under({ log: false, stamp: true })).toContain('requireTlog: false');
  expect(await under({}, { requireTimestamp: true })).toContain('take requireTimestamp out');
  expect(await under({}, {}, other.files())).toContain('trustedRootPath');
});

describe('a condition', () => {
  const attested = (predicateType, expression) =>
    ci.requirement({ type: 'attested', predicateType, conditions: [{ expression }] });

  test('fails on an SBOM whose wrapper holds null', async () => {
    const image = await ci.attest(registry.push(), {
      predicateType: 'https://cyclonedx.org/bom',
      predicate: { Data: null },
    });
    expect((await judge(image, attested('cyclonedx', '!has(predicate.components)'))).outcome).toBe('condition-failed');
  });

  test("on cosign's custom type is told where the text is, and the advice works", async () => {
    const predicate = { Data: '{"approved": true}', Timestamp: '2030-01-01T00:00:00Z' };
    const image = await ci.attest(registry.push(), {
      predicateType: 'https://cosign.sigstore.dev/attestation/v1',
      predicate,
    });
    expect((await judge(image, attested('custom', 'predicate.approved'))).remedy).toContain(
      'bytes(predicate.Data).json()',
    );
    expect((await judge(image, attested('custom', 'bytes(predicate.Data).json().approved'))).outcome).toBe('allow');
  });

  test.each([{ scanner: { result: null } }, { scanner: null }, null])(
    'that guards each field refuses the blank scan %j',
    async (predicate) => {
      const image = registry.push();
      await ci.attest(image, { document: { ...statement(image, { predicateType: VULN }), predicate } });
      expect(await judge(image, attested('vuln', '!predicate.?scanner.result.Results.hasValue()'))).toMatchObject({
        outcome: 'condition-failed',
        reason: expect.stringContaining('from null'),
      });
    },
  );
});

describe('a post-quantum', () => {
  const ML_DSA_65 = 30;
  const keyPacket = packet(6, Buffer.concat([Buffer.of(6, 0, 0, 0, 1, ML_DSA_65, 0, 0, 0, 64), randomBytes(64)]));
  const problemOf = async (requirement) => (await compile({ 'policy.json': scoped({}, requirement) })).problem;
  const keyring = (...packets) => ({
    type: 'signedBy',
    keyType: 'GPGKeys',
    keyData: Buffer.concat(packets).toString('base64'),
  });

  test('key is named as such', async () => {
    expect(await problemOf(keyring(keyPacket))).toContain('the post-quantum algorithm ML-DSA-65+Ed25519');
    const withoutSelfSignature = packet(6, (await gpgSigner()).privateKey.toPublic().keyPacket.write());
    expect(await problemOf(keyring(withoutSelfSignature))).toContain('no GPG key with a valid self-signature');
    const damaged = packet(6, Buffer.of(4, 0, 0, 0, 1, 1, 255));
    expect(await problemOf(keyring(damaged))).not.toContain('algorithm');
    const keyData = generateKeyPairSync('ml-dsa-65').publicKey.export({ type: 'spki', format: 'pem' });
    expect(await problemOf({ type: 'cosignSigned', keyData })).toContain('the post-quantum ml-dsa-65');
  });

  test.each([
    [ML_DSA_65, /post-quantum algorithm ML-DSA-65/],
    [99, /algorithm number 99/],
  ])('signature is not called damaged (%d), and spoils no other', async (algorithm, reason) => {
    const [image, gpg] = [registry.push(), await gpgSigner()];
    const hashed = Buffer.of(0, 0, 0, 6, 5, 2, 0, 0, 0, 1);
    const body = Buffer.concat([
      Buffer.of(6, 0, algorithm, 10),
      hashed,
      Buffer.alloc(6),
      Buffer.of(32),
      randomBytes(96),
    ]);
    registry.addLookaside(image, Buffer.concat([packet(2, body), literalPacket(toJson(simpleSigning(image)))]));
    expect(await judge(image, gpg.requirement())).toMatchObject(saying('bad-signature', reason, /RSA, ECDSA or EdDSA/));
    expect((await judge(await gpg.sign(image), gpg.requirement())).outcome).toBe('allow');
  });
});
