import { createPublicKey, type KeyObject, verify } from 'node:crypto';
import { ed25519ph } from '@noble/curves/ed25519.js';
import { LRUCache } from 'lru-cache';
import { getOrCreate } from '../../parse/values.ts';
import { asBuffer, contentId } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { decodeText } from '../../support/text.ts';
import { type ArmorBlock, readArmor } from '../armor.ts';

/** A trusted key as plain data. */
export interface PublicKey {
  /** Names the raw key material, however it is wrapped. */
  readonly materialId: string;
  /** Where the policy got it. */
  readonly source: string;
  readonly type: 'ec' | 'rsa' | 'ed25519';
  readonly spki: Uint8Array;
}

/** podman hashes with SHA-256 whatever the key; cosign has used other schemes too. */
export type Dialect = 'podman' | 'cosign';

const CURVE_HASHES = new Map([
  ['prime256v1', 'sha256'],
  ['secp384r1', 'sha384'],
  ['secp521r1', 'sha512'],
]);
const RSA_PSS_PADDING = 6;
const keyObjects = new LRUCache<string, KeyObject>({ max: 1024 });

/** Reads the first PEM block of a file, as podman and cosign do. */
export function readPublicKey(file: Uint8Array, source: string): PublicKey {
  const [block] = readArmor(decodeText(file, { lossy: true }));
  const key = parseKey(block);
  const type = key.asymmetricKeyType;
  const { modulusLength = 0, namedCurve = '' } = key.asymmetricKeyDetails ?? {};
  if (type === 'rsa' && modulusLength < 2048) throw new InputError('an RSA key needs at least 2048 bits');
  if (type !== 'rsa' && type !== 'ed25519' && (type !== 'ec' || !CURVE_HASHES.has(namedCurve))) {
    throw new InputError('the key must be ECDSA (P-256, P-384 or P-521), RSA or Ed25519');
  }
  return { materialId: materialIdOf(key), source, type, spki: key.export({ type: 'spki', format: 'der' }) };
}

function parseKey(block: ArmorBlock | undefined): KeyObject {
  if (block?.label.startsWith('PGP')) throw new InputError('this is a GPG key, which needs signedBy');
  if (block?.label !== 'PUBLIC KEY' && block?.label !== 'RSA PUBLIC KEY') {
    throw new InputError(`expected a PEM public key${block ? `, found ${block.label}` : ''}`);
  }
  try {
    return createPublicKey({ key: block.bytes, format: 'der', type: block.label === 'PUBLIC KEY' ? 'spki' : 'pkcs1' });
  } catch {
    throw new InputError('the PEM public key is damaged');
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

export function isSignatureBy(key: KeyObject, data: Uint8Array, signature: Uint8Array, dialect: Dialect): boolean {
  return schemes(key, data, signature)[dialect].some((attempt) => {
    try {
      return attempt();
    } catch {
      return false;
    }
  });
}

function schemes(key: KeyObject, data: Uint8Array, signature: Uint8Array): Record<Dialect, (() => boolean)[]> {
  if (key.asymmetricKeyType === 'ed25519') {
    const pure = (): boolean => verify(null, data, key, signature);
    const prehashed = (): boolean => ed25519ph.verify(signature, data, rawMaterial(key), { zip215: false });
    return { podman: [pure], cosign: [pure, prehashed] };
  }
  const plain = (): boolean => verify('sha256', data, key, signature);
  if (key.asymmetricKeyType === 'rsa') {
    const pss = (): boolean => verify('sha256', data, { key, padding: RSA_PSS_PADDING }, signature);
    return { podman: [plain], cosign: [plain, pss] };
  }
  const raw = (): boolean => verify('sha256', data, { key, dsaEncoding: 'ieee-p1363' }, signature);
  const curveHash = CURVE_HASHES.get(key.asymmetricKeyDetails?.namedCurve ?? '') ?? 'sha256';
  const byCurve = (): boolean => curveHash !== 'sha256' && verify(curveHash, data, key, signature);
  return { podman: [plain, raw], cosign: [plain, byCurve, raw] };
}
