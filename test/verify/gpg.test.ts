import { deflateRawSync } from 'node:zlib';
import * as openpgp from 'openpgp';
import { afterAll, describe, expect, test } from 'vitest';
import {
  craftedMessage,
  DAY,
  daysAgo,
  gpgSigner,
  literalPacket,
  packet,
  signaturePacket,
  signerOf,
  simpleSigning,
  version3Message,
} from '../support/gpg.ts';
import { judgeWith, outcomeWith, scoped } from '../support/judge.ts';
import { Registry, toJson } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const [release, other, rsa] = [await gpgSigner(), await gpgSigner(), await gpgSigner({ type: 'rsa', rsaBits: 2048 })];
const withKeyring = (...parts) =>
  release.requirement({ keyData: Buffer.concat(parts.map((part) => Buffer.from(part))).toString('base64') });

async function storing(makeMessage) {
  const image = registry.push();
  registry.addLookaside(image, await makeMessage(simpleSigning(image)));
  return image;
}

describe('keys', () => {
  test.each([
    [{ type: 'rsa', rsaBits: 2048 }],
    ...['ed25519Legacy', 'nistP256', 'nistP384', 'nistP521', 'brainpoolP256r1', 'brainpoolP512r1'].map((curve) => [
      { curve },
    ]),
    [{ type: 'curve25519', config: { v6Keys: true } }],
  ])('%j', async (options) => {
    const signer = await gpgSigner(options);
    const image = await signer.sign(registry.push());
    expect(await judge(image, signer.requirement())).toMatchObject({
      outcome: 'allow',
      digest: image.digest,
      reason: `signed by GPG key ${signer.fingerprint}`,
    });
    expect(await judge(image, other.requirement())).toMatchObject({
      outcome: 'untrusted-signer',
      reason: expect.stringContaining(signer.fingerprint),
    });
  });

  test('keyPath, keyPaths and keyData each decide', async () => {
    const image = await release.sign(registry.push());
    const files = { 'release.gpg': release.privateKey.toPublic().write(), 'other.gpg': other.armored };
    const under = (fields) => outcome(image, release.requirement({ keyData: undefined, ...fields }), { files });
    expect(await under({ keyPath: '/etc/pki/release.gpg' })).toBe('allow');
    expect(await under({ keyPath: '/etc/pki/other.gpg' })).toBe('untrusted-signer');
    expect(await under({ keyPaths: ['other.gpg', 'release.gpg'] })).toBe('allow');
    expect(await under({ keyPaths: ['other.gpg'] })).toBe('untrusted-signer');
    expect(await under({ keyPaths: [] })).toBe('untrusted-signer');
    expect(await under({ keyData: '' })).toBe('untrusted-signer');
  });

  test('a keyType other than GPGKeys, and signedBaseLayer, reject', async () => {
    const image = await release.sign(registry.push());
    expect(await outcome(image, release.requirement({ keyType: 'X509Certificates' }))).toBe('rejected');
    expect(await outcome(image, { type: 'signedBaseLayer', baseLayerIdentity: { type: 'matchExact' } })).toBe(
      'rejected',
    );
  });

  test('every armor block counts, whatever text stands between', async () => {
    const keyring = withKeyring(
      'Our keys:\n',
      other.armored,
      '\npub 2030 The second one\n',
      release.armored,
      'The end',
    );
    for (const signer of [release, other])
      expect(await outcome(await signer.sign(registry.push()), keyring)).toBe('allow');
  });

  test('an old key, with a Latin-1 name and a SHA-1 self-signature, is good', async () => {
    const key = rsa.privateKey.keyPacket;
    const userID = { write: () => Buffer.from('J\xf6rg', 'latin1') };
    const binding = await signaturePacket(key, { key, userID }, { signatureType: 0x13, hashAlgorithm: 2 });
    const keyring = withKeyring(
      packet(6, key.writePublicKey()),
      packet(13, userID.write()),
      packet(2, binding.write()),
    );
    expect(await outcome(await rsa.sign(registry.push()), keyring)).toBe('allow');
  });
});

