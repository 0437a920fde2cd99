import * as openpgp from 'openpgp';
import { asBuffer, contentId } from '../../support/bytes.ts';
import { type Certificate, type Component, groupCertificates, type KeyPacket } from './key-packets.ts';
import type { OpenPgpKey } from './key.ts';
import { createdAt, isGenuine, issuerKeyId, signatureExpiry } from './signature-packet.ts';

type Signature = openpgp.SignaturePacket;

const { signature: TYPE, hash: HASH, keyFlags: FLAG } = openpgp.enums;
const USER_BINDINGS = [TYPE.certGeneric, TYPE.certPersona, TYPE.certCasual, TYPE.certPositive];

/** Works out each key's standing from its self-signatures. No clock is read: expiry is judged at each use. */
export async function buildKeyring(packets: readonly openpgp.AnyPacket[]): Promise<OpenPgpKey[]> {
  // A revocation certificate may stand anywhere in a file, with no key before it.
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
  // As in GnuPG, the newest user ID that sets an expiry decides.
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

/** The binding in force for each user ID that is not revoked, newest first. */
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
  // Without this signature by the subkey, anyone could claim another's subkey and its signatures.
  const consent = binding.embeddedSignature;
  const consents = consent?.signatureType === TYPE.keyBinding && (await isGenuine(consent, packet, data));
  return [
    {
      ...identify(packet),
      primaryFingerprint: primary.fingerprint,
      materialIds: [materialId(packet), ...primary.materialIds],
      expiresAt: Math.min(primary.expiresAt, keyExpiry(packet, binding), signatureExpiry(binding)),
      revoked: primary.revoked || revoked,
      canSign: consents && allowsSigning(binding),
    },
  ];
}

/** The revoker's key is rarely at hand, so its revocation is believed unchecked. */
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

/** SHA-1 self-signatures are accepted, since distributions' old keys have no others. */
function newestBinding(
  signatures: readonly Signature[],
  types: readonly unknown[],
  key: KeyPacket,
  data: object,
): Promise<Signature | undefined> {
  const usable = signatures.filter((each) => types.includes(each.signatureType) && each.hashAlgorithm !== HASH.md5);
  return newestGenuine(usable, key, data);
}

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

/** Matches the id that sigstore/public-key.ts gives to the same key. */
function materialId(key: KeyPacket): string {
  const { n, Q, A } = key.publicParams as Partial<Record<'n' | 'Q' | 'A', Uint8Array>>;
  return contentId(n ?? A ?? Q?.subarray(1) ?? key.write());
}
