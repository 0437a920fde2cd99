// The real notation signs, and Countersign must agree with its verdicts. OpenSSL answers for revocation.
import { readFileSync, rmSync } from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, test } from 'vitest';
import { scoped } from '../support/judge.ts';
import { NOTARY, NotationSigner, SUBJECT } from '../support/notation.ts';
import { certify } from '../support/pki.ts';
import { countersign, must, scratch, scratchFile, writeFiles } from '../support/process.ts';
import { listen, Registry, toJson } from '../support/registry.ts';
import { crlAt, ocspAt } from '../support/revocation.ts';
import { startTimestampAuthority } from './support/live-sigstore.ts';
import { notationWith } from './support/real-notation.ts';
import { RealRegistry } from './support/real-registry.ts';

const [tagged, withApi, inMemory] = [
  // notation speaks only plain HTTP to `localhost`.
  await RealRegistry.distribution({ name: '127.0.0.1' }),
  await RealRegistry.withReferrers(),
  await Registry.start(),
];
const tsa = await startTimestampAuthority();
const root = await certify({ ca: true });
const ca = scratch({
  'ca.pem': root.pem,
  'ca.key': root.keys.privateKey.export({ type: 'pkcs8', format: 'pem' }),
  'ca.cnf':
    '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=1\ncertificate=ca.pem\nprivate_key=ca.key\n',
  number: '01\n',
});
const responder = await listen(async ({ url }, response) => {
  const request = scratchFile('request', Buffer.from(decodeURIComponent(url.slice('/ocsp/'.length)), 'base64'));
  const answer = scratchFile('answer', '');
  const ocsp = [
    'ocsp',
    '-index',
    'index',
    '-CA',
    'ca.pem',
    '-rsigner',
    'ca.pem',
    '-rkey',
    'ca.key',
    '-ndays',
    '1',
    '-reqin',
    request,
    '-respout',
    answer,
  ];
  const list = ['-c', 'openssl ca -config ca.cnf -gencrl | openssl crl -outform der -out "$0"', answer];
  await (url === '/crl' ? must('sh', list, { cwd: ca }) : must('openssl', ocsp, { cwd: ca })).catch(() => {});
  response.end(readFileSync(answer));
});
afterAll(() => Promise.all([tagged.stop(), withApi.stop(), inMemory.close(), tsa.stop(), responder.close()]));

const leafWith = (more) => certify({ issuer: root, subject: SUBJECT, usages: ['codeSigning'], ...more });
const notation = notationWith(await leafWith(), root);

/** notation's verdict and Countersign's. */
async function both(image, fields) {
  const { registry } = image;
  const requirement = { type: 'notationSigned', caRootsData: root.pem, subjects: [SUBJECT], ...fields };
  const policy = scratch({
    ...registry.policyFiles,
    'policy.json': scoped({ [registry.host]: requirement }),
    'responder.yaml': `docker: {"${responder.host}": {}}`,
  });
  const { stdout } = await countersign(['verify', '--policy', policy, '-o', 'json', image.ref], { env: registry.env });
  const [{ code, verdict }] = JSON.parse(stdout).images;
  return [await notation.accepts(image, requirement), code ?? verdict];
}

