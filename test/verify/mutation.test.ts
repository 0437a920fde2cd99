import { afterAll, describe, expect, test } from 'vitest';
import { parseImage } from '../../src/image/reference.ts';
import { acceptSignature } from '../../src/verify/accept/accept.ts';
import { base64, CosignSigner, SIGNATURE } from '../support/cosign.ts';
import { gpgSigner, simpleSigning, version3Message } from '../support/gpg.ts';
import { effectivePolicy, outcomeWith, scoped } from '../support/judge.ts';
import { NotationSigner, timestampAuthority } from '../support/notation.ts';
import { certify } from '../support/pki.ts';
import { Registry, toJson } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const image = registry.push();
const sigstore = await Sigstore.create();

/** Each byte of bytes[from, to) changed in turn, in its lowest and its highest bit. */
function* mutations(bytes, from = 0, to = bytes.length, masks = [0x01, 0x80]) {
  for (let index = from; index < to; index++) {
    for (const mask of masks) yield Buffer.from(bytes).fill(bytes[index] ^ mask, index, index + 1);
  }
}

/** The verdicts on the mutants. Damage is the signature's fault, so none may be an error, which a receipt would stand in for. */
async function judgeMutants(written, original, mutants) {
  const [requirement] = (await effectivePolicy({ 'policy.json': scoped({}, written), ...sigstore.files() })).scopes
    .fallback.requirements;
  const accept = (stored) =>
    acceptSignature({
      requirement,
      stored: { annotations: {}, ...stored },
      reference: parseImage(image.ref),
      digest: image.digest,
      descriptor: image.descriptor,
    });
  expect((await accept(original)).verdict).toBe('allow');
  expect(mutants.length).toBeGreaterThan(100);
  const results = [];
  for (const mutant of mutants) results.push(await accept({ ...original, ...mutant }));
  const errors = results.filter(({ verdict }) => verdict === 'error');
  expect([...new Set(errors.map(({ reason }) => reason))]).toEqual([]);
  return results.map(({ verdict }) => verdict);
}

async function expectOnlyOriginal(written, original, mutants) {
  expect(await judgeMutants(written, original, mutants)).not.toContain('allow');
}

const ODD_VALUES = [undefined, null, true, -1, 1e300, '', 'x', [], [{}], { toString: 1, valueOf: 1 }];
const isDer = (bytes) => bytes.length > 200 && bytes[0] === 0x30 && bytes[1] === 0x82;

/** Each value in a JSON document replaced in turn by one of another type, and each byte changed in the DER that it holds. */
function* deformations(value) {
  yield* ODD_VALUES;
  if (typeof value === 'string') yield* deformedTexts(value);
  if (typeof value !== 'object' || value === null) return;
  for (const [key, inner] of Object.entries(value)) {
    for (const each of deformations(inner))
      yield Array.isArray(value) ? value.with(Number(key), each) : { ...value, [key]: each };
  }
}

/** A text may hold more: JSON, a PEM certificate, or JSON or DER in base64. */
function* deformedTexts(text) {
  const [, begin = '', body, end = ''] = /^(-----BEGIN CERTIFICATE-----\n)?([^]*?)(\n-----END.*\n)?$/.exec(text);
  const decoded = Buffer.from(body, 'base64');
  const asJson = (document) => Array.from(deformations(JSON.parse(document)), (each) => JSON.stringify(each) ?? '');
  if (text.startsWith('{')) yield* asJson(text);
  else if (body.startsWith('eyJ'))
    yield* asJson(decoded).map((each) => Buffer.from(each).toString(/[=+/]/.test(body) ? 'base64' : 'base64url'));
  else if (isDer(decoded))
    for (const each of mutations(decoded, 0, undefined, [0x21])) yield begin + base64(each) + end;
}

const deformedFiles = (bytes) =>
  Array.from(deformations(JSON.parse(bytes)), (each) => ({ bytes: toJson(each ?? null) }));

test.each([
  ['Ed25519', {}, false, 30],
  ['RSA', { type: 'rsa', rsaBits: 2048 }, false, 255],
  ['RSA version 3', { type: 'rsa', rsaBits: 2048 }, true, 255],
])(
  'no changed byte of a GPG payload or signature value is admitted: %s',
  async (_, options, isVersion3, valueLength) => {
    const signer = await gpgSigner(options);
    const payload = toJson(simpleSigning(image));
    const bytes = isVersion3
      ? version3Message(signer.privateKey.keyPacket, `${payload}`)
      : await signer.message(`${payload}`);
    const start = bytes.indexOf(payload);
    const changed = [
      ...mutations(bytes, start, start + payload.length),
      ...mutations(bytes, bytes.length - valueLength),
    ];
    await expectOnlyOriginal(
      signer.requirement(),
      { format: 'openpgp', bytes },
      changed.map((each) => ({ bytes: each })),
    );
  },
);

test('no damage anywhere in a GPG message makes it speak for another image', async () => {
  const signer = await gpgSigner();
  const other = await signer.message(simpleSigning({ ...image, digest: registry.push().digest }));
  const damaged = [...mutations(other), ...Array.from(other, (_, length) => other.subarray(0, length))];
  await expectOnlyOriginal(
    signer.requirement(),
    { format: 'openpgp', bytes: await signer.message(simpleSigning(image)) },
    damaged.map((bytes) => ({ bytes })),
  );
});

