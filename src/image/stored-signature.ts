export type SignatureStore = 'lookaside' | 'extension' | 'sig-tag' | 'att-tag' | 'referrer';

/**
 * - `openpgp`: a signed OpenPGP message with a simple-signing payload
 * - `cosign`: a simple-signing payload, with its signature in the annotations
 * - `dsse`: an attestation envelope, with its certificate and log entry in the annotations
 * - `bundle`: a Sigstore bundle, which holds a signature or an attestation
 * - `notation-jws`, `notation-cose`: a Notary Project signature, in either envelope
 * - `signed-manifest`: a bare in-toto statement, in a manifest that cosign has signed
 */
export type SignatureFormat = (typeof SIGNATURE_FORMATS)[number];

export const SIGNATURE_FORMATS = [
  'openpgp',
  'cosign',
  'dsse',
  'bundle',
  'notation-jws',
  'notation-cose',
  'signed-manifest',
] as const;

/** An attestation of more than this is downloaded for one check alone, and only one such check runs at a time. */
export const LARGE_BLOB_BYTES = 4 * 2 ** 20;

/** A signature or attestation as fetched from a registry or a signature server. Nothing in it has been verified. */
export interface StoredSignature {
  readonly store: SignatureStore;
  /**
   * Identifies the signature where it is stored, such as a lookaside's `signature-2` or the start of a layer's digest.
   */
  readonly label: string;
  /** The URL that it was fetched from, if that is not the registry. */
  readonly url?: string | undefined;
  readonly format: SignatureFormat;
  readonly bytes: Uint8Array;
  readonly annotations: Readonly<Record<string, string>>;
  /** For `signed-manifest`: the digest of the manifest that holds the statement, and one signature of that manifest. */
  readonly manifest?: { readonly digest: string; readonly signature: StoredSignature } | undefined;
}
