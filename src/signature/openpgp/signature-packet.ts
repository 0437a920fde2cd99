import * as openpgp from 'openpgp';
import { isLoadFailure } from '../../support/errors.ts';
import type { KeyPacket } from './key-packets.ts';

/** A configuration that refuses no hash. Which hashes are too weak depends on what is signed, so callers decide. */
const ANY_HASH = {
  ...openpgp.config,
  rejectHashAlgorithms: new Set<openpgp.enums.hash>(),
  rejectMessageHashAlgorithms: new Set<openpgp.enums.hash>(),
};

/**
 * True if the signature verifies over `data` under `key`, and has no unknown critical subpacket. It does not check
 * dates, the strength of the hash, or the key's status. It clears the packet's `revocationKeyClass`.
 */
export async function isGenuine(signature: openpgp.SignaturePacket, key: KeyPacket, data: object): Promise<boolean> {
  if (signature.signatureType === null) return false;
  // OpenPGP.js refuses any signature that names a designated revoker. keyring.ts handles those itself.
  signature.revocationKeyClass = null;
  const noDate = null as unknown as Date;
  return signature.verify(key, signature.signatureType, data, noDate, false, ANY_HASH).then(
    () => true,
    (error: unknown) => {
      if (isLoadFailure(error)) throw error;
      return false;
    },
  );
}

export function createdAt(signature: openpgp.SignaturePacket): number {
  return signature.created?.getTime() ?? 0;
}

/** Returns the time at which the signature expires, in epoch milliseconds, or Infinity. */
export function signatureExpiry(signature: openpgp.SignaturePacket): number {
  const seconds = signature.signatureExpirationTime;
  return seconds ? createdAt(signature) + seconds * 1000 : Infinity;
}

export function issuerKeyId(signature: openpgp.SignaturePacket): string {
  return signature.issuerKeyID.toHex().toUpperCase();
}
