import * as openpgp from 'openpgp';
import { isLoadFailure } from '../../support/errors.ts';
import type { KeyPacket } from './key-packets.ts';

/** Which hashes are too weak depends on what is signed, so callers decide that. */
const ANY_HASH = {
  ...openpgp.config,
  rejectHashAlgorithms: new Set<openpgp.enums.hash>(),
  rejectMessageHashAlgorithms: new Set<openpgp.enums.hash>(),
};

/** Checks the cryptography and the critical subpackets of a signature. It checks no date and no key status. */
export async function isGenuine(signature: openpgp.SignaturePacket, key: KeyPacket, data: object): Promise<boolean> {
  if (signature.signatureType === null) return false;
  // OpenPGP.js refuses any signature that names a designated revoker. keyring.ts honours such revokers.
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

export function signatureExpiry(signature: openpgp.SignaturePacket): number {
  const seconds = signature.signatureExpirationTime;
  return seconds ? createdAt(signature) + seconds * 1000 : Infinity;
}

export function issuerKeyId(signature: openpgp.SignaturePacket): string {
  return signature.issuerKeyID.toHex().toUpperCase();
}
