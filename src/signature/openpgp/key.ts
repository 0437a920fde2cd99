/** A primary key or subkey, with all that its self-signatures and its primary key say about it. Plain data. */
export interface OpenPgpKey {
  readonly fingerprint: string;
  readonly primaryFingerprint: string;
  readonly keyId: string;
  /** Names the raw key material of this key and its primary, however they are wrapped. */
  readonly materialIds: readonly string[];
  readonly packet: Uint8Array;
  readonly createdAt: number;
  readonly expiresAt: number;
  readonly revoked: boolean;
  readonly canSign: boolean;
  /** Set for DSA and for RSA under 2048 bits, which podman accepts and `policy check` warns of. */
  readonly weak: boolean;
}

/** A primary key's fingerprint covers its subkeys. With no list, every key counts. */
export function isAmong(key: OpenPgpKey, fingerprints: readonly string[] | undefined): boolean {
  return !fingerprints || fingerprints.includes(key.fingerprint) || fingerprints.includes(key.primaryFingerprint);
}