describe.each(['jws', 'cose'])('%s', (format) => {
  const sign = async (registry, ...args) => notation.sign(await registry.push(), '--signature-format', format, ...args);

  test('good, and under another root, subject or annotation', async () => {
    const image = await sign(tagged, '-m', 'stage=prod');
    expect(await both(image, { annotations: { stage: 'prod' } })).toEqual([true, 'allow']);
    expect(await both(image, { annotations: { stage: 'test' } })).toEqual([false, 'condition-failed']);
    expect(await both(image, { subjects: ['C=US, ST=WA, O=Other'] })).toEqual([false, 'untrusted-signer']);
    expect(await both(image, { caRootsData: (await certify({ ca: true })).pem })).toEqual([false, 'untrusted-signer']);
    expect(await both(await sign(withApi, '--force-referrers-tag=false'))).toEqual([true, 'allow']);
    expect(await both(await tagged.push())).toEqual([false, 'unsigned']);
  });

  test('an expiry', async () => {
    const [lasting, brief] = [await sign(tagged, '--expiry', '1h'), await sign(tagged, '--expiry', '1s')];
    await sleep(1500);
    expect(await both(lasting)).toEqual([true, 'allow']);
    expect(await both(brief)).toEqual([false, 'expired']);
  });

  test('a timestamp keeps a signature good after its certificate has expired', async () => {
    const timestampRootsData = tsa.answer.match(/-----BEGIN[^]+?END CERTIFICATE-----\n/g).at(-1);
    const notAfter = new Date(Date.now() + 12_000);
    const [image, brief] = [await tagged.push(), notationWith(await leafWith({ notAfter }), root)];
    await brief.sign(
      image,
      '--signature-format',
      format,
      '--timestamp-url',
      tsa.stampUrl,
      '--timestamp-root-cert',
      scratchFile('tsa.pem', timestampRootsData),
    );
    const plain = await sign(tagged);
    expect(await both(plain, { timestampRootsData })).toEqual([false, 'expired']);
    expect(await both(plain, { timestampRootsData, verifyTimestamp: 'afterCertExpiry' })).toEqual([true, 'allow']);
    await sleep(notAfter - Date.now() + 1500);
    expect(await both(image, { timestampRootsData })).toEqual([true, 'allow']);
    expect(await both(image)).toEqual([false, 'expired']);
  });

  test('signatures that notation itself would not write', async () => {
    const forger = new NotationSigner(await leafWith(), root);
    const written = async (options, edit = (bytes) => bytes, by = forger) => {
      const image = inMemory.push();
      const { bytes, mediaType } = await by.layer(image, { format, ...options });
      const layers = [inMemory.putBlob(image.path, edit(bytes), mediaType)];
      const artifactType = 'application/vnd.cncf.notary.signature';
      const config = inMemory.putBlob(image.path, toJson({}), artifactType);
      const { descriptor } = inMemory.putManifest(image.path, null, {
        schemaVersion: 2,
        mediaType: image.descriptor.mediaType,
        config,
        layers,
        subject: image.descriptor,
      });
      inMemory.referrers.set(`/v2/${image.path}/referrers/${image.digest}`, [{ ...descriptor, artifactType }]);
      return both({ ...image, registry: Object.assign(inMemory, { home: scratch() }) });
    };
    expect(await written({})).toEqual([true, 'allow']);
    expect(await written({ target: { digest: `sha256:${'0'.repeat(64)}` } })).toEqual([false, 'digest-mismatch']);
    expect(await written({ target: { size: 1 } })).toEqual([false, 'digest-mismatch']);
    expect(await written({ algorithm: 'ES384' })).toEqual([false, 'bad-signature']);
    expect(await written({ authenticTime: new Date() })).toEqual([false, 'untrusted-signer']);
    expect(await written({ critical: { [`${NOTARY}.verificationPlugin`]: 'absent' } })).toEqual([
      false,
      'bad-signature',
    ]);
    expect(
      await written({}, (bytes) => bytes.fill(bytes.at(-9) === 65 ? 66 : 65, bytes.length - 9, bytes.length - 8)),
    ).toEqual([false, 'bad-signature']);
    expect(await written({}, undefined, new NotationSigner(await leafWith({ usages: ['serverAuth'] }), root))).toEqual([
      false,
      'bad-signature',
    ]);
    // A documented difference: the specification refuses this, and notation does not.
    expect((await written({ critical: { 'com.example.rule': 'x' } }))[1]).toBe('bad-signature');
  });
});

test.each([
  ['OCSP', ocspAt(`${responder.url}/ocsp`)],
  ['a list', crlAt(`${responder.url}/crl`)],
])('revocation by %s', async (_, address) => {
  const leaf = await leafWith({ extensions: [address] });
  const image = await notationWith(leaf, root).sign(await tagged.push());
  const record = (standing, since) =>
    writeFiles(ca, {
      index: `${standing}\t490101000000Z\t${since}\t${leaf.certificate.serialNumber}\tunknown\t/CN=leaf\n`,
    });
  record('V', '');
  expect(await both(image)).toEqual([true, 'allow']);
  record('R', '250101000000Z');
  expect(await both(image)).toEqual([false, 'revoked']);
  // With no database, OpenSSL gives no answer.
  rmSync(path.join(ca, 'index'));
  expect(await both(image)).toEqual([false, 'unreachable']);
});

test.each([2048, 4096])('an RSA key of %s bits', async (modulusLength) => {
  const algorithm = {
    name: 'RSASSA-PKCS1-v1_5',
    modulusLength,
    publicExponent: Uint8Array.of(1, 0, 1),
    hash: 'SHA-256',
  };
  expect(await both(await notationWith(await leafWith({ algorithm }), root).sign(await tagged.push()))).toEqual([
    true,
    'allow',
  ]);
});