describe('subkeys', async () => {
  const signer = await gpgSigner({ subkeys: [{ sign: true }, { sign: true }] });
  const [first, second] = signer.privateKey.subkeys;
  const signWith = (key) => signer.sign(registry.push(), { signingKeyIDs: key.getKeyID() });

  test('fingerprints: a primary key covers its subkeys, and a subkey only itself', async () => {
    const pinned = (key) => signer.requirement({ fingerprints: [key.getFingerprint()] });
    expect(await outcome(await signWith(first), pinned(signer.privateKey))).toBe('allow');
    expect(await outcome(await signWith(first), pinned(first))).toBe('allow');
    expect(await outcome(await signWith(second), pinned(first))).toBe('untrusted-signer');
    expect(await outcome(await signWith(signer.privateKey), pinned(first))).toBe('untrusted-signer');
  });

  test('a subkey retired after signing verifies nothing, and its sibling stands', async () => {
    const key = signer.privateKey.clone();
    key.subkeys[0] = await first.revoke(signer.privateKey.keyPacket, {
      flag: openpgp.enums.reasonForRevocation.keyRetired,
    });
    const keyring = withKeyring(signer.armored, key.toPublic().armor());
    expect(await outcome(await signWith(first), keyring)).toBe('revoked');
    expect(await outcome(await signWith(second), keyring)).toBe('allow');
  });

  test('a subkey falls with its primary key', async () => {
    expect(await outcome(await signWith(first), signerOf(await signer.privateKey.revoke()).requirement())).toBe(
      'revoked',
    );
    const brief = await gpgSigner({
      keyExpirationTime: (7 * DAY) / 1000,
      subkeys: [{ sign: true, keyExpirationTime: 0 }],
    });
    expect(await outcome(await brief.sign(registry.push()), brief.requirement())).toBe('expired');
  });

  test('a subkey expires by itself', async () => {
    const brief = await gpgSigner({ subkeys: [{ sign: true, keyExpirationTime: (7 * DAY) / 1000 }] });
    expect(await outcome(await brief.sign(registry.push()), brief.requirement())).toBe('expired');
  });

  test('a subkey counts only if it is bound, agrees to it, and is meant for signing', async () => {
    const image = await signWith(first);
    const key = release.privateKey.keyPacket;
    const data = { key, bind: first.keyPacket };
    const consent = await signaturePacket(first.keyPacket, data, { signatureType: 0x19 });
    const grafted = (binding) =>
      withKeyring(
        release.privateKey.toPublic().write(),
        packet(14, first.keyPacket.writePublicKey()),
        packet(2, binding.write()),
      );
    const bound = async (properties) =>
      grafted(
        await signaturePacket(key, data, {
          signatureType: 0x18,
          keyFlags: [2],
          embeddedSignature: consent,
          ...properties,
        }),
      );
    expect(await outcome(image, await bound({}))).toBe('allow');
    expect(await outcome(image, await bound({ embeddedSignature: null }))).toBe('untrusted-signer');
    expect(await outcome(image, await bound({ keyFlags: [0x20] }))).toBe('untrusted-signer');
    expect(await outcome(image, grafted(first.bindingSignatures[0]))).toBe('untrusted-signer');
  });
});

describe('expiry and revocation are judged now', () => {
  test('a key that expired after signing is refused until it is extended', async () => {
    const lapsed = await gpgSigner({ keyExpirationTime: (7 * DAY) / 1000 });
    const image = await lapsed.sign(registry.push());
    expect(await outcome(image, lapsed.requirement())).toBe('expired');
    const { publicKey: extended } = await openpgp.reformatKey({
      privateKey: lapsed.privateKey,
      userIDs: [{ name: 'Release' }],
      keyExpirationTime: (99 * DAY) / 1000,
    });
    for (const keyring of [[extended], [lapsed.armored, extended], [extended, lapsed.armored]])
      expect(await outcome(image, withKeyring(...keyring))).toBe('allow');
  });

  test.each(['noReason', 'keySuperseded', 'keyCompromised', 'keyRetired'])(
    'revoked with %s, even beside a stale copy',
    async (reason) => {
      const image = await release.sign(registry.push());
      const revoked = signerOf(
        await release.privateKey.revoke({ flag: openpgp.enums.reasonForRevocation[reason] }),
      ).armored;
      for (const keyring of [[revoked], [release.armored, revoked], [revoked, release.armored]])
        expect(await outcome(image, withKeyring(...keyring))).toBe('revoked');
    },
  );

  test('a revocation in one scope holds in all', async () => {
    const revoked = signerOf(await release.privateKey.revoke()).requirement();
    expect(
      await outcome(
        await release.sign(registry.push()),
        scoped({ [registry.host]: release.requirement(), 'other.example': revoked }),
      ),
    ).toBe('revoked');
  });

  test('a revocation certificate applies wherever it stands, and a forged one does not', async () => {
    const image = await release.sign(registry.push());
    const certificate = await (await release.privateKey.revoke()).getRevocationCertificate();
    expect(await outcome(image, withKeyring(release.armored, other.armored, certificate))).toBe('revoked');
    const forged = await signaturePacket(
      release.privateKey.keyPacket,
      { key: other.privateKey.keyPacket },
      { signatureType: 0x20 },
    );
    expect(await outcome(image, withKeyring(release.privateKey.toPublic().write(), packet(2, forged.write())))).toBe(
      'allow',
    );
  });

  test('a revocation is never passed over, whatever form it is added in', async () => {
    const image = await release.sign(registry.push());
    const revoked = await release.privateKey.revoke();
    const certificate = await revoked.getRevocationCertificate();
    expect(
      await outcome(image, withKeyring(release.armored, certificate.replaceAll('PUBLIC KEY BLOCK', 'ARMORED FILE'))),
    ).toBe('revoked');
    expect(
      await outcome(
        image,
        scoped({ [registry.host]: release.requirement(), 'other.example': withKeyring(other.armored, certificate) }),
      ),
    ).toBe('revoked');
    await expect(outcome(image, withKeyring(release.armored, revoked.toPublic().write()))).rejects.toThrow(
      'mixes armored and binary',
    );
    await expect(outcome(image, withKeyring(release.armored, `:${certificate}`))).rejects.toThrow('remove the colon');
  });

  test("a designated revoker's revocation holds", async () => {
    const image = await release.sign(registry.push());
    const [key, revoker] = [release.privateKey.keyPacket, other.privateKey.keyPacket];
    const naming = await signaturePacket(
      key,
      { key },
      {
        signatureType: 0x1f,
        revocationKeyClass: 0x80,
        revocationKeyAlgorithm: revoker.algorithm,
        revocationKeyFingerprint: revoker.getFingerprintBytes(),
      },
    );
    const revocation = await signaturePacket(revoker, { key }, { signatureType: 0x20 });
    const keyring = (...signatures) =>
      withKeyring(
        release.privateKey.toPublic().write(),
        packet(6, key.writePublicKey()),
        ...signatures.map((each) => packet(2, each.write())),
      );
    expect(await outcome(image, keyring(naming))).toBe('allow');
    expect(await outcome(image, keyring(revocation))).toBe('allow');
    expect(await outcome(image, keyring(naming, revocation))).toBe('revoked');
  });

  test('a signature has an expiry of its own', async () => {
    const lasting = (days) =>
      storing((payload) =>
        craftedMessage(release.privateKey.keyPacket, payload, {
          signatureExpirationTime: (days * DAY) / 1000,
          signatureNeverExpires: false,
        }),
      );
    expect(await outcome(await lasting(1), release.requirement())).toBe('expired');
    expect(await judge(await lasting(6), release.requirement())).toMatchObject({
      outcome: 'allow',
      validUntil: expect.closeTo(+daysAgo(-1), -5),
    });
  });
});

