import * as openpgp from 'openpgp';
import { asBuffer } from '../../support/bytes.ts';
import { InputError, messageOf } from '../../support/errors.ts';
import { getOrCreate } from '../../support/maps.ts';
import { decodeText } from '../../support/text.ts';
import { privateKeyRefusal, readArmor } from '../armor.ts';

export type KeyPacket = openpgp.PublicKeyPacket | openpgp.PublicSubkeyPacket;

/** A primary key, user ID or subkey packet, with its signatures, gathered from every copy of the key in the keyring. */
export interface Component<Packet> {
  readonly packet: Packet;
  readonly signatures: openpgp.SignaturePacket[];
  /** True if the packet is followed by a revocation signature that OpenPGP.js cannot parse, and so cannot verify. */
  hasUnreadableRevocation: boolean;
}

export interface Certificate extends Component<openpgp.PublicKeyPacket> {
  readonly users: Map<string, Component<openpgp.UserIDPacket>>;
  readonly subkeys: Map<string, Component<openpgp.PublicSubkeyPacket>>;
}

/**
 * A user ID packet that keeps its bytes. OpenPGP.js decodes and re-encodes a user ID, which breaks the signatures over
 * one that is not UTF-8.
 */
class VerbatimUserId extends openpgp.UserIDPacket {
  #bytes = Buffer.alloc(0);

  override read(bytes: Uint8Array): void {
    this.#bytes = Buffer.from(bytes);
  }

  override write(): Buffer {
    return this.#bytes;
  }
}

const KEY_BLOCKS = ['PGP PUBLIC KEY BLOCK', 'PGP ARMORED FILE'];
const { packet: TAG, signature: TYPE } = openpgp.enums;
const KEY_PACKETS = new Map<openpgp.enums.packet, object>([
  [TAG.publicKey, openpgp.PublicKeyPacket],
  [TAG.publicSubkey, openpgp.PublicSubkeyPacket],
  [TAG.secretKey, openpgp.SecretKeyPacket],
  [TAG.secretSubkey, openpgp.SecretSubkeyPacket],
  [TAG.userID, VerbatimUserId],
  [TAG.userAttribute, openpgp.UserAttributePacket],
  [TAG.signature, openpgp.SignaturePacket],
]);
const SECRET_TAGS: readonly unknown[] = [TAG.secretKey, TAG.secretSubkey];
const REVOCATION_TYPES: readonly unknown[] = [TYPE.keyRevocation, TYPE.subkeyRevocation];

/**
 * Returns the packets of a keyring file, which is binary or any number of armored blocks. Throws an InputError if the
 * file is damaged or in another format, or holds a private key. A single packet that cannot be parsed is kept as an
 * UnparseablePacket. No signature is verified.
 */
export async function readKeyPackets(file: Uint8Array): Promise<openpgp.AnyPacket[]> {
  const config = { ...openpgp.config, ignoreMalformedPackets: true, enableParsingV5Entities: true };
  const lists = await Promise.all(
    binaryBlocks(file).map((block) =>
      openpgp.PacketList.fromBinary(block, Object.fromEntries(KEY_PACKETS) as never, config).catch((error: unknown) => {
        throw new InputError(`this GPG keyring is damaged (${messageOf(error)})`);
      }),
    ),
  );
  const packets = lists.flatMap((list) => [...list]);
  if (packets.some((packet) => SECRET_TAGS.includes(tagOf(packet)))) throw privateKeyRefusal();
  return packets;
}

function binaryBlocks(file: Uint8Array): Uint8Array[] {
  // A binary key or signature packet starts with one of these bytes, and an armored file does not.
  const first = file[0] ?? 0;
  if ((first >= 0x88 && first <= 0x9b) || [0xc2, 0xc5, 0xc6].includes(first)) return [file];
  if (asBuffer(file).toString('latin1', 8, 12) === 'KBXf') {
    throw new InputError('this is a GnuPG keybox; export its keys with gpg --export');
  }
  const text = decodeText(file, { lossy: true });
  const blocks = readArmor(text);
  const keys = blocks.filter(({ label }) => KEY_BLOCKS.includes(label));
  // Refuse other OpenPGP data instead of skipping it, since it could hold a revocation.
  const other = blocks.find(({ label }) => label.startsWith('PGP') && !KEY_BLOCKS.includes(label));
  if (other) throw new InputError(`a keyring cannot hold a ${other.label} block`);
  if (keys.length > 0 && text.includes('\0'))
    throw new InputError('this mixes armored and binary keys; export them all with --armor');
  if (keys.length > 0) return keys.map(({ bytes }) => bytes);
  const isPem = blocks.some(({ label }) => label.endsWith('PUBLIC KEY'));
  throw new InputError(
    `this holds no GPG public key${isPem ? '; a PEM key needs cosignSigned or sigstoreSigned' : ''}`,
  );
}

function tagOf(packet: openpgp.AnyPacket): unknown {
  return packet instanceof openpgp.UnparseablePacket ? packet.tag : (packet.constructor as { tag?: unknown }).tag;
}

/**
 * Groups packets by primary key. Copies of the same key are merged, so that a stale copy cannot hide a revocation or a
 * newer self-signature. No signature is verified.
 */
export function groupCertificates(packets: readonly openpgp.AnyPacket[]): Certificate[] {
  const certificates = new Map<string, Certificate>();
  let certificate: Certificate | undefined;
  let current: Component<unknown> | undefined;
  for (const packet of packets) {
    const tag = tagOf(packet);
    if (tag === TAG.signature) {
      attachSignature(packet, current);
    } else if (packet instanceof openpgp.UnparseablePacket) {
      if (tag === TAG.publicKey) certificate = undefined;
      current = undefined;
    } else if (tag === TAG.publicKey && packet instanceof openpgp.PublicKeyPacket) {
      const create = (): Certificate => ({ ...component(packet), users: new Map(), subkeys: new Map() });
      current = certificate = getOrCreate(certificates, packet.getFingerprint(), create);
    } else {
      current = certificate && componentOf(certificate, packet);
    }
  }
  return [...certificates.values()];
}

function componentOf(certificate: Certificate, packet: openpgp.AnyPacket): Component<unknown> | undefined {
  if (packet instanceof VerbatimUserId) {
    return getOrCreate(certificate.users, packet.write().toString('latin1'), () => component(packet));
  }
  if (packet instanceof openpgp.PublicSubkeyPacket) {
    return getOrCreate(certificate.subkeys, packet.getFingerprint(), () => component(packet));
  }
  return undefined;
}

function attachSignature(packet: openpgp.AnyPacket, target: Component<unknown> | undefined): void {
  if (!target) return;
  if (packet instanceof openpgp.SignaturePacket) {
    target.signatures.push(packet);
    return;
  }
  const body = (packet as openpgp.UnparseablePacket).write();
  // The signature type is the third byte in version 3, and the second in later versions.
  if (REVOCATION_TYPES.includes(body[body[0] === 3 ? 2 : 1])) target.hasUnreadableRevocation = true;
}

function component<Packet>(packet: Packet): Component<Packet> {
  return { packet, signatures: [], hasUnreadableRevocation: false };
}