test.each([
  ['sigstoreSigned', new CosignSigner(), 'sigstoreSigned'],
  ['cosignSigned', new CosignSigner(), 'cosignSigned'],
  ['keyless', await sigstore.keyless(), 'cosignSigned'],
])('nor of a .sig layer: %s', async (_, signer, type) => {
  const { bytes, annotations } = await signer.legacyLayer(image);
  const mutants = [
    ...mutations(bytes).map((each) => ({ bytes: each })),
    ...mutations(Buffer.from(annotations[SIGNATURE], 'base64')).map((each) => ({
      annotations: { ...annotations, [SIGNATURE]: base64(each) },
    })),
  ];
  await expectOnlyOriginal(signer.requirement({ type }), { format: 'cosign', bytes, annotations }, mutants);
});

test.each([
  ['key', new CosignSigner()],
  ['keyless', await sigstore.keyless()],
])('nor of a bundle: %s', async (_, signer) => {
  const bundle = await signer.makeBundle(image);
  const { payload, signatures } = bundle.dsseEnvelope;
  const edited = (fields) => ({ bytes: toJson({ ...bundle, dsseEnvelope: { ...bundle.dsseEnvelope, ...fields } }) });
  const mutants = [
    ...mutations(Buffer.from(payload, 'base64')).map((each) => edited({ payload: base64(each) })),
    ...mutations(Buffer.from(signatures[0].sig, 'base64')).map((each) =>
      edited({ signatures: [{ sig: base64(each) }] }),
    ),
  ];
  await expectOnlyOriginal(signer.requirement(), { format: 'bundle', ...edited({}) }, mutants);
});

test.each(['jws', 'cose'])('nor of a Notation envelope, outside its certificates: %s', async (format) => {
  const signer = await NotationSigner.create();
  const { bytes } = await signer.layer(image, { format });
  const [first, last] = signer.chain.map(({ certificate }) =>
    format === 'jws' ? base64(certificate.raw) : certificate.raw,
  );
  const changed = [
    ...mutations(bytes, 0, bytes.indexOf(first)),
    ...mutations(bytes, bytes.indexOf(last) + last.length),
  ];
  await expectOnlyOriginal(
    signer.requirement(),
    { format: `notation-${format}`, bytes },
    changed.map((each) => ({ bytes: each })),
  );
});

describe('damage to what comes with a signature is never taken for a fault of our own', async () => {
  const keyless = await sigstore.keyless();
  const witnessed = keyless.requirement({ requireTimestamp: true });
  const root = await certify({ ca: true });
  const pki = { caRootsData: root.pem, subjectEmail: 'ci@example.com' };
  const intermediate = await certify({ issuer: root, ca: true });
  const leaf = await certify({ issuer: intermediate, names: [pki.subjectEmail], usages: ['codeSigning'] });
  const certified = sigstore.signer({ ...leaf, chain: [intermediate.pem, root.pem] });

  test.each([
    ['keyless', keyless, witnessed, { stamp: true }],
    ['an own CA', certified, { type: 'cosignSigned', pki }, { log: false }],
    ['an own CA, as podman reads it', certified, { type: 'sigstoreSigned', pki }, { log: false }],
  ])('in a .sig layer: %s', async (_, signer, requirement, options) => {
    const { bytes, annotations } = await signer.legacyLayer(image, options);
    const mutants = Object.entries(annotations).flatMap(([name, text]) =>
      Array.from(deformedTexts(text ?? ''), (each) => ({ annotations: { ...annotations, [name]: each } })),
    );
    expect(await judgeMutants(requirement, { format: 'cosign', bytes, annotations }, mutants)).toContain('deny');
  });

  test('in a bundle', async () => {
    const bytes = toJson(await keyless.makeBundle(image, { stamp: true }));
    expect(await judgeMutants(witnessed, { format: 'bundle', bytes }, deformedFiles(bytes))).toContain('deny');
  });

  test('in a Notation envelope', async () => {
    const [signer, authority] = [await NotationSigner.create(), await timestampAuthority(new Date())];
    const { bytes } = await signer.layer(image, { stamp: authority.stamp });
    const requirement = signer.requirement({ timestampRootsData: authority.pem });
    expect(await judgeMutants(requirement, { format: 'notation-jws', bytes }, deformedFiles(bytes))).toContain('deny');
  });
});

test('nor of a manifest, whether the registry hides its digest or lies about it', async () => {
  const signer = new CosignSigner();
  const outcome = outcomeWith(registry);
  const signed = await signer.sign(registry.push());
  const [byTag, byDigest] = ['1.0', signed.digest].map((name) => `/v2/${signed.path}/manifests/${name}`);
  const original = registry.routes.get(byTag);
  const serve = async (bytes) => {
    registry.routes.set(byTag, { bytes }).set(byDigest, { ...original, bytes });
    return [await outcome(signed.ref, signer.requirement()), await outcome(signed.byDigest, { type: 'nonRootUser' })];
  };
  expect(await serve(original.bytes)).toEqual(['allow', 'allow']);
  for (const bytes of mutations(original.bytes, 0, undefined, [0x01]))
    expect(await serve(bytes)).not.toContain('allow');
});
