import { createPublicKey } from 'node:crypto';
import { GoogleAuth } from 'google-auth-library';
import { digList, digString } from '../parse/values.ts';
import { KeyGone, type KeyRefOf } from '../policy/keys/key-ref.ts';
import { callJson, CloudRefusal, withTimeout, requireValue } from './call.ts';
import type { Expiring } from './expiring.ts';
import type { KeyService, RegistryCloud } from './provider.ts';

const KMS = 'https://cloudkms.googleapis.com/v1';
/** The project ID is a dummy: none is needed, and setting one skips google-auth-library's project discovery. */
const AUTH_OPTIONS = { scopes: 'https://www.googleapis.com/auth/cloud-platform', projectId: '-' };
let auth = new GoogleAuth(AUTH_OPTIONS);

export const google: RegistryCloud & KeyService<KeyRefOf<'google'>> = {
  pullPermission: 'roles/artifactregistry.reader',
  keyPermission: 'cloudkms.cryptoKeyVersions.viewPublicKey, and cloudkms.cryptoKeyVersions.list if no version is named',

  identity() {
    const { GOOGLE_APPLICATION_CREDENTIALS: file, KUBERNETES_SERVICE_HOST: isInPod } = process.env;
    if (file) return `the Google credentials in ${file}`;
    return isInPod ? "the pod's Google workload identity" : "Google's application default credentials";
  },

  async login() {
    const { value: password, expiresAt } = await accessToken();
    return { value: { username: 'oauth2accesstoken', password }, expiresAt };
  },

  async readKey({ key, version }) {
    const headers = { authorization: `Bearer ${(await accessToken()).value}` };
    const versions = `${KMS}/${key}/cryptoKeyVersions`;
    try {
      const number = version ?? (await newestVersion(versions, headers));
      return createPublicKey(
        requireValue(digString(await callJson(`${versions}/${number}/publicKey`, { headers }), 'pem'), 'key'),
      );
    } catch (error) {
      const isGone =
        error instanceof CloudRefusal &&
        (error.status === 404 || (error.status === 400 && /DISABLED|DESTROY|not enabled/.test(error.message)));
      throw isGone ? new KeyGone(error.message) : error;
    }
  },
};

async function accessToken(): Promise<Expiring<string>> {
  const client = await withTimeout(auth.getClient());
  const { token } = await withTimeout(client.getAccessToken()).catch((error: unknown) => {
    // Replace the client: google-auth-library shares a pending token request with later callers, even if it hangs.
    auth = new GoogleAuth(AUTH_OPTIONS);
    throw error;
  });
  return { value: requireValue(token, 'token'), expiresAt: client.credentials.expiry_date ?? 0 };
}

async function newestVersion(versions: string, headers: Record<string, string>): Promise<string> {
  const query = new URLSearchParams({ filter: 'state=ENABLED', orderBy: 'name desc', pageSize: '1000' });
  const enabled = digList(await callJson(`${versions}?${String(query)}`, { headers }), 'cryptoKeyVersions');
  if (enabled.length === 0) throw new KeyGone('it has no enabled version');
  return String(Math.max(...enabled.map((each) => Number(digString(each, 'name')?.split('/').at(-1)))));
}
