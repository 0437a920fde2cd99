import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { readArmor } from '../../src/signature/armor.ts';
import { readPublicKeys } from '../../src/signature/sigstore/public-key.ts';
import { readCertificates } from '../../src/signature/x509/certificate.ts';
import { InputError } from '../../src/support/errors.ts';
import { newKeyPair, publicPem } from '../support/cosign.ts';
import { certify } from '../support/pki.ts';

const block = (label, body = 'AAEC') => `-----BEGIN ${label}-----\n${body}\n-----END ${label}-----\n`;
const keysIn = (text) => readPublicKeys(Buffer.from(text), 'key.pub');
const rsa = (modulusLength) => generateKeyPairSync('rsa', { modulusLength });
const { certificate, pem } = await certify({});

test('armor is read past other text, headers and a checksum', () => {
  expect(readArmor(`note\n${block('A', 'Comment: x\n\n  AAEC\n=AAAA')}note`)).toEqual([
    { label: 'A', bytes: Buffer.of(0, 1, 2) },
  ]);
});

test.each([
  ['a private key', block('A') + block('EC PRIVATE KEY'), 'this is a private key'],
  ['no END line', '-----BEGIN A-----\nAAEC', 'line 1: the A block has no END line'],
  ["another block's END line", block('A').replace('END A', 'END B'), 'has no END line'],
  ['a colon before BEGIN', `:${block('A')}`, 'remove the colon'],
  ['an empty block', block('A', ''), 'is empty'],
  ['foreign characters', block('A', 'AA!C'), 'not valid base64'],
])('armor is refused with %s', (_, text, message) => {
  expect(() => readArmor(text)).toThrow(InputError);
  expect(() => readArmor(text)).toThrow(message);
});

test.each([
  ['P-256', publicPem(newKeyPair()), { type: 'ec', isBeyondPodman: false }],
  ['RSA in PKCS #1', rsa(2048).publicKey.export({ type: 'pkcs1', format: 'pem' }), { type: 'rsa' }],
  ['a certificate', pem, { type: 'ec', isBeyondPodman: true }],
])('a public key is read from %s', (_, text, expected) => {
  expect(keysIn(text)).toMatchObject([expected]);
});

test.each([
  ['no block', 'text', 'expected a PEM public key'],
  ['RSA of 1024 bits', publicPem(rsa(1024)), 'at least 2048 bits'],
  ['another curve', publicPem(newKeyPair('secp256k1')), 'the key must be ECDSA'],
  ['another type', publicPem(generateKeyPairSync('ed448')), 'the key must be ECDSA'],
  ['a GPG key', block('PGP PUBLIC KEY BLOCK'), 'this is a GPG key'],
  ['another block', block('X509 CRL'), 'found X509 CRL'],
  ['a damaged key', block('PUBLIC KEY'), 'the PEM public key is damaged'],
])('a public key is refused with %s', (_, text, message) => {
  expect(() => keysIn(text)).toThrow(InputError);
  expect(() => keysIn(text)).toThrow(message);
});

test('a certificate is read from PEM or DER', () => {
  expect(readCertificates(Buffer.from(pem))).toEqual([certificate.raw]);
  expect(readCertificates(certificate.raw)).toEqual([certificate.raw]);
});

test.each([
  ['one byte', '0', 'expected a PEM certificate'],
  ['a key', publicPem(newKeyPair()), 'expected a PEM certificate'],
  ['a damaged block', block('CERTIFICATE'), 'a certificate is damaged'],
])('a certificate is refused with %s', (_, text, message) => {
  expect(() => readCertificates(Buffer.from(text))).toThrow(message);
});
