import type { Reference } from '../../image/reference.ts';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { type Offer, type Sighting, underOwnKey } from '../proposals.ts';
import { underSignedNames } from './signed-names.ts';

export async function sightOpenPgp(stored: StoredSignature, image: Reference, offer: Offer): Promise<Sighting> {
  // OpenPGP.js is large, so it loads only once a GPG signature turns up.
  const { readSignedMessage } = await import('../../signature/openpgp/message.ts');
  const { payload, keyId, fingerprint } = await readSignedMessage(stored.bytes);
  const proposals = offer.keys.flatMap((ownKey) => {
    const keyring = ownKey.kind === 'keyring' ? ownKey.keyring : [];
    const signer = keyring.find((key) => key.keyId === keyId);
    if (!signer) return [];
    const hasOthers = keyring.some(({ primaryFingerprint }) => primaryFingerprint !== signer.primaryFingerprint);
    const fields = { keyType: 'GPGKeys', keyPath: ownKey.file.name } as const;
    const pin = hasOthers && { fingerprints: [signer.primaryFingerprint] };
    return underSignedNames({ stored, payload, image, offer }, (signedIdentity, rank) =>
      underOwnKey(ownKey, { type: 'signedBy', ...fields, ...pin, signedIdentity }, rank),
    );
  });
  return proposals.length > 0 ? { proposals } : { proposals, keyToAskFor: `the GPG key ${fingerprint ?? keyId}` };
}
