// Calls Entra ID directly: one POST is not worth the 30 MiB of its SDK. Each token is scoped to one service, and never
// to Azure Resource Manager.
import { execFile } from 'node:child_process';
import { createPublicKey } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import { dig, digString, digStrings, tryParseJson } from '../parse/values.ts';
import { KeyGone, type KeyRefOf } from '../policy/keys/key-ref.ts';
import { isMissingFile } from '../support/errors.ts';
import { callJson, CLOUD_TIMEOUT_MS, CloudRefusal, isRefusal, requireValue } from './call.ts';
import { type Expiring, ExpiringCache } from './expiring.ts';
import { badSetting, signingIn } from './failure.ts';
import type { KeyService, RegistryCloud } from './provider.ts';

const REGISTRY_SCOPE = 'https://containerregistry.azure.net/.default';
const REFRESH_TOKEN_USER = '00000000-0000-0000-0000-000000000000';
const HOUR_MS = 3_600_000;

const tokens = new ExpiringCache<string>();

export const azure: RegistryCloud & KeyService<KeyRefOf<'azure'>> = {
  pullPermission: 'the role AcrPull, or Container Registry Repository Reader',
  keyPermission: 'the role Key Vault Reader, or the permission to get keys',

  identity() {
    const { AZURE_CLIENT_ID: id = '' } = process.env;
    return hasOwnIdentity() ? `the Entra identity ${id}` : "the Azure CLI's login";
  },

  permissionFor({ host }) {
    return host.includes('.managedhsm.') ? "the HSM's own role Managed HSM Crypto Auditor, or Crypto User" : undefined;
  },

  async login(host) {
    const { AZURE_TENANT_ID: tenant } = process.env;
    const response = await withToken(REGISTRY_SCOPE, (token) => {
      const form = { grant_type: 'access_token', service: host, ...(tenant && { tenant }), access_token: token };
      return callJson(`https://${host}/oauth2/exchange`, { form });
    });
    const password = requireValue(digString(response, 'refresh_token'), 'login');
    return { value: { username: REFRESH_TOKEN_USER, password }, expiresAt: expiryOfJwt(password) };
  },

  async readKey({ host, name, version }) {
    const url = `https://${host}/keys/${name}${version ? `/${version}` : ''}?api-version=7.4`;
    const response = await withToken(`https://${host.replace(/^[^.]+\./, '')}/.default`, (token) =>
      callJson(url, { headers: { authorization: `Bearer ${token}` } }),
    ).catch((error: unknown) => {
      const isGone = isRefusal(error, 404) || (error instanceof CloudRefusal && error.message.includes('KeyDisabled'));
      throw isGone ? new KeyGone(error.message) : error;
    });
    if (dig(response, 'attributes', 'enabled') === false) throw new KeyGone('it is disabled');
    const { kty = '', crv, x, y, n, e } = digStrings(response, 'key');
    return createPublicKey({ format: 'jwk', key: { kty: kty.replace('-HSM', ''), crv, x, y, n, e } });
  },
};

function hasOwnIdentity(): boolean {
  return Boolean(process.env.AZURE_FEDERATED_TOKEN_FILE || process.env.AZURE_CLIENT_SECRET);
}

function withToken(scope: string, call: (token: string) => Promise<unknown>): Promise<unknown> {
  return tokens.use(scope, () => signingIn(hasOwnIdentity() ? askEntra(scope) : askCli(scope)), 401, call);
}

/** AKS sets AZURE_AUTHORITY_HOST, and cosign reads AZURE_ENVIRONMENT. A key vault's host shows its cloud too. */
function authorityFor(scope: string): string {
  const { AZURE_AUTHORITY_HOST: given, AZURE_ENVIRONMENT: cloud = '' } = process.env;
  if (given) return given.replace(/^(?!\w+:\/\/)/, 'https://').replace(/\/+$/, '');
  if (/usgov/i.test(cloud + scope)) return 'https://login.microsoftonline.us';
  return /china|\.cn\//i.test(cloud + scope) ? 'https://login.chinacloudapi.cn' : 'https://login.microsoftonline.com';
}

async function askEntra(scope: string): Promise<Expiring<string>> {
  const {
    AZURE_CLIENT_ID: id,
    AZURE_TENANT_ID: tenant,
    AZURE_FEDERATED_TOKEN_FILE: file,
    AZURE_CLIENT_SECRET: secret = '',
  } = process.env;
  if (!id || !tenant) throw badSetting('AZURE_CLIENT_ID and AZURE_TENANT_ID must be set');
  // The token in AZURE_FEDERATED_TOKEN_FILE rotates, so the file is read each time.
  const proof: Record<string, string> = file
    ? {
        client_assertion_type: 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer',
        client_assertion: (await readFile(file, 'utf8')).trim(),
      }
    : { client_secret: secret };
  const form = { grant_type: 'client_credentials', client_id: id, scope, ...proof };
  const response = await callJson(`${authorityFor(scope)}/${encodeURIComponent(tenant)}/oauth2/v2.0/token`, { form });
  return {
    value: requireValue(digString(response, 'access_token'), 'token'),
    expiresAt: Date.now() + 1000 * Number(dig(response, 'expires_in')),
  };
}

async function askCli(scope: string): Promise<Expiring<string>> {
  const args = ['account', 'get-access-token', '--output', 'json', '--scope', scope];
  const { stdout } = await promisify(execFile)('az', args, { timeout: 2 * CLOUD_TIMEOUT_MS }).catch(
    (error: unknown) => {
      // The output of az may hold a token, so it is never included in a message.
      const inPod = 'a pod needs the label azure.workload.identity/use, and a client ID on its ServiceAccount';
      throw new Error(isMissingFile(error) ? `there is no az command; ${inPod}` : 'az gave no token; run az login');
    },
  );
  const value = requireValue(digString(tryParseJson(stdout), 'accessToken'), 'token');
  return { value, expiresAt: expiryOfJwt(value) };
}

function expiryOfJwt(token: string): number {
  const claims = tryParseJson(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString());
  return 1000 * Number(dig(claims, 'exp')) || Date.now() + HOUR_MS;
}
