import { createHash, createPrivateKey, sign } from 'node:crypto';
import * as openpgp from 'openpgp';
import { toJson } from './registry.ts';

export const DAY = 86_400_000;
export const daysAgo = (days) => new Date(Date.now() - days * DAY);

export function simpleSigning({ digest, ref }, type = 'atomic container signature', optional = {}) {
  return {
    critical: { type, image: { 'docker-manifest-digest': digest }, identity: { 'docker-reference': ref } },
    optional,
  };
}

/** A GPG key made ten days ago. Options are those of openpgp.generateKey. */
export async function gpgSigner(options = {}) {
  const { privateKey } = await openpgp.generateKey({
    userIDs: [{ name: 'Release' }],
    format: 'object',
    date: daysAgo(10),
    subkeys: [],
    ...options,
  });
  return signerOf(privateKey);
}

export function signerOf(privateKey) {
  const armored = privateKey.toPublic().armor();
  const signer = {
    privateKey,
    armored,
    fingerprint: privateKey.getFingerprint().toUpperCase(),
    requirement: (more = {}) => ({ type: 'signedBy', keyType: 'GPGKeys', keyData: btoa(armored), ...more }),
    /** Signs a payload, by default five days ago. Options are those of openpgp.sign. */
    async message(payload, options = {}) {
      const message = await openpgp.createMessage({ binary: toJson(payload) });
      return Buffer.from(
        await openpgp.sign({ message, signingKeys: privateKey, format: 'binary', date: daysAgo(5), ...options }),
      );
    },
    async sign(image, { payload = simpleSigning(image), ...options } = {}) {
      image.registry.addLookaside(image, await signer.message(payload, options));
      return image;
    },
  };
  return signer;
}

export function packet(tag, body) {
  const head = Buffer.from([0xc0 | tag, 0xff, 0, 0, 0, 0]);
  head.writeUInt32BE(body.length, 2);
  return Buffer.concat([head, body]);
}

export const literalPacket = (bytes) => packet(11, Buffer.concat([Buffer.from('b\0\0\0\0\0'), bytes]));

/** A message signed with any properties of a signature packet, including those that OpenPGP.js would refuse. */
export async function craftedMessage(keyPacket, payload, properties = {}) {
  const literal = new openpgp.LiteralDataPacket();
  literal.setBytes(toJson(payload), openpgp.enums.literal.binary);
  const signature = await signaturePacket(keyPacket, literal, { signatureType: 0, ...properties });
  return Buffer.concat([packet(2, signature.write()), literalPacket(toJson(payload))]);
}

export async function signaturePacket(keyPacket, data, { date = daysAgo(5), ...properties }) {
  const signature = Object.assign(new openpgp.SignaturePacket(), {
    publicKeyAlgorithm: keyPacket.algorithm,
    hashAlgorithm: 8,
    ...properties,
  });
  await signature.sign(keyPacket, data, date, false, {
    ...openpgp.config,
    nonDeterministicSignaturesViaNotation: false,
  });
  await signature.params;
  return signature;
}

/** The private half of an OpenPGP RSA key, for node:crypto. */
export function rsaKeyObject({ publicParams: { n, e }, privateParams: { d, p, q, u } }) {
  const big = (bytes) => BigInt(`0x${Buffer.from(bytes).toString('hex')}`);
  const bytesOf = (value) => Buffer.from(value.toString(16).padStart(512, '0'), 'hex');
  // OpenPGP's p and q are JWK's q and p.
  const parts = {
    n,
    e,
    d,
    p: q,
    q: p,
    qi: u,
    dp: bytesOf(big(d) % (big(q) - 1n)),
    dq: bytesOf(big(d) % (big(p) - 1n)),
  };
  const encoded = Object.entries(parts).map(([name, bytes]) => [name, Buffer.from(bytes).toString('base64url')]);
  return createPrivateKey({ format: 'jwk', key: { kty: 'RSA', ...Object.fromEntries(encoded) } });
}

/** The body of a version 3 signature packet (RFC 4880, 5.2.2). */
export function version3Packet(keyPacket, bytes, { hash = 'sha256', type = 0 } = {}) {
  const trailer = Buffer.from([type, 0, 0, 0, 0]);
  trailer.writeUInt32BE(Math.floor(daysAgo(5) / 1000), 1);
  const signed = Buffer.concat([bytes, trailer]);
  const padded = sign(hash, signed, rsaKeyObject(keyPacket));
  const value = padded.subarray(padded.findIndex(Boolean));
  const bits = value.length * 8 - (Math.clz32(value[0]) - 24);
  const keyId = Buffer.from(keyPacket.getKeyID().toHex(), 'hex');
  const algorithms = Buffer.from([1, openpgp.enums.hash[hash]]);
  const hashStart = createHash(hash).update(signed).digest().subarray(0, 2);
  return Buffer.concat([
    Buffer.from([3, 5]),
    trailer,
    keyId,
    algorithms,
    hashStart,
    Buffer.from([bits >> 8, bits & 255]),
    value,
  ]);
}

export function version3Message(keyPacket, payload, options = {}) {
  const body = version3Packet(keyPacket, toJson(payload), options);
  const onePass = Buffer.concat([Buffer.from([3, body[2], body[16], 1]), body.subarray(7, 15), Buffer.from([1])]);
  return Buffer.concat([packet(4, onePass), literalPacket(toJson(payload)), packet(2, body)]);
}
