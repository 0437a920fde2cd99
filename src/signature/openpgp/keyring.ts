import * as openpgp from 'openpgp';
import { asBuffer, contentId } from '../../support/bytes.ts';
import { describeUnsupportedAlgorithm } from './algorithms.ts';
import { type Certificate, type Component, groupCertificates, type KeyPacket } from './key-packets.ts';
import type { OpenPgpKey } from './key.ts';
import { createdAt, isGenuine, issuerKeyId, signatureExpiry } from './signature-packet.ts';

type Signature = openpgp.SignaturePacket;

const { signature: TYPE, hash: HASH, keyFlags: FLAG } = openpgp.enums;
const USER_BINDINGS = [TYPE.certGeneric, TYPE.certPersona, TYPE.certCasual, TYPE.certPositive];

/**
 * Returns each primary key and subkey, with its expiry, revocation and ability to sign as its self-signatures give
 * them. A subkey with no valid binding signature is left out, and so is a primary key with none unless it is revoked.
 * Expired and revoked keys are returned: the caller must check those fields at each use, since no clock is read here.
 */
export async function buildKeyring(packets: readonly openpgp.AnyPacket[]): Promise<OpenPgpKey[]> {
  // A revocation certificate may appear anywhere in a file, even with no key before it.
  const revocations = packets.filter(
    (packet): packet is Signature =>
      packet instanceof openpgp.SignaturePacket && packet.signatureType === TYPE.keyRevocation,
  );
  const keys: OpenPgpKey[] = [];
  for (const certificate of groupCertificates(packets)) {
    const primary = await primaryKey(certificate, revocations);
    if (!primary) continue;
    keys.push(primary);
    for (const subkey of certificate.subkeys.values()) keys.push(...(await boundSubkey(certificate, primary, subkey)));
  }
  return keys;
}

/** Says why these packets give an empty keyring. */
export function whyNoKey(packets: readonly openpgp.AnyPacket[]): string {
  const [unsupported] = packets
    .filter((packet) => packet instanceof openpgp.UnparseablePacket)
    .filter(({ tag }) => tag === openpgp.enums.packet.publicKey)
    .flatMap((packet) => describeUnsupportedAlgorithm('key', packet.write()) ?? []);
  return unsupported
    ? `the GPG key uses ${unsupported}; give the signer's RSA, ECDSA or EdDSA key`
    : 'no GPG key with a valid self-signature';
}

async function primaryKey(certificate: Certificate, revocations: Signature[]): Promise<OpenPgpKey | undefined> {
  const key = certificate.packet;
  const revokedByRevoker = isRevokedByRevoker(certificate, certificate, TYPE.keyRevocation);
  const direct = await newestBinding(certificate.signatures, [TYPE.key], key, { key });
  const users = await userBindings(certificate);
  const bindings = direct ? [direct, ...users] : users;
  const revoked =
    certificate.hasUnreadableRevocation ||
    revokedByRevoker ||
    (await newestGenuine(revocations, key, { key })) !== undefined;
  if (bindings.length === 0 && !revoked) return undefined;
  // As in GnuPG, of the user IDs' self-signatures that set a key expiry, only the newest counts.
  const expiring = [direct, users.find(({ keyExpirationTime }) => keyExpirationTime)].flatMap((each) => each ?? []);
  const bindingsEnd = bindings.reduce((latest, binding) => Math.max(latest, signatureExpiry(binding)), 0);
  return {
    ...identify(key),
    primaryFingerprint: key.getFingerprint().toUpperCase(),
    materialIds: [materialId(key)],
    expiresAt: Math.min(bindingsEnd, ...expiring.map((binding) => keyExpiry(key, binding))),
    revoked,
    canSign: allowsSigning(bindings.find(({ keyFlags }) => keyFlags)),
  };
}

/** Returns the newest valid self-signature of each user ID that is not revoked, newest first. */
async function userBindings({ packet: key, users }: Certificate): Promise<Signature[]> {
  const bindings: Signature[] = [];
  for (const { packet: userID, signatures } of users.values()) {
    const newest = await newestBinding(signatures, [...USER_BINDINGS, TYPE.certRevocation], key, { key, userID });
    if (newest && newest.signatureType !== TYPE.certRevocation) bindings.push(newest);
  }
  return bindings.sort(newestFirst);
}

