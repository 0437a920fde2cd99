import type { Subject } from './notation/subject.ts';
import type { OpenPgpKey } from './openpgp/key.ts';
import type { PublicKey } from './sigstore/public-key.ts';
import type { CertificateIdentity } from './x509/certificate.ts';

export interface NotationSigner {
  readonly kind: 'notation';
  readonly subject: Subject | undefined;
  /** What the envelope says. It means something only under a signing authority that the policy trusts for it. */
  readonly awsProfileVersion: string | undefined;
  readonly identity: CertificateIdentity;
  readonly description: string;
}

export type Signer =
  | NotationSigner
  | { readonly kind: 'openpgp'; readonly key: OpenPgpKey }
  | { readonly kind: 'key'; readonly key: PublicKey }
  | { readonly kind: 'certificate'; readonly identity: CertificateIdentity };

/** All that a back end proves: who signed these bytes. Whether that is good enough is decided elsewhere. */
export interface Signed {
  readonly signer: Signer;
  readonly payload: Uint8Array;
  /** When the signature itself, or its certificate chain, stops being good. */
  readonly expiresAt: number;
  /** The earliest time that a trusted log or timestamp authority vouches for. */
  readonly witnessedAt?: number | undefined;
  /** Why a log entry or timestamp that it carries did not count. */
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
