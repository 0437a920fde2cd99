import { createHash, generateKeyPairSync, sign } from 'node:crypto';
import { json } from '@sigstore/core';
import { describe, expect, test } from 'vitest';
import { verifyKeyless, verifyWithKeys, verifyWithOwnCa } from '../../src/signature/sigstore/cosign.ts';
import { ANNOTATION, readEnvelope } from '../../src/signature/sigstore/envelope.ts';
import { fulcioPaths } from '../../src/signature/sigstore/fulcio.ts';
import { verifyAsPodman } from '../../src/signature/sigstore/podman.ts';
import { isSignatureBy, toPublicKey } from '../../src/signature/sigstore/public-key.ts';
import { readTrustedRoot } from '../../src/signature/sigstore/trusted-root.ts';
import { base64, IN_TOTO, newKeyPair, publicPem } from '../support/cosign.ts';
import { denialOf } from '../support/faults.ts';
import { certify } from '../support/pki.ts';
import { toJson } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const image = { digest: `sha256:${'a'.repeat(64)}`, ref: 'registry.example/app:1' };
const sigstore = await Sigstore.create();
const root = await certify({ ca: true });
const leaf = await certify({ issuer: root, names: ['ci@a.example'], usages: ['codeSigning'] });
const ca = { anchors: [root.certificate.raw], intermediates: [] };
const key = toPublicKey(leaf.keys.publicKey, 'ci.pub');
const signer = sigstore.signer({ keys: leaf.keys, certificate: leaf.certificate });
const layer = { format: 'cosign', ...(await signer.legacyLayer(image)) };
const annotated = (changes) => ({ ...layer, annotations: { ...layer.annotations, ...changes } });
const witnessing = (more, text = sigstore.files()['root.json']) => ({
  root: readTrustedRoot(text),
  requireTlog: true,
  requireTimestamp: false,
  ...more,
});

describe('reading a layer', () => {
  test('a damaged chain annotation is ignored', () => {
    expect(readEnvelope(annotated({ [ANNOTATION.chain]: root.pem })).offeredChain).toEqual([root.certificate.raw]);
    expect(readEnvelope(annotated({ [ANNOTATION.chain]: 'text' })).offeredChain).toEqual([]);
  });

  test.each([
    ['no signature', { [ANNOTATION.signature]: '' }, 'carries no signature'],
    ['a huge annotation', { [ANNOTATION.chain]: ' '.repeat(2 ** 18 + 1) }, 'is longer than 262144 characters'],
    ['a certificate that is not PEM', { [ANNOTATION.certificate]: 'text' }, 'is not PEM'],
    ['a key as its certificate', { [ANNOTATION.certificate]: publicPem(leaf.keys) }, 'holds a key'],
  ])('is refused with %s', async (_, changes, reason) => {
    expect(await denialOf(() => readEnvelope(annotated(changes)))).toMatch(new RegExp(`^bad-signature: .*${reason}`));
  });

  test('a DSSE envelope with no payload and an empty signature verifies under no key', async () => {
    const bytes = toJson({ payloadType: IN_TOTO, signatures: [{}] });
    const envelope = readEnvelope({ format: 'dsse', bytes, annotations: {} });
    expect(await denialOf(() => verifyWithKeys(envelope, [key]))).toContain('none of the trusted keys made it');
  });
});