describe('messages', () => {
  const key = rsa.privateKey.keyPacket;
  const compressed = (bytes) => packet(8, Buffer.concat([Buffer.from([1]), deflateRawSync(bytes)]));

  test.each([
    ['compressed', async (payload) => compressed(await rsa.message(payload))],
    ['signature first', (payload) => craftedMessage(key, payload)],
    ['version 3', (payload) => version3Message(key, payload)],
    ['version 3, compressed, SHA-512', (payload) => compressed(version3Message(key, payload, { hash: 'sha512' }))],
    ['framed', async (payload) => Buffer.concat([Buffer.from('\0simple-signing\n'), await rsa.message(payload)])],
  ])('%s is good', async (_, make) => expect(await outcome(await storing(make), rsa.requirement())).toBe('allow'));

  test.each([
    ['SHA-1', (payload) => craftedMessage(key, payload, { hashAlgorithm: 2 })],
    ['MD5', (payload) => version3Message(key, payload, { hash: 'md5' })],
    ['version 3 with SHA-1', (payload) => version3Message(key, payload, { hash: 'sha1' })],
    ['a standalone signature, which covers no data', (payload) => craftedMessage(key, payload, { signatureType: 2 })],
    ['a version 3 certification', (payload) => version3Message(key, payload, { type: 0x10 })],
    ['older than its key', (payload) => craftedMessage(key, payload, { date: daysAgo(20) })],
    [
      'an unknown critical notation',
      (payload) =>
        craftedMessage(key, payload, {
          rawNotations: [{ name: 'x@example.com', value: new Uint8Array(1), critical: true }],
        }),
    ],
    ['not signed', (payload) => literalPacket(toJson(payload))],
    ['detached', (payload) => rsa.message(payload, { detached: true })],
    ['armored', (payload) => rsa.message(payload, { format: 'armored' })],
    ['signed twice', (payload) => rsa.message(payload, { signingKeys: [rsa.privateKey, other.privateKey] })],
    [
      'a second payload in front',
      async (payload) => Buffer.concat([literalPacket(toJson(payload)), await rsa.message('{}')]),
    ],
    [
      'a second payload behind',
      async (payload) => Buffer.concat([await rsa.message(payload), literalPacket(toJson(payload))]),
    ],
    ['empty', () => Buffer.alloc(0)],
  ])('%s is a bad signature', async (_, make) =>
    expect(await outcome(await storing(make), rsa.requirement())).toBe('bad-signature'),
  );

  test('a version 3 signature answers to the same key checks', async () => {
    const image = await storing((payload) => version3Message(key, payload));
    expect(await outcome(image, signerOf(await rsa.privateKey.revoke()).requirement())).toBe('revoked');
  });

  test('a compression bomb meets the limit, and spoils no good signature', async () => {
    const image = await storing(() => compressed(literalPacket(Buffer.alloc(2 ** 27))));
    expect(await judge(image, rsa.requirement())).toMatchObject({
      outcome: 'limit-exceeded',
      reason: expect.stringContaining('decompressedBytes'),
    });
    expect(await outcome(await rsa.sign(image), rsa.requirement())).toBe('allow');
  });

  test.each([
    ['an unknown top-level field', (payload) => ({ ...payload, more: 1 })],
    ['an unknown critical field', (payload) => ({ ...payload, critical: { ...payload.critical, more: 1 } })],
    [
      'another type',
      (payload) => ({ ...payload, critical: { ...payload.critical, type: 'cosign container image signature' } }),
    ],
    ['a null optional', (payload) => ({ ...payload, optional: null })],
    ['a fractional timestamp', (payload) => ({ ...payload, optional: { timestamp: 1.5 } })],
    ['a duplicate key', (payload) => JSON.stringify(payload).replace('{', '{"optional":{},')],
  ])('a payload with %s is a bad signature', async (_, edit) => {
    expect(await outcome(await storing((payload) => release.message(edit(payload))), release.requirement())).toBe(
      'bad-signature',
    );
  });

  test('of several failures, the one that got furthest is reported', async () => {
    const image = await storing(() => Buffer.from('<html>'));
    expect(await outcome(await other.sign(image), release.requirement())).toBe('untrusted-signer');
    await release.sign(image, { payload: simpleSigning({ ...image, digest: registry.push().digest }) });
    expect(await outcome(image, release.requirement())).toBe('digest-mismatch');
    await release.sign(registry.retag(image, 'other'));
    await other.sign(image);
    expect(await outcome(image, release.requirement())).toBe('identity-mismatch');
    expect(await outcome(await release.sign(image), release.requirement())).toBe('allow');
  });
});

