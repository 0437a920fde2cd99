// The public ID of a signer, which reports, logs and `audit --signed-by` use. Users store these, so the forms are fixed.
import type { X509Certificate } from 'node:crypto';
import { sha256 } from '../support/bytes.ts';
import { profileOf } from './notation/aws-signer.ts';
import type { Signer } from './signed.ts';
import { distinguishedNames } from './x509/certificate.ts';

/** Returns `sha256:` and the hex SHA-256 of a key's DER SubjectPublicKeyInfo. */
export function idOfKey(spki: Uint8Array): string {
  return `sha256:${sha256(spki).toString('hex')}`;
}

/** Returns a key's hash, a GPG key's primary fingerprint, or a certificate's issuer, a space and its subject. */
export function idOfSigner(signer: Signer): string {
  switch (signer.kind) {
    case 'key':
      return idOfKey(signer.key.spki);
    case 'openpgp':
      return signer.key.primaryFingerprint;
    case 'certificate':
      return signer.identity.id;
    case 'notation':
      return signer.id;
  }
}

/**
 * Returns the certificate's X.509 issuer, a space and its subject. All customers of AWS Signer share one subject, so
 * there the signing profile takes its place.
 */
export function idOfNotationSigner(leaf: X509Certificate, awsProfileVersion?: string): string {
  const { issuer, subject } = distinguishedNames(leaf);
  return `${issuer} ${awsProfileVersion === undefined ? subject : profileOf(awsProfileVersion)}`;
}
