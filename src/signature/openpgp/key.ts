/**
 * A primary key or subkey, with the status that its self-signatures and its primary key give it. It is plain data, so
 * it can be sent to a worker thread.
 */
export interface OpenPgpKey {
  readonly fingerprint: string;
  readonly primaryFingerprint: string;
  readonly keyId: string;
  /** Hashes of the raw key material of this key and its primary key. The same key has the same ID in any format. */
  readonly materialIds: readonly string[];
  readonly packet: Uint8Array;
  readonly createdAt: number;
  readonly expiresAt: number;
  readonly revoked: boolean;
  readonly canSign: boolean;
  /** True for DSA and for RSA under 2048 bits, which podman accepts and `policy check` warns of. */
  readonly weak: boolean;
}

/** True if the list has the fingerprint of the key or of its primary key, or if there is no list. */
export function isAmong(key: OpenPgpKey, fingerprints: readonly string[] | undefined): boolean {
  return !fingerprints || fingerprints.includes(key.fingerprint) || fingerprints.includes(key.primaryFingerprint);
}