describe('signedIdentity', () => {
  const remap = (prefix, signedPrefix) => ({
    type: 'remapIdentity',
    prefix: `${registry.host}${prefix}`,
    signedPrefix,
  });
  const own = `${registry.host}/team/app`;
  test.each([
    [undefined, `${own}:1.0`, 'allow', 'allow'],
    [undefined, `${own}:2.0`, 'identity-mismatch', 'allow'],
    [undefined, own, 'identity-mismatch', 'identity-mismatch'],
    [undefined, `${own}2:1.0`, 'identity-mismatch', 'identity-mismatch'],
    [undefined, 'Not A Name', 'identity-mismatch', 'identity-mismatch'],
    [{ type: 'matchRepoDigestOrExact' }, `${own.replace('localhost', 'LOCALHOST')}:1.0`, 'allow', 'allow'],
    [{ type: 'matchExact' }, `${own}:1.0`, 'allow', 'identity-mismatch'],
    [{ type: 'matchRepository' }, own, 'allow', 'allow'],
    [{ type: 'matchRepository' }, 'v.example/app:1.0', 'identity-mismatch', 'identity-mismatch'],
    [{ type: 'exactReference', dockerReference: 'app:7' }, 'docker.io/library/app:7', 'allow', 'allow'],
    [
      { type: 'exactReference', dockerReference: 'app:8' },
      'docker.io/library/app:7',
      'identity-mismatch',
      'identity-mismatch',
    ],
    [{ type: 'exactRepository', dockerRepository: 'v.example/app:ignored' }, 'v.example/app:7', 'allow', 'allow'],
    [
      { type: 'exactRepository', dockerRepository: 'v.example/other' },
      'v.example/app:7',
      'identity-mismatch',
      'identity-mismatch',
    ],
    [remap('/team', 'v.example/x'), 'v.example/x/app:1.0', 'allow', 'allow'],
    [remap('/team', 'v.example/y'), 'v.example/x/app:1.0', 'identity-mismatch', 'identity-mismatch'],
    [remap('/te', 'v.example/x'), 'v.example/xam/app:1.0', 'identity-mismatch', 'identity-mismatch'],
    [remap('/elsewhere', 'v.example'), `${own}:1.0`, 'allow', 'allow'],
    [remap('/team', 'docker.io'), 'docker.io/library/app:1.0', 'identity-mismatch', 'identity-mismatch'],
  ])('%# %j', async (signedIdentity, signedAs, byTag, byDigest) => {
    const image = registry.push('team/app');
    await release.sign({ ...image, ref: signedAs });
    const requirement = release.requirement({ signedIdentity });
    expect(await outcome(image.ref, requirement)).toEqual(byTag);
    expect(await outcome(image.byDigest, requirement)).toEqual(byDigest);
  });
});
