import { generateKeyPairSync, sign } from 'node:crypto';
import { simpleSigning } from './gpg.ts';
import { toJson } from './registry.ts';

export const SIGN_PREDICATE = 'https://sigstore.dev/cosign/sign/v1';
export const VULN = 'https://cosign.sigstore.dev/attestation/vuln/v1';
export const BUNDLE = 'application/vnd.dev.sigstore.bundle.v0.3+json';
export const SIMPLE_SIGNING = 'application/vnd.dev.cosign.simplesigning.v1+json';
export const IN_TOTO = 'application/vnd.in-toto+json';
export const SIGNATURE = 'dev.cosignproject.cosign/signature';

export const base64 = (bytes) => Buffer.from(bytes).toString('base64');
export const newKeyPair = (namedCurve = 'P-256') => generateKeyPairSync('ec', { namedCurve });
export const publicPem = ({ publicKey }) => publicKey.export({ type: 'spki', format: 'pem' });
export const preAuthEncoding = (payload, type = IN_TOTO) =>
  Buffer.concat([Buffer.from(`DSSEv1 ${Buffer.byteLength(type)} ${type} ${payload.length} `), payload]);

export function statement({ digest }, { predicateType = SIGN_PREDICATE, predicate = {}, annotations } = {}) {
  return {
    _type: 'https://in-toto.io/Statement/v1',
    subject: [{ digest: { sha256: digest.slice(7) }, annotations }],
    predicateType,
    predicate,
  };
}

/**
 * Writes signatures in each of cosign's formats. `witness` adds a certificate, a log entry and timestamps; see
 * sigstore.ts. Each method takes `edit`, which may damage what is about to be stored.
 */
export class CosignSigner {
  constructor({ keys = newKeyPair(), hash = 'sha256', signBytes, witness } = {}) {
    this.keys = keys;
    this.pem = publicPem(keys);
    this.signBytes = signBytes ?? ((bytes) => sign(hash, bytes, keys.privateKey));
    this.witness = witness;
  }

  requirement(more = {}) {
    return { type: 'cosignSigned', ...(this.witness?.signerFields ?? { keyData: btoa(this.pem) }), ...more };
  }

  async legacyLayer(
    image,
    {
      annotations = null,
      payload = simpleSigning(image, 'cosign container image signature', annotations),
      ...options
    } = {},
  ) {
    const bytes = toJson(payload);
    const signature = this.signBytes(bytes);
    const witnessed = await this.witness?.annotations({
      kind: 'hashedrekord',
      payload: bytes,
      signed: bytes,
      blob: bytes,
      signature,
      ...options,
    });
    return { bytes, mediaType: SIMPLE_SIGNING, annotations: { [SIGNATURE]: base64(signature), ...witnessed } };
  }

  /** Under the .sig tag. */
  async sign(image, { edit, ...options } = {}) {
    const layer = await this.legacyLayer(image, options);
    await edit?.(layer);
    image.registry.addLayer(image, 'sig', layer);
    return image;
  }

  /** Under the .att tag. */
  async attest(image, { edit, ...options } = {}) {
    const { envelope, ...parts } = this.#envelope(image, { predicateType: VULN, ...options });
    const bytes = toJson(envelope);
    const witnessed = await this.witness?.annotations({ kind: 'dsse', ...parts, blob: bytes, ...options });
    const layer = {
      bytes,
      mediaType: 'application/vnd.dsse.envelope.v1+json',
      annotations: { [SIGNATURE]: '', ...witnessed },
    };
    await edit?.(layer);
    image.registry.addLayer(image, 'att', layer);
    return image;
  }

  async makeBundle(image, options = {}) {
    const { envelope, ...parts } = this.#envelope(image, options);
    const material = await this.witness?.material({ kind: 'dsse', ...parts, blob: toJson(envelope), ...options });
    return {
      mediaType: BUNDLE,
      verificationMaterial: material ?? { publicKey: { hint: 'hint' } },
      dsseEnvelope: envelope,
    };
  }

  /** As a bundle that refers to the image: a signature or, with `predicateType`, an attestation. */
  async bundle(image, { edit, ...options } = {}) {
    const bundle = await this.makeBundle(image, options);
    await edit?.(bundle);
    image.registry.addReferrer(image, { bytes: toJson(bundle), mediaType: BUNDLE });
    return image;
  }

  #envelope(image, { document, payloadType = IN_TOTO, ...options }) {
    const payload = toJson(document ?? statement(image, options));
    const signed = preAuthEncoding(payload, payloadType);
    const signature = this.signBytes(signed);
    return {
      payload,
      signed,
      signature,
      envelope: { payloadType, payload: base64(payload), signatures: [{ sig: base64(signature) }] },
    };
  }
}
