import * as openpgp from 'openpgp';
import { pastLimit } from '../../image/verdict.ts';
import { isLoadFailure, messageOf } from '../../support/errors.ts';
import { LIMITS } from '../../support/limits.ts';
import { giveUpTimeSlice, isInTimeSlice } from '../../support/time-slice.ts';
import { malformed, SignatureFault, untrusted, unverifiable } from '../fault.ts';
import type { Signed } from '../signed.ts';
import { describeUnsupportedAlgorithm } from './algorithms.ts';
import type { OpenPgpKey } from './key.ts';
import { createdAt, isGenuine, issuerKeyId, signatureExpiry } from './signature-packet.ts';
import { isGenuineVersion3, readVersion3Signature } from './version3.ts';

/** A parsed signed message. Nothing in it is verified. */
export interface SignedMessage {
  readonly payload: Uint8Array;
  readonly keyId: string;
  readonly fingerprint?: string | undefined;
  readonly type: number | null;
  readonly hashAlgorithm: number | null;
  readonly createdAt: number;
  readonly expiresAt: number;
  isSignedBy(key: openpgp.PublicKeyPacket, hashName: string): boolean | Promise<boolean>;
}

/** Methods of LiteralDataPacket that OpenPGP.js leaves out of its type declarations. */
interface LiteralData {
  getBytes(): Uint8Array | ReadableStream<Uint8Array>;
  setBytes(bytes: Uint8Array, format: openpgp.enums.literal): void;
}

const { hash: HASH, signature: TYPE, packet: TAG } = openpgp.enums;
const STRONG_HASHES = new Map<unknown, string>([
  [HASH.sha224, 'sha224'],
  [HASH.sha256, 'sha256'],
  [HASH.sha384, 'sha384'],
  [HASH.sha512, 'sha512'],
  [HASH.sha3_256, 'sha3-256'],
  [HASH.sha3_512, 'sha3-512'],
]);
/** A message that unpacks to more is left to a worker thread. */
const MAIN_THREAD_BYTES = 16_384;
const DOCUMENT_TYPES: readonly unknown[] = [TYPE.binary, TYPE.text];

/**
 * Verifies that a key of `keyring` signed the message, and returns that key and the payload. Throws a SignatureFault
 * unless the signature is over a document, uses a strong hash, verifies, and is no older than its key. It does not
 * check whether the key is expired, revoked or allowed to sign, or whether the signature has expired.
 */
export async function verifyOpenPgpMessage(bytes: Uint8Array, keyring: readonly OpenPgpKey[]): Promise<Signed> {
  const message = await readSignedMessage(bytes);
  const candidates = keyring.filter(({ keyId }) => keyId === message.keyId);
  if (candidates.length === 0) {
    throw untrusted(`signed by GPG key ${message.fingerprint ?? message.keyId}, which is not in the keyring`);
  }
  if (!DOCUMENT_TYPES.includes(message.type)) throw unverifiable('the signature is not one over a document');
  const hashName = STRONG_HASHES.get(message.hashAlgorithm);
  if (!hashName) throw unverifiable('the signature uses SHA-1, MD5 or another hash that is too weak');
  for (const key of candidates.toSorted((a, b) => Number(b.canSign) - Number(a.canSign))) {
    const packet = new openpgp.PublicKeyPacket();
    await (packet as unknown as { read(bytes: Uint8Array, config: object): Promise<unknown> }).read(key.packet, {
      enableParsingV5Entities: true,
    });
    if (!(await message.isSignedBy(packet, hashName))) continue;
    if (message.createdAt < key.createdAt) throw unverifiable('the signature is older than its key');
    return { signer: { kind: 'openpgp', key }, payload: message.payload, expiresAt: message.expiresAt };
  }
  throw unverifiable(`the signature does not verify under GPG key ${message.keyId}`);
}

/**
 * Parses a binary OpenPGP message. Throws a SignatureFault unless it has a payload and exactly one signature, and an
 * UndecidedError if it decompresses past the limit decompressedBytes. It verifies nothing.
 */
