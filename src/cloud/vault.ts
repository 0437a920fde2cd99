// Reads keys from the transit engine of Vault or OpenBao.
import { createPublicKey, type KeyObject } from 'node:crypto';
import { dig, digString, isObject } from '../parse/values.ts';
import { KeyGone, type KeyRefOf } from '../policy/keys/key-ref.ts';
import { isRefusal, requireValue } from './call.ts';
import type { KeyService } from './provider.ts';
import { isVaultsOwn, readFromVault, setting } from './vault-client.ts';

/** How many earlier versions of a key are read, to recognise a signature from before a rotation. */
const FORMER_VERSIONS = 8;

export const vault: KeyService<KeyRefOf<'vault'>> = {
  keyPermission: "read on the key's path under transit/keys",

  identity() {
    const role = setting('KUBERNETES_ROLE');
    return role ? `the Vault role ${role}` : 'the Vault token';
  },

  async readKey({ name }, onFormer) {
    const mount = process.env.TRANSIT_SECRET_ENGINE_PATH || 'transit';
    const response = await readFromVault(`${mount}/keys/${name}`).catch((error: unknown) => {
      if (!isRefusal(error, 404) || !isVaultsOwn(error)) throw error;
      const hint = error.message.includes('no handler') ? '; check TRANSIT_SECRET_ENGINE_PATH and VAULT_NAMESPACE' : '';
      throw new KeyGone(error.message + hint);
    });
    if (dig(response, 'data', 'soft_deleted') === true) throw new KeyGone('it is deleted');
    const versions = dig(response, 'data', 'keys');
    const textOf = (version: unknown): string | undefined => digString(versions, String(version), 'public_key');
    const latest = String(dig(response, 'data', 'latest_version'));
    const former = Object.keys(isObject(versions) ? versions : {}).filter((version) => version !== latest);
    for (const version of former.reverse().slice(0, FORMER_VERSIONS)) onFormer?.(() => toKey(textOf(version)));
    if (dig(versions, latest) !== undefined && !textOf(latest)) throw new KeyGone('it has no public half');
    return toKey(textOf(latest));
  },
};

/** Vault writes an Ed25519 key as its bare bytes, and any other in PEM. */
function toKey(text: string | undefined): KeyObject {
  const written = requireValue(text, 'public key');
  if (written.includes('-----BEGIN')) return createPublicKey(written);
  return createPublicKey({
    format: 'jwk',
    key: { kty: 'OKP', crv: 'Ed25519', x: Buffer.from(written, 'base64').toString('base64url') },
  });
}