describe("cosign's rules", () => {
  const envelope = readEnvelope(layer);
  const [entry] = envelope.logEntries;

  test('a log entry may name a trusted key by its certificate', () => {
    expect(verifyWithKeys(envelope, [key], witnessing()).witnessedAt).toBe(entry.integratedTime * 1000);
  });

  test.each([
    ['a certificate for another key', { certificate: root.certificate.raw }, 'does not verify'],
    ['no promise and no proof', { logEntries: [{ ...entry, inclusionPromise: undefined }] }, 'neither a promise nor'],
    [
      'an empty log annotation',
      readEnvelope(annotated({ [ANNOTATION.logEntry]: '{"Payload":{}}' })),
      'its log is not in the trusted root',
    ],
  ])('a required log entry fails with %s', async (_, changes, reason) => {
    const denial = await denialOf(() => verifyWithKeys({ ...envelope, ...changes }, [key], witnessing()));
    expect(denial).toMatch(new RegExp(`^bad-signature: .*${reason}`));
  });

  test('a key hint turns an unknown signer into a bad signature', async () => {
    const damaged = { ...envelope, certificate: undefined, signedBytes: Buffer.from('other') };
    const keyHint = createHash('sha256').update(key.spki).digest('base64');
    expect(await denialOf(() => verifyWithKeys(damaged, [key]))).toMatch(/^untrusted-signer/);
    expect(await denialOf(() => verifyWithKeys({ ...damaged, keyHint }, [key]))).toBe(
      'bad-signature: the signature does not verify under key ci.pub',
    );
  });

  test('under an own CA, a signature with no verified time expires with its chain', () => {
    const optional = witnessing({ requireTlog: false });
    const { validToDate } = root.certificate;
    expect(verifyWithOwnCa(envelope, ca, optional).expiresAt).toBe(Infinity);
    expect(verifyWithOwnCa({ ...envelope, logEntries: [] }, ca, optional).expiresAt).toBe(validToDate.getTime());
  });

  test('a damaged intermediate is thrown as it is, and not taken for the fault of one instance', () => {
    const damaged = { ...envelope, offeredChain: [Buffer.from('damaged')] };
    expect(() => verifyWithOwnCa(damaged, ca, witnessing())).toThrow(
      expect.objectContaining({ code: expect.stringMatching(/^ERR_OSSL/) }),
    );
  });

  test('of several instances, the one that got furthest gives the denial, in either order', async () => {
    const unlogged = await (await sigstore.keyless()).legacyLayer(image, { log: false });
    const roots = [sigstore, await Sigstore.create()].map((each) => each.files()['root.json']);
    for (const lines of [roots, roots.toReversed()]) {
      const verify = () =>
        verifyKeyless(readEnvelope({ format: 'cosign', ...unlogged }), witnessing({}, lines.join('\n')));
      expect(await denialOf(verify)).toContain('it has no transparency log entry');
    }
  });

  test('a keyless certificate must not be a CA', async () => {
    const instance = { certificateAuthorities: [{ ...ca, validFor: { start: new Date(0), end: new Date(8e15) } }] };
    const asCa = await certify({
      issuer: root,
      names: ['ci@a.example'],
      usages: ['codeSigning'],
      ca: true,
      keyUsage: 1,
    });
    expect(fulcioPaths(leaf.certificate.raw, instance, [])).toHaveLength(1);
    expect(await denialOf(() => fulcioPaths(asCa.certificate.raw, instance, []))).toMatch(/^untrusted-signer: .* CA$/);
  });

  test('an Ed25519 signature of the wrong length is false, and no error', () => {
    const { publicKey, privateKey } = generateKeyPairSync('ed25519');
    const signature = sign(null, layer.bytes, privateKey);
    expect(isSignatureBy(publicKey, layer.bytes, signature, 'cosign')).toBe(true);
    expect(isSignatureBy(publicKey, layer.bytes, signature.subarray(1), 'cosign')).toBe(false);
  });

  test('a bug during verification is thrown, and is not a bad signature', () => {
    expect(() => isSignatureBy(leaf.keys.publicKey, undefined, Buffer.of(1), 'cosign')).toThrow(TypeError);
  });
});

describe("podman's rules", () => {
  const trust = { kind: 'fulcio', ...ca, rekorKeys: [toPublicKey(sigstore.keys.tlog.publicKey, 'rekor.pub')] };
  const bundle = JSON.parse(layer.annotations[ANNOTATION.logEntry]);
  const withBundle = (changes) => ({ [ANNOTATION.logEntry]: JSON.stringify({ ...bundle, ...changes }) });

  /** The Rekor annotation with some fields of the entry replaced, and signed again. */
  function withEntry(changes, { privateKey } = sigstore.keys.tlog) {
    const Payload = { ...bundle.Payload, ...changes };
    const signature = sign('sha256', Buffer.from(json.canonicalize(Payload)), privateKey);
    return withBundle({ Payload, SignedEntryTimestamp: base64(signature) });
  }

  test('a logged signature verifies, at the time of its entry', () => {
    expect(verifyAsPodman(annotated(withEntry({})), trust).witnessedAt).toBe(bundle.Payload.integratedTime * 1000);
  });

  test.each([
    ['no certificate', { [ANNOTATION.certificate]: undefined }, /^untrusted-signer: .*made with a bare key/],
    ['two certificates', { [ANNOTATION.certificate]: leaf.pem + root.pem }, /^bad-signature: .*more than one/],
    ['no entry', { [ANNOTATION.logEntry]: undefined }, /^bad-signature: .*the signature has none/],
    ['an unknown field', withEntry({ more: 1 }), /^bad-signature: the Rekor entry is malformed/],
    ['a time that is text', withEntry({ integratedTime: '1' }), /^bad-signature: the Rekor entry is malformed/],
    ['an entry signature that is no text', withBundle({ SignedEntryTimestamp: 1 }), /^bad-signature: no trusted Rekor/],
    ['another log', withEntry({}, newKeyPair()), /^bad-signature: no trusted Rekor/],
    ['a body that is no text', withEntry({ body: 1 }), /^bad-signature: .*records another signature/],
    ['a time before the certificate', withEntry({ integratedTime: 1 }), /^expired/],
  ])('refused with %s', async (_, changes, expected) => {
    expect(await denialOf(() => verifyAsPodman(annotated(changes), trust))).toMatch(expected);
  });
});
