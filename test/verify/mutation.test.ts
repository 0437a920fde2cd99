import { afterAll, expect, test } from 'vitest';
import { parseImage } from '../../src/image/reference.ts';
import { acceptSignature } from '../../src/verify/accept/accept.ts';
import { base64, CosignSigner, SIGNATURE } from '../support/cosign.ts';
import { gpgSigner, simpleSigning, version3Message } from '../support/gpg.ts';
import { effectivePolicy, outcomeWith, scoped } from '../support/judge.ts';
import { NotationSigner } from '../support/notation.ts';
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

async function expectOnlyOriginal(written, original, mutants) {
  const [requirement] = (await effectivePolicy({ 'policy.json': scoped({}, written), ...sigstore.files() })).scopes
    .fallback.requirements;
  const verdictOf = async (stored) =>
    (
      await acceptSignature({
        requirement,
        stored: { annotations: {}, ...stored },
        reference: parseImage(image.ref),
        digest: image.digest,
        descriptor: image.descriptor,
      })
    ).verdict;
  expect(await verdictOf(original)).toBe('allow');
  expect(mutants.length).toBeGreaterThan(100);
  for (const mutant of mutants) expect(await verdictOf({ ...original, ...mutant })).not.toBe('allow');
}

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
