// Calls Vault or OpenBao. As in cosign, environment variables configure the client.
import { readdir, readFile, stat } from 'node:fs/promises';
import { homedir } from 'node:os';
import path from 'node:path';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { startTimer } from '../concurrency/timing.ts';
import type { OutboundSettings } from '../network/outbound.ts';
import { dig, digString } from '../parse/values.ts';
import { messageOf } from '../support/errors.ts';
import { callJson, CloudRefusal, isRefusal, requireValue } from './call.ts';
import { type Expiring, ExpiringCache } from './expiring.ts';
import { badSetting, CloudFailure, signingIn } from './failure.ts';

const SERVICE_ACCOUNT_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';
const REDIRECTS = [301, 302, 307];
/** The wait before a token's first renewal, and the shortest between two. A short command ends before it. */
const RENEWAL_DELAY_MS = 1000;
const RENEWAL_RETRY_MS = 10_000;

const logins = new ExpiringCache<string>();
/** The token from the environment or its file that is being kept alive. */
let renewedToken: string | undefined;

export function setting(name: string): string | undefined {
  return process.env[`VAULT_${name}`] || process.env[`BAO_${name}`] || undefined;
}

/** Sends a GET as Countersign's own identity. */
export async function readFromVault(route: string): Promise<unknown> {
  const role = setting('KUBERNETES_ROLE');
  // Vault answers 403 for a token that was revoked, as for one that lacks a permission.
  if (role)
    return logins.use(
      '',
      () => signingIn(logIn(role)),
      403,
      (token) => callVault(route, { token }),
    );
  const token = (
    setting('TOKEN') ?? (await readFile(path.join(homedir(), '.vault-token'), 'utf8').catch(() => ''))
  ).trim();
  // An agent adds its own token to a request that has none.
  if (!token && !setting('AGENT_ADDR')) throw badSetting('set VAULT_TOKEN, or VAULT_KUBERNETES_ROLE in a pod');
  if (token && token !== renewedToken) {
    renewedToken = token;
    renewLater(token, RENEWAL_DELAY_MS);
  }
  return callVault(route, { token });
}

/** Vault's errors are a list of texts, which may be empty. A gateway before it may answer in JSON of another shape. */
export function isVaultsOwn({ document }: CloudRefusal): boolean {
  const errors = dig(document, 'errors');
  return Array.isArray(errors) && errors.every((each) => typeof each === 'string');
}

async function logIn(role: string): Promise<Expiring<string>> {
  const jwt = (await readFile(setting('KUBERNETES_TOKEN_FILE') ?? SERVICE_ACCOUNT_TOKEN, 'utf8')).trim();
  const response = await callVault(`auth/${setting('KUBERNETES_PATH') ?? 'kubernetes'}/login`, { json: { role, jwt } });
  return {
    value: requireValue(digString(response, 'auth', 'client_token'), 'token'),
    expiresAt: Date.now() + leaseMs(response),
  };
}

function leaseMs(response: unknown): number {
  return 1000 * Number(dig(response, 'auth', 'lease_duration'));
}

/** A periodic token ends unless its holder renews it. This goes on until Vault says that the token cannot be renewed. */
function renewLater(token: string, delayMs: number): void {
  const renew = async (): Promise<void> => {
    if (token !== renewedToken) return;
    try {
      const lifeMs = leaseMs(await callVault('auth/token/renew-self', { token, json: {} }));
      if (lifeMs > 0) renewLater(token, Math.max(RENEWAL_DELAY_MS, lifeMs / 3));
    } catch (error) {
      const isFinal = (isRefusal(error, 400) || isRefusal(error, 403)) && isVaultsOwn(error);
      if (!isFinal) renewLater(token, RENEWAL_RETRY_MS);
    }
  };
  startTimer(() => void renew(), delayMs).unref();
}

async function callVault(
  route: string,
  { token, json }: { token?: string; json?: Record<string, string> },
): Promise<unknown> {
  const address = setting('AGENT_ADDR') ?? setting('ADDR');
  const namespace = setting('NAMESPACE');
  if (!address) throw badSetting('set VAULT_ADDR or BAO_ADDR');
  if (!/^https?:\/\//.test(address)) throw badSetting("Vault's address must start with https:// or http://");
  const url = `${address.replace(/\/+$/, '')}/v1/${route}`;
  const headers = {
    'x-vault-request': 'true',
    ...(token && { 'x-vault-token': token }),
    ...(namespace && { 'x-vault-namespace': namespace }),
  };
  const call = { headers, json, ...(await connectionSettings()) };
  // A standby that cannot forward names the active server. As Vault's own client does, follow that once.
  const target = await callJson(url, call).then(
    (value) => ({ value }),
    (error: unknown) => redirectIn(error, url, route),
  );
  if (!(target instanceof URL)) return target.value;
  return callJson(target.href, call).catch((error: unknown) => {
    throw isRedirect(error) ? refusedRedirect(`${target.host} redirects once more`) : error;
  });
}

function isRedirect(error: unknown): error is CloudRefusal {
  return error instanceof CloudRefusal && REDIRECTS.includes(error.status);
}

/** Rethrows any error but a redirect to which the token may go. */
function redirectIn(error: unknown, from: string, route: string): URL {
  if (!isRedirect(error)) throw error;
  const target = URL.parse(error.location ?? 'none:', from);
  // An ingress may redirect to a sign-in page, which must not get the token.
  if (!target?.pathname.endsWith(`/v1/${route}`))
    throw refusedRedirect(`${new URL(from).host} redirects to something other than Vault`);
  if ([new URL(from).protocol, 'https:'].includes(target.protocol)) return target;
  throw refusedRedirect(`${new URL(from).host} redirects to something other than an HTTPS URL`);
}

function refusedRedirect(problem: string): CloudFailure {
  return new CloudFailure(
    `${problem}, which is not followed`,
    "Check the api_addr of Vault's active server, or name that server in VAULT_ADDR",
  );
}

/** The files are read each time, since they rotate. */
async function connectionSettings(): Promise<OutboundSettings> {
  const cert = await readSetting('CLIENT_CERT');
  const key = await readSetting('CLIENT_KEY');
  if ((cert === undefined) !== (key === undefined))
    throw badSetting('set VAULT_CLIENT_CERT and VAULT_CLIENT_KEY together');
  if (cert && key) expectUsable({ cert, key });
  return {
    proxy: setting('PROXY_ADDR') ?? setting('HTTP_PROXY'),
    ca: (await readSetting('CACERT')) ?? setting('CACERT_BYTES') ?? (await readSetting('CAPATH')),
    client: cert && key ? { cert, key } : undefined,
    servername: setting('TLS_SERVER_NAME'),
  };
}

function expectUsable(client: SecureContextOptions): void {
  try {
    createSecureContext(client);
  } catch (error) {
    throw badSetting(`cannot use VAULT_CLIENT_CERT with VAULT_CLIENT_KEY: ${messageOf(error)}`);
  }
}

/** Returns the content of the file that a setting names, or of all the files in its folder. */
async function readSetting(name: string): Promise<string | undefined> {
  const place = setting(name);
  return (
    place &&
    readAll(place).catch((error: unknown) => {
      throw badSetting(`cannot read VAULT_${name}: ${messageOf(error)}`);
    })
  );
}

async function readAll(place: string): Promise<string> {
  if (!(await stat(place)).isDirectory()) return readFile(place, 'utf8');
  // Kubernetes keeps a second copy of a mounted folder under names that start with two dots.
  const names = (await readdir(place)).filter((name) => !name.startsWith('..'));
  return (await Promise.all(names.map((name) => readAll(path.join(place, name))))).join('\n');
}
