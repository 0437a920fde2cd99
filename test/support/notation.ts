import { constants, createHash, sign } from 'node:crypto';
import { encode } from 'cborg';
import { base64 } from './cosign.ts';
import { certify, der, derTime, ECDSA_SHA256, extension, oid, sequence } from './pki.ts';
import { toJson } from './registry.ts';

export const SUBJECT = 'C=US, ST=WA, O=Example, CN=release';
export const NOTARY = 'io.cncf.notary';
const PAYLOAD_TYPE = 'application/vnd.cncf.notary.payload.v1+json';
const COSE_ALGORITHMS = { PS256: -37, PS384: -38, PS512: -39, ES256: -7, ES384: -35, ES512: -36 };
const ALGORITHMS = {
  2048: 'PS256',
  3072: 'PS384',
  4096: 'PS512',
  prime256v1: 'ES256',
  secp384r1: 'ES384',
  secp521r1: 'ES512',
};

/** A CBOR map by hand, since a date needs tag 1. */
function cborMap(entries) {
  const value = (each) => (each instanceof Date ? [Buffer.of(0xc1), encode(Math.floor(each / 1000))] : [encode(each)]);
  const present = entries.filter(([, each]) => each !== undefined);
  return Buffer.concat([
    Buffer.of(0xa0 + present.length),
    ...present.flatMap(([key, each]) => [encode(key), ...value(each)]),
  ]);
}

/** Writes Notary Project signatures. `chain` is from `certify`, leaf first. */
export class NotationSigner {
  constructor(...chain) {
    this.chain = chain;
  }

  static async create({ root, ...leaf } = {}) {
    root ??= await certify({ ca: true });
    return new NotationSigner(
      await certify({ issuer: root, subject: SUBJECT, usages: ['codeSigning'], ...leaf }),
      root,
    );
  }

  requirement(more) {
    return { type: 'notationSigned', caRootsData: this.chain.at(-1).pem, subjects: [SUBJECT], ...more };
  }

  /** `critical` attributes are also listed in crit. `stamp` takes the signature and gives a timestamp. */
  async layer(image, { format = 'jws', authenticTime, critical, plain, target, stamp, algorithm } = {}) {
    const { privateKey: key } = this.chain[0].keys;
    const { namedCurve, modulusLength } = key.asymmetricKeyDetails;
    algorithm ??= ALGORITHMS[namedCurve ?? modulusLength];
    const marked = {
      [`${NOTARY}.signingScheme`]: authenticTime ? 'notary.x509.signingAuthority' : 'notary.x509',
      ...(authenticTime && { [`${NOTARY}.authenticSigningTime`]: authenticTime }),
      ...critical,
    };
    const attributes = {
      ...marked,
      ...(!authenticTime && { [`${NOTARY}.signingTime`]: new Date(Date.now() - 3_600_000) }),
      ...plain,
    };
    const payload = toJson({ targetArtifact: { ...image.descriptor, ...target } });
    const scheme = namedCurve
      ? { dsaEncoding: 'ieee-p1363' }
      : { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: algorithm.slice(2) / 8 };
    const signBytes = (bytes) => sign(`sha${algorithm.slice(2)}`, bytes, { key, ...scheme });
    const chain = this.chain.map(({ certificate }) => certificate.raw);

    if (format === 'cose') {
      const header = cborMap([
        [1, COSE_ALGORITHMS[algorithm]],
        [2, Object.keys(marked)],
        [3, PAYLOAD_TYPE],
        ...Object.entries(attributes),
      ]);
      const signature = signBytes(encode(['Signature1', header, Buffer.of(), payload]));
      const unprotected = cborMap([
        [33, chain],
        [`${NOTARY}.timestampSignature`, await stamp?.(signature)],
      ]);
      return {
        mediaType: 'application/cose',
        bytes: Buffer.concat([Buffer.of(0xd2, 0x84), encode(header), unprotected, encode(payload), encode(signature)]),
      };
    }
    const header = toJson({ alg: algorithm, cty: PAYLOAD_TYPE, crit: Object.keys(marked), ...attributes }).toString(
      'base64url',
    );
    const signature = signBytes(Buffer.from(`${header}.${payload.toString('base64url')}`));
    const unprotected = {
      x5c: chain.map(base64),
      [`${NOTARY}.timestampSignature`]: stamp && base64(await stamp(signature)),
    };
    const document = {
      payload: payload.toString('base64url'),
      protected: header,
      header: unprotected,
      signature: signature.toString('base64url'),
    };
    return { mediaType: 'application/jose+json', bytes: toJson(document) };
  }

  async sign(image, options) {
    image.registry.addReferrer(image, await this.layer(image, options));
    return image;
  }
}

/** An authority whose clock stands at `time`, and is right to within a minute. Its tokens carry `more` after its certificate. */
export async function timestampAuthority(time, ...more) {
  const root = await certify({ ca: true });
  const { keys, certificate } = await certify({
    issuer: root,
    extensions: [extension('2.5.29.37', sequence(oid('2b06010505070308')), true)],
  });
  const [sha256, contentType] = [sequence(oid('608648016503040201')), oid('2a864886f70d0109100104')];
  const hash = (bytes) => der(4, createHash('sha256').update(bytes).digest());
  const one = der(2, [1]);

  function stamp(bytes) {
    const info = sequence(one, oid('2a03'), sequence(sha256, hash(bytes)), one, derTime(time), sequence(der(2, [60])));
    const attribute = sequence(oid('2a864886f70d010904'), der(0x31, hash(info)));
    const signature = der(4, sign('sha256', der(0x31, attribute), keys.privateKey));
    const signer = sequence(one, sequence(), sha256, der(0xa0, attribute), ECDSA_SHA256, signature);
    const content = sequence(contentType, der(0xa0, der(4, info)));
    return sequence(
      oid('2a864886f70d010702'),
      der(0xa0, sequence(one, der(0x31, sha256), content, der(0xa0, certificate.raw, ...more), der(0x31, signer))),
    );
  }
  return { pem: root.pem, stamp };
}