async function boundSubkey(
  certificate: Certificate,
  primary: OpenPgpKey,
  subkey: Component<openpgp.PublicSubkeyPacket>,
): Promise<OpenPgpKey[]> {
  const { packet, signatures } = subkey;
  const data = { key: certificate.packet, bind: packet };
  const binding = await newestBinding(signatures, [TYPE.subkeyBinding], certificate.packet, data);
  const revocations = signatures.filter(({ signatureType }) => signatureType === TYPE.subkeyRevocation);
  const revoked =
    subkey.hasUnreadableRevocation ||
    isRevokedByRevoker(certificate, subkey, TYPE.subkeyRevocation) ||
    (await newestGenuine(revocations, certificate.packet, data)) !== undefined;
  if (!binding) return [];
  // Require the subkey's back-signature, or anyone could bind another person's subkey and claim its signatures.
  const backSignature = binding.embeddedSignature;
  const isCrossCertified =
    backSignature?.signatureType === TYPE.keyBinding && (await isGenuine(backSignature, packet, data));
  return [
    {
      ...identify(packet),
      primaryFingerprint: primary.fingerprint,
      materialIds: [materialId(packet), ...primary.materialIds],
      expiresAt: Math.min(primary.expiresAt, keyExpiry(packet, binding), signatureExpiry(binding)),
      revoked: primary.revoked || revoked,
      canSign: isCrossCertified && allowsSigning(binding),
    },
  ];
}

/**
 * True if `target` has a revocation whose issuer is one of the key's designated revokers. The revocation is not
 * verified, because the revoker's key is rarely in the keyring.
 */
function isRevokedByRevoker(
  certificate: Certificate,
  target: Component<unknown>,
  type: openpgp.enums.signature,
): boolean {
  const selfSignatures = [certificate, ...certificate.users.values()].flatMap(({ signatures }) => signatures);
  const revokers = selfSignatures.flatMap(({ revocationKeyFingerprint: fingerprint }) =>
    fingerprint ? asBuffer(fingerprint).toString('hex').slice(-16).toUpperCase() : [],
  );
  return target.signatures.some((each) => each.signatureType === type && revokers.includes(issuerKeyId(each)));
}

/**
 * Returns the newest valid self-signature of one of `types`. MD5 is refused. SHA-1 is accepted, since the old keys of
 * Linux distributions have no other self-signatures.
 */
function newestBinding(
  signatures: readonly Signature[],
  types: readonly unknown[],
  key: KeyPacket,
  data: object,
): Promise<Signature | undefined> {
  const usable = signatures.filter((each) => types.includes(each.signatureType) && each.hashAlgorithm !== HASH.md5);
  return newestGenuine(usable, key, data);
}

/** Returns the newest of the signatures that `key` issued and that verify over `data`. */
async function newestGenuine(signatures: Signature[], key: KeyPacket, data: object): Promise<Signature | undefined> {
  const own = signatures.filter(({ issuerKeyID }) => issuerKeyID.equals(key.getKeyID()));
  for (const signature of own.sort(newestFirst)) {
    if (await isGenuine(signature, key, data)) return signature;
  }
  return undefined;
}

function newestFirst(a: Signature, b: Signature): number {
  return createdAt(b) - createdAt(a);
}

function keyExpiry(key: KeyPacket, { keyExpirationTime: seconds }: Signature): number {
  return seconds ? key.created.getTime() + seconds * 1000 : Infinity;
}

/** True if the key flags allow signing data, or there are no key flags. */
function allowsSigning(binding: Signature | undefined): boolean {
  return !binding?.keyFlags || ((binding.keyFlags[0] ?? 0) & FLAG.signData) !== 0;
}

function identify(key: KeyPacket): Pick<OpenPgpKey, 'fingerprint' | 'keyId' | 'packet' | 'createdAt' | 'weak'> {
  const { algorithm, bits = Infinity } = key.getAlgorithmInfo();
  return {
    fingerprint: key.getFingerprint().toUpperCase(),
    keyId: key.getKeyID().toHex().toUpperCase(),
    packet: key.write(),
    createdAt: key.created.getTime(),
    weak: algorithm === 'dsa' || bits < 2047,
  };
}

/** Returns a hash of the raw key material. It must equal `materialIdOf` in sigstore/public-key.ts for the same key. */
function materialId(key: KeyPacket): string {
  const { n, Q, A } = key.publicParams as Partial<Record<'n' | 'Q' | 'A', Uint8Array>>;
  return contentId(n ?? A ?? Q?.subarray(1) ?? key.write());
}