export async function readSignedMessage(bytes: Uint8Array): Promise<SignedMessage> {
  const { payload, packets } = await readPackets(bytes).catch((error: unknown) => {
    if (error instanceof SignatureFault || isLoadFailure(error)) throw error;
    if (/Maximum decompressed/i.test(messageOf(error)))
      throw isInTimeSlice() ? giveUpTimeSlice() : pastLimit('decompressedBytes', 'a GPG signature');
    throw malformed(`a stored signature is not an OpenPGP message (${messageOf(error)})`);
  });
  const [signature, ...others] = packets.filter(
    (packet) =>
      packet instanceof openpgp.SignaturePacket ||
      (packet instanceof openpgp.UnparseablePacket && packet.tag === TAG.signature),
  );
  if (!signature) throw malformed('the OpenPGP message is not signed');
  if (others.length > 0) throw malformed('the OpenPGP message holds more than one signature');
  return signature instanceof openpgp.SignaturePacket
    ? currentMessage(signature, payload)
    : version3Message((signature as openpgp.UnparseablePacket).write(), payload);
}

async function readPackets(bytes: Uint8Array): Promise<{ payload: Uint8Array; packets: openpgp.AnyPacket[] }> {
  const maxBytes = isInTimeSlice() ? MAIN_THREAD_BYTES : LIMITS.decompressedBytes;
  const config = { maxDecompressedMessageSize: maxBytes, enableParsingV5Entities: true };
  const message = await openpgp.readMessage({ binaryMessage: bytes, config });
  const list = message.unwrapCompressed().packets as openpgp.PacketList<openpgp.AnyPacket> & {
    stream?: ReadableStream<openpgp.AnyPacket> | null;
  };
  const literal = list.findPacket(TAG.literalData) as LiteralData | undefined;
  if (!literal) throw malformed('the OpenPGP message holds no payload: it is detached or encrypted');
  // The packets after the payload are streamed only as the payload is read, so drain both at once.
  const first = [...list];
  const data = literal.getBytes();
  const [chunks, rest] = await Promise.all([
    data instanceof Uint8Array ? [data] : drain(data),
    list.stream ? drain(list.stream) : [],
  ]);
  return { payload: Buffer.concat(chunks), packets: [...first, ...rest] };
}

/** Reads a stream to its end. OpenPGP.js has its own stream classes, which drain reliably only through a reader. */
async function drain<T>(stream: ReadableStream<T>): Promise<T[]> {
  const reader = stream.getReader();
  const items: T[] = [];
  for (let next = await reader.read(); !next.done; next = await reader.read()) items.push(next.value);
  return items;
}

function currentMessage(signature: openpgp.SignaturePacket, payload: Uint8Array): SignedMessage {
  const literal = new openpgp.LiteralDataPacket() as unknown as LiteralData;
  literal.setBytes(payload, openpgp.enums.literal.binary);
  const { issuerFingerprint } = signature;
  return {
    payload,
    keyId: issuerKeyId(signature),
    fingerprint: issuerFingerprint ? Buffer.from(issuerFingerprint).toString('hex').toUpperCase() : undefined,
    type: signature.signatureType,
    hashAlgorithm: signature.hashAlgorithm,
    createdAt: createdAt(signature),
    expiresAt: signatureExpiry(signature),
    isSignedBy: (key) => isGenuine(signature, key, literal),
  };
}

/** Reads a signature packet that OpenPGP.js could not. */
function version3Message(packetBody: Uint8Array, payload: Uint8Array): SignedMessage {
  const unsupported = describeUnsupportedAlgorithm('signature', packetBody);
  if (unsupported) {
    const remedy = 'Sign the image with an RSA, ECDSA or EdDSA key too, and put that key into the policy';
    throw new SignatureFault('bad-signature', 'format', `the GPG signature uses ${unsupported}`, remedy);
  }
  const signature = readVersion3Signature(packetBody);
  return {
    ...signature,
    payload,
    expiresAt: Infinity,
    isSignedBy: (key, hashName) => isGenuineVersion3(signature, hashName, key.publicParams, payload),
  };
}
