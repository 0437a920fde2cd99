import { createPublicKey, type KeyObject, verify, X509Certificate } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { asBuffer, contentId, sha256 } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { lazily } from '../../support/lazy.ts';
import { getOrCreate } from '../../support/maps.ts';
import { decodeText } from '../../support/text.ts';
import { checkTimeSlice } from '../../support/time-slice.ts';
import { type ArmorBlock, readArmor } from '../armor.ts';
import { isDamage, parseWithLibrary } from '../fault.ts';

/** A trusted key. It is plain data, so it can be sent to a worker thread. */
export interface PublicKey {
  /** A hash of the raw key material. The same key has the same ID in any format. */
  readonly materialId: string;
  /** Where the policy got the key, for messages. */
  readonly source: string;
  readonly type: 'ec' | 'rsa' | 'ed25519';
  readonly spki: Uint8Array;
  /** True if podman would not read this key: it reads only the first PEM block of a file, and no certificate. */
  readonly isBeyondPodman?: boolean;
}

/**
 * Whose signature schemes to accept. podman uses SHA-256 with every ECDSA or RSA key. cosign uses whichever hash the
 * key, its KMS or a flag selects.
 */
export type Dialect = 'podman' | 'cosign';

const ed25519 = lazily<typeof import('@noble/curves/ed25519.js')>('@noble/curves/ed25519.js');
const CURVES = ['prime256v1', 'secp384r1', 'secp521r1'];
const RSA_PSS_PADDING = 6;
const HASHES = ['sha256', 'sha384', 'sha512'];
const keyObjects = new LRUCache<string, KeyObject>({ max: 1024 });

/**
 * Returns the keys in a PEM file. A certificate gives only its key, with no check of its dates or issuer, and is
 * skipped if it issued another certificate in the file. Throws an InputError if there is no block, or one is damaged,
 * private, of another kind, or refused by `toPublicKey`.
 */
export function readPublicKeys(file: Uint8Array, source: string): PublicKey[] {
  // OpenSSL may write the curve's name in a separate block, which holds no key.
  const blocks = readArmor(decodeText(file, { lossy: true })).filter(({ label }) => label !== 'EC PARAMETERS');
  if (blocks.length === 0) throw new InputError('expected a PEM public key');
  const parsed = blocks.map(parseBlock);
  const certificates = parsed.filter((each) => each instanceof X509Certificate);
  const isIssuer = ({ publicKey }: X509Certificate): boolean =>
    certificates.some((other) => !other.publicKey.equals(publicKey) && other.verify(publicKey));
  const keys = parsed.flatMap((each) =>
    each instanceof X509Certificate ? (isIssuer(each) ? [] : each.publicKey) : each,
  );
  return keys.map((key, index) => ({
    ...toPublicKey(key, keys.length > 1 ? `${source} (key ${index + 1})` : source),
    isBeyondPodman: index > 0 || certificates.length > 0,
  }));
}

/**
 * Converts a Node KeyObject into a plain-data `PublicKey`. Throws an InputError unless it is ECDSA on P-256, P-384 or
 * P-521, RSA of 2048 bits or more, or Ed25519.
 */
export function toPublicKey(key: KeyObject, source: string): PublicKey {
  const type = key.asymmetricKeyType;
  const { modulusLength = 0, namedCurve = '' } = key.asymmetricKeyDetails ?? {};
  if (type === 'rsa' && modulusLength < 2048) throw new InputError('an RSA key needs at least 2048 bits');
  if (type !== 'rsa' && type !== 'ed25519' && (type !== 'ec' || !CURVES.includes(namedCurve))) {
    const found = `${/^(?:ml|slh)-/.test(type ?? '') ? 'the post-quantum ' : ''}${namedCurve || (type ?? 'of an unknown algorithm')}`;
    throw new InputError(`the key must be ECDSA (P-256, P-384 or P-521), RSA or Ed25519, and is ${found}`);
  }
  return { materialId: materialIdOf(key), source, type, spki: key.export({ type: 'spki', format: 'der' }) };
}

function parseBlock({ label, bytes }: ArmorBlock): KeyObject | X509Certificate {
  if (label.startsWith('PGP')) throw new InputError('this is a GPG key, which needs signedBy');
  if (!['PUBLIC KEY', 'RSA PUBLIC KEY', 'CERTIFICATE'].includes(label))
    throw new InputError(`expected a PEM public key, found ${label}`);
  try {
    if (label === 'CERTIFICATE') return new X509Certificate(bytes);
    return createPublicKey({ key: bytes, format: 'der', type: label === 'PUBLIC KEY' ? 'spki' : 'pkcs1' });
  } catch {
    throw new InputError(`the PEM ${label.toLowerCase()} is damaged`);
  }
}

export function materialIdOf(key: KeyObject): string {
  return contentId(rawMaterial(key));
}

function rawMaterial(key: KeyObject): Buffer {
  const { n, x, y } = key.export({ format: 'jwk' });
  return Buffer.concat([n, x, y].map((part) => Buffer.from(part ?? '', 'base64url')));
}

export function toKeyObject({ spki }: Pick<PublicKey, 'spki'>): KeyObject {
  const der = asBuffer(spki);
  return getOrCreate(keyObjects, der.toString('latin1'), () =>
    createPublicKey({ key: der, format: 'der', type: 'spki' }),
  );
}

/**
 * True if `signature` verifies over `data` under `key`, in any scheme that `dialect` allows for the key's type. A
 * malformed signature gives false. It does not check that the key is trusted.
 */
export function isSignatureBy(key: KeyObject, data: Uint8Array, signature: Uint8Array, dialect: Dialect): boolean {
  return schemes(key, data, signature)[dialect].some((attempt) => {
    checkTimeSlice();
    try {
      return attempt();
    } catch (error) {
      if (!isDamage(error)) throw error;
      return false;
    }
  });
}

function schemes(key: KeyObject, data: Uint8Array, signature: Uint8Array): Record<Dialect, (() => boolean)[]> {
  if (key.asymmetricKeyType === 'ed25519') {
    const pure = (): boolean => verify(null, data, key, signature);
    const prehashed = (): boolean => {
      const { ed25519ph } = ed25519();
      return parseWithLibrary(() => ed25519ph.verify(signature, data, rawMaterial(key), { zip215: false }));
    };
    // Vault signs the payload's hash as if that were the message.
    const overHash = (): boolean => verify(null, sha256(data), key, signature);
    return { podman: [pure], cosign: [pure, prehashed, overHash] };
  }
  const under = (hashes: readonly string[], options: object = {}): (() => boolean)[] =>
    hashes.map((hash) => () => verify(hash, data, { key, ...options }, signature));
  if (key.asymmetricKeyType === 'rsa')
    return { podman: under(['sha256']), cosign: [...under(HASHES), ...under(HASHES, { padding: RSA_PSS_PADDING })] };
  const raw = { dsaEncoding: 'ieee-p1363' };
  return {
    podman: [...under(['sha256']), ...under(['sha256'], raw)],
    cosign: [...under(HASHES), ...under(HASHES, raw)],
  };
}
