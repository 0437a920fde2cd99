// Keys and signatures as GnuPG and Sequoia really write them.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { simpleSigning } from '../support/gpg.ts';
import { outcomeWith } from '../support/judge.ts';
import { must, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { gnupgKey } from './support/gnupg.ts';

const registry = await Registry.start();
afterAll(registry.close);
const outcome = (image, key) =>
  outcomeWith(registry)(image, { type: 'signedBy', keyType: 'GPGKeys', keyPath: 'key' }, { files: { key } });

async function signedWith(options, ...args) {
  const [key, image] = [await gnupgKey(options), registry.push()];
  onTestFinished(key.stop);
  registry.addLookaside(image, await key.message(simpleSigning(image), ...args));
  return { key, image };
}

test.each([
  'rsa2048',
  'dsa2048',
  'ed25519',
  'nistp256',
  'nistp384',
  'nistp521',
  'brainpoolP256r1',
  'brainpoolP384r1',
  'brainpoolP512r1',
])('GnuPG %s', async (algorithm) => {
  const { key, image } = await signedWith({ algorithm });
  expect(await outcome(image, await key.export())).toBe('allow');
  expect(await outcome(image, await key.export('--armor'))).toBe('allow');
});

test.each([
  [['--compress-algo', 'none'], 'allow'],
  [['--compress-algo', 'zlib'], 'allow'],
  [['--compress-algo', 'bzip2'], 'allow'],
  [['--textmode'], 'allow'],
  [['--digest-algo', 'SHA1'], 'bad-signature'],
  [['--default-sig-expire', '1d'], 'expired'],
])('GnuPG %j: %s', async (args, expected) => {
  const { key, image } = await signedWith({ algorithm: 'rsa2048' }, ...args);
  expect(await outcome(image, await key.export())).toBe(expected);
});

test('a GnuPG subkey, through expiry, extension and revocation of its primary key', async () => {
  const { key, image } = await signedWith({ subkey: 'rsa2048', expires: '7d' });
  const lapsed = await key.export();
  expect(await outcome(image, lapsed)).toBe('expired');
  await key.extend();
  const extended = await key.export();
  expect(await outcome(image, Buffer.concat([extended, lapsed]))).toBe('allow');
  await key.revoke();
  expect(await outcome(image, Buffer.concat([await key.export(), extended]))).toBe('revoked');
});

test("Sequoia's default key", async () => {
  const image = registry.push();
  const cwd = scratch({ payload: simpleSigning(image) });
  await must('sq', ['key', 'generate', '--userid', 'Release', '--export', 'key'], { cwd });
  await must('sq', ['sign', '--binary', '--signer-key', 'key', '--output', 'signed', 'payload'], { cwd });
  registry.addLookaside(image, readFileSync(path.join(cwd, 'signed')));
  expect(await outcome(image, await must('sq', ['key', 'extract-cert', 'key'], { cwd }))).toBe('allow');
});
