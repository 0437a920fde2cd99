// Reads keys from the transit engine of Vault or OpenBao. As in cosign, environment variables configure the client.
import { createPublicKey } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import path from 'node:path';
import { dig, digString } from '../parse/values.ts';
import { KeyGone, type KeyRefOf } from '../policy/keys/key-ref.ts';
import { callJson, CloudRefusal, requireValue } from './call.ts';
import { type Expiring, ExpiringCache } from './expiring.ts';
import type { KeyService } from './provider.ts';

const SERVICE_ACCOUNT_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';

const logins = new ExpiringCache<string>();
const setting = (name: string): string | undefined =>
  process.env[`VAULT_${name}`] || process.env[`BAO_${name}`] || undefined;

export const vault: KeyService<KeyRefOf<'vault'>> = {
  keyPermission: "read on the key's path under transit/keys",

  identity() {
    const role = setting('KUBERNETES_ROLE');
    return role ? `the Vault role ${role}` : 'the Vault token';
  },

  async readKey({ name }) {
    const mount = process.env.TRANSIT_SECRET_ENGINE_PATH || 'transit';
    const token = await findToken();
    const response = await callVault(`${mount}/keys/${name}`, { token }).catch((error: unknown) => {
      if (error instanceof CloudRefusal && error.status === 403) logins.delete('');
      throw error instanceof CloudRefusal && error.status === 404 ? new KeyGone(error.message) : error;
    });
    if (dig(response, 'data', 'soft_deleted') === true) throw new KeyGone('it is deleted');
    const written = requireValue(
      digString(response, 'data', 'keys', String(dig(response, 'data', 'latest_version')), 'public_key'),
      'public key',
    );
    if (written.includes('-----BEGIN')) return createPublicKey(written);
    return createPublicKey({
      format: 'jwk',
      key: { kty: 'OKP', crv: 'Ed25519', x: Buffer.from(written, 'base64').toString('base64url') },
    });
  },
};

async function findToken(): Promise<string> {
  const role = setting('KUBERNETES_ROLE');
  if (role) return logins.get('', () => logIn(role));
  const token = setting('TOKEN') ?? (await readFile(path.join(homedir(), '.vault-token'), 'utf8').catch(() => ''));
  if (!token) throw new Error('set VAULT_TOKEN, or VAULT_KUBERNETES_ROLE in a pod');
  return token.trim();
}

async function logIn(role: string): Promise<Expiring<string>> {
  const jwt = (await readFile(setting('KUBERNETES_TOKEN_FILE') ?? SERVICE_ACCOUNT_TOKEN, 'utf8')).trim();
  const response = await callVault(`auth/${setting('KUBERNETES_PATH') ?? 'kubernetes'}/login`, { json: { role, jwt } });
  const seconds = Number(dig(response, 'auth', 'lease_duration'));
  return {
    value: requireValue(digString(response, 'auth', 'client_token'), 'token'),
    expiresAt: Date.now() + 1000 * seconds,
  };
}

async function callVault(
  route: string,
  { token, json }: { token?: string; json?: Record<string, string> },
): Promise<unknown> {
  const address = setting('ADDR');
  const caFile = setting('CACERT');
  const namespace = setting('NAMESPACE');
  if (!address) throw new Error('set VAULT_ADDR or BAO_ADDR');
  const headers = { ...(token && { 'x-vault-token': token }), ...(namespace && { 'x-vault-namespace': namespace }) };
  return callJson(`${address.replace(/\/+$/, '')}/v1/${route}`, {
    headers,
    json,
    ca: caFile && (await readFile(caFile, 'utf8')),
  });
}
