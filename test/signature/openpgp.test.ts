import * as openpgp from 'openpgp';
import { describe, expect, test } from 'vitest';
import { readKeyPackets } from '../../src/signature/openpgp/key-packets.ts';
import { buildKeyring } from '../../src/signature/openpgp/keyring.ts';
import { verifyOpenPgpMessage } from '../../src/signature/openpgp/message.ts';
import { isGenuine } from '../../src/signature/openpgp/signature-packet.ts';
import { InputError } from '../../src/support/errors.ts';
import { newKeyPair, publicPem } from '../support/cosign.ts';
import { denialOf, errorOf } from '../support/faults.ts';
import { daysAgo, gpgSigner, packet, signaturePacket, version3Message } from '../support/gpg.ts';

const { packet: TAG, signature: TYPE } = openpgp.enums;
const signer = await gpgSigner({ subkeys: [{ sign: true }] });
const { keyPacket, users } = signer.privateKey;
const binary = Buffer.from(signer.privateKey.toPublic().write());
const [primary, userId, userBinding, subkey, subkeyBinding] = [...signer.privateKey.toPublic().toPacketList()].map(
  (each) => packet(each.constructor.tag, each.write()),
);
const keyringOf = async (...parts) =>
  buildKeyring(await readKeyPackets(Buffer.concat(parts.map((part) => Buffer.from(part)))));
const fingerprintsOf = async (...parts) => (await keyringOf(...parts)).map(({ fingerprint }) => fingerprint);

describe('a keyring file', () => {
  test.each([
    ['armored', signer.armored],
    ['binary', binary],
  ])('may be %s', async (_, file) => {
    expect(await keyringOf(file)).toMatchObject([
      { fingerprint: signer.fingerprint, canSign: true, revoked: false },
      { primaryFingerprint: signer.fingerprint, canSign: true, revoked: false },
    ]);
  });

  const signatureBlock = '-----BEGIN PGP SIGNATURE-----\nAAEC\n-----END PGP SIGNATURE-----';

  test.each([
    ['nothing', '', /holds no GPG public key$/],
    ['a PEM key', publicPem(newKeyPair()), 'a PEM key needs cosignSigned'],
    ['a binary private key', signer.privateKey.write(), 'this is a private key'],
    ['a keybox', '\0\0\0\x20\x01\x01\0\x02KBXf', 'this is a GnuPG keybox'],
    ['another OpenPGP block', signer.armored + signatureBlock, 'cannot hold a PGP SIGNATURE block'],
    ['binary after armor', `${signer.armored}\0`, 'mixes armored and binary keys'],
    ['a packet that is cut short', binary.subarray(0, 20), 'this GPG keyring is damaged'],
  ])('is refused with %s', async (_, file, message) => {
    const error = await errorOf(() => keyringOf(file));
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  });
});

describe('packets that cannot be parsed', () => {
  const UNKNOWN_VERSION = 99;
  const unreadable = (tag, ...body) => packet(tag, Buffer.of(...body, 0, 0, 0, 0, 0, 0));

  test.each([
    ['a version 3 revocation', [3, 5, TYPE.keyRevocation], true],
    ['a revocation of an unknown version', [UNKNOWN_VERSION, TYPE.keyRevocation], true],
    ['a version 3 certification', [3, 5, TYPE.certGeneric], false],
  ])('%s after the primary key', async (_, body, revoked) => {
    const keyring = await keyringOf(primary, unreadable(TAG.signature, ...body), userId, userBinding);
    expect(keyring).toMatchObject([{ revoked }]);
  });

  test('a revocation after a subkey revokes only that subkey', async () => {
    const revocation = unreadable(TAG.signature, 3, 5, TYPE.subkeyRevocation);
    expect(await keyringOf(binary, revocation)).toMatchObject([{ revoked: false }, { revoked: true }]);
  });

  test('what follows an unreadable primary key is not added to the key before it', async () => {
    const before = [primary, userId, userBinding];
    const after = [subkey, subkeyBinding];
    expect(await fingerprintsOf(...before, unreadable(TAG.publicKey, UNKNOWN_VERSION), ...after)).toHaveLength(1);
    expect(await fingerprintsOf(...before, unreadable(TAG.publicSubkey, UNKNOWN_VERSION), ...after)).toHaveLength(2);
  });
});

describe('a primary key is left out with', async () => {
  const revocation = await signaturePacket(
    keyPacket,
    { key: keyPacket, userID: users[0].userID },
    { signatureType: TYPE.certRevocation, date: daysAgo(1) },
  );
  const photo = packet(TAG.userAttribute, Buffer.of(2, 1, 0));

  test.each([
    ['no self-signature', [userId]],
    ["another user ID's self-signature", [packet(TAG.userID, Buffer.from('other')), userBinding]],
    ['a self-signature that follows a photo', [userId, photo, userBinding]],
    ['its only user ID revoked', [userId, userBinding, packet(TAG.signature, revocation.write())]],
  ])('%s', async (_, packets) => {
    expect(await fingerprintsOf(primary, userId, userBinding)).toEqual([signer.fingerprint]);
    expect(await fingerprintsOf(primary, ...packets)).toEqual([]);
  });
});

test('a signature packet with no type is not genuine', async () => {
  expect(await isGenuine(new openpgp.SignaturePacket(), keyPacket, {})).toBe(false);
});

test('a load failure during verification is rethrown, and is not a bad signature', async () => {
  const failure = Object.assign(new Error('no module'), { code: 'ERR_MODULE_NOT_FOUND' });
  const failing = (error) => ({ signatureType: TYPE.binary, verify: () => Promise.reject(error) });
  expect(await isGenuine(failing(new Error('no match')), keyPacket, {})).toBe(false);
  await expect(isGenuine(failing(failure), keyPacket, {})).rejects.toBe(failure);
});

test('an unknown signer is named by key ID if the signature has no fingerprint', async () => {
  const stranger = (await gpgSigner({ type: 'rsa', rsaBits: 2048 })).privateKey.keyPacket;
  const keyId = stranger.getKeyID().toHex().toUpperCase();
  const keyring = await keyringOf(binary);
  expect(await denialOf(() => verifyOpenPgpMessage(version3Message(stranger, {}), keyring))).toBe(
    `untrusted-signer: signed by GPG key ${keyId}, which is not in the keyring`,
  );
});
