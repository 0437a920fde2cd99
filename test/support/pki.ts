import 'reflect-metadata';
import { KeyObject, randomUUID, X509Certificate } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { daysAgo } from './gpg.ts';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

export const extension = (oid, bytes, critical = false) => new x509.Extension(oid, critical, bytes);
export const der = (tag, ...parts) => {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const long = [length >> 16, length >> 8, length].filter(Boolean).map((each) => each & 255);
  const lengthBytes = length < 128 ? [length] : [0x80 + long.length, ...long];
  return Buffer.concat([Buffer.from([tag, ...lengthBytes]), body]);
};

export const sequence = (...parts) => der(0x30, ...parts);
export const oid = (hex) => der(6, Buffer.from(hex, 'hex'));
export const derTime = (date) => der(0x18, `${date.toISOString().replace(/\D/g, '').slice(0, 14)}Z`);
export const ECDSA_SHA256 = sequence(oid('2a8648ce3d040302'));

/** A certificate from `issuer`, or a self-signed one. With `ca`, it can issue others. */
export async function certify({
  issuer,
  ca,
  pathLength,
  names = [],
  usages,
  extensions = [],
  subject = `CN=${randomUUID()}`,
  algorithm = ALGORITHM,
  keyUsage = ca ? x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign : x509.KeyUsageFlags.digitalSignature,
  notBefore = daysAgo(30),
  notAfter = daysAgo(-30),
}) {
  const webKeys = await crypto.subtle.generateKey(algorithm, true, ['sign', 'verify']);
  const made = await x509.X509CertificateGenerator.create({
    subject,
    issuer: issuer?.subject ?? subject,
    publicKey: webKeys.publicKey,
    signingKey: (issuer?.webKeys ?? webKeys).privateKey,
    signingAlgorithm: issuer ? ALGORITHM : algorithm,
    notBefore,
    notAfter,
    extensions: [
      new x509.BasicConstraintsExtension(Boolean(ca), pathLength, true),
      new x509.KeyUsagesExtension(keyUsage, true),
      ...(names.length > 0
        ? [
            new x509.SubjectAlternativeNameExtension(
              names.map((value) => ({
                type: value.includes('://') ? 'url' : value.includes('@') ? 'email' : 'dns',
                value,
              })),
            ),
          ]
        : []),
      ...(usages ? [new x509.ExtendedKeyUsageExtension(usages.map((usage) => x509.ExtendedKeyUsage[usage]))] : []),
      ...extensions,
    ],
  });
  const certificate = new X509Certificate(Buffer.from(made.rawData));
  const keys = { publicKey: KeyObject.from(webKeys.publicKey), privateKey: KeyObject.from(webKeys.privateKey) };
  return { subject, webKeys, keys, certificate, pem: certificate.toString() };
}
