import { createPublicKey } from 'node:crypto';
import { digList, digString } from '../parse/values.ts';
import { KeyGone, type KeyRefOf } from '../policy/keys/key-ref.ts';
import { callJson, isRefusal, requireValue } from './call.ts';
import { ExpiringCache } from './expiring.ts';
import { describeIdentity, fetchToken, type GoogleToken, universeDomain } from './google-identity.ts';
import type { KeyService, RegistryCloud } from './provider.ts';

const tokens = new ExpiringCache<GoogleToken>();

export const google: RegistryCloud & KeyService<KeyRefOf<'google'>> = {
  pullPermission: 'roles/artifactregistry.reader',
  keyPermission: 'cloudkms.cryptoKeyVersions.viewPublicKey, and cloudkms.cryptoKeyVersions.list if no version is named',
  identity: describeIdentity,

  async login() {
    const { value, expiresAt } = await fetchToken();
    return { value: { username: 'oauth2accesstoken', password: value.token }, expiresAt };
  },

  async readKey({ key, version }) {
    const versions = `${key}/cryptoKeyVersions`;
    try {
      const number = version ?? (await newestVersion(versions));
      return createPublicKey(requireValue(digString(await callKms(`${versions}/${number}/publicKey`), 'pem'), 'key'));
    } catch (error) {
      const isGone =
        isRefusal(error, 404) || (isRefusal(error, 400) && /DISABLED|DESTROY|not enabled/.test(error.message));
      throw isGone ? new KeyGone(error.message) : error;
    }
  },
};

function callKms(route: string): Promise<unknown> {
  return tokens.use('', fetchToken, 401, ({ token, quotaProject }) =>
    callJson(`https://cloudkms.${universeDomain()}/v1/${route}`, {
      headers: { authorization: `Bearer ${token}`, ...(quotaProject && { 'x-goog-user-project': quotaProject }) },
    }),
  );
}

async function newestVersion(versions: string): Promise<string> {
  const query = new URLSearchParams({ filter: 'state=ENABLED', orderBy: 'name desc', pageSize: '1000' });
  const enabled = digList(await callKms(`${versions}?${String(query)}`), 'cryptoKeyVersions');
  if (enabled.length === 0) throw new KeyGone('it has no enabled version');
  return String(Math.max(...enabled.map((each) => Number(digString(each, 'name')?.split('/').at(-1)))));
}
