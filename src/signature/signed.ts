import type { Subject } from './notation/subject.ts';
import type { OpenPgpKey } from './openpgp/key.ts';
import type { PublicKey } from './sigstore/public-key.ts';
import type { CertificateIdentity } from './x509/certificate.ts';

export interface NotationSigner {
  readonly kind: 'notation';
  readonly subject: Subject | undefined;
  /**
   * The ARN of the AWS Signer profile version that the signature claims. Any signer can write this, so rely on it only
   * if the certificate chains to a signing authority that the policy trusts for AWS Signer.
   */
  readonly awsProfileVersion: string | undefined;
  readonly identity: CertificateIdentity;
  readonly description: string;
  /** See `idOfNotationSigner`. */
  readonly id: string;
}

export type Signer =
  | NotationSigner
  | { readonly kind: 'openpgp'; readonly key: OpenPgpKey }
  | { readonly kind: 'key'; readonly key: PublicKey }
  | { readonly kind: 'certificate'; readonly identity: CertificateIdentity };

/**
 * The result of verifying a signature: who signed which bytes. verify/accept/ decides whether that meets the policy.
 */
export interface Signed {
  readonly signer: Signer;
  readonly payload: Uint8Array;
  /**
   * The time at which the signature or its certificate chain expires, in epoch milliseconds. Infinity if neither does.
   */
  readonly expiresAt: number;
  /** The earliest verified time from a trusted transparency log or timestamp authority. */
  readonly witnessedAt?: number | undefined;
  /** Why the signature's log entries or timestamps failed to verify, if they did. */
  readonly timeProblem?: string | undefined;
}

export function describeSigner(signer: Signer): string {
  switch (signer.kind) {
    case 'openpgp':
      return `GPG key ${signer.key.fingerprint}`;
    case 'key':
      return `key ${signer.key.source}`;
    case 'notation':
      return signer.description;
    case 'certificate':
      return signer.identity.description;
  }
}
