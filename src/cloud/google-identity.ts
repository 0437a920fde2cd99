// Countersign's own Google identity: the metadata server's in a pod, and otherwise the application default credentials.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import path from 'node:path';
import type { GoogleAuth } from 'google-auth-library';
import { Proxies } from '../network/proxies.ts';
import { dig, digString } from '../parse/values.ts';
import { callJson, requireValue, withTimeout } from './call.ts';
import type { Expiring } from './expiring.ts';
import { signingIn } from './failure.ts';

export interface GoogleToken {
  readonly token: string;
  /** The project whose quota a call counts against, and in which the API must be enabled. */
  readonly quotaProject: string | undefined;
}

const SCOPE = 'https://www.googleapis.com/auth/cloud-platform';
const STARTING_S = 30;
const TOKEN_SERVICES = ['oauth2', 'sts', 'iamcredentials', 'www'];

/** The domain of Google's APIs, which is another in a sovereign cloud. */
export function universeDomain(): string {
  return process.env.GOOGLE_CLOUD_UNIVERSE_DOMAIN || 'googleapis.com';
}

export function describeIdentity(): string {
  const { GOOGLE_APPLICATION_CREDENTIALS: file } = process.env;
  if (file) return `the Google credentials in ${file}`;
  return hasWorkloadIdentity() ? "the pod's Google workload identity" : "Google's application default credentials";
}

/** Asks for a new token each time. */
export function fetchToken(): Promise<Expiring<GoogleToken>> {
  return signingIn(hasWorkloadIdentity() ? askMetadataServer() : askLibrary());
}

function hasWorkloadIdentity(): boolean {
  const { KUBERNETES_SERVICE_HOST: cluster, GOOGLE_APPLICATION_CREDENTIALS: file } = process.env;
  const gcloudLogin = path.join(homedir(), '.config/gcloud/application_default_credentials.json');
  return Boolean(cluster) && !file && process.env.METADATA_SERVER_DETECTION !== 'none' && !existsSync(gcloudLogin);
}

/**
 * GKE's metadata server refuses connections in a pod's first seconds. Google's library would conclude, for the life of
 * the process, that there is none. It would also send this request to HTTP_PROXY.
 */
async function askMetadataServer(): Promise<Expiring<GoogleToken>> {
  const host = process.env.GCE_METADATA_IP || process.env.GCE_METADATA_HOST || '169.254.169.254';
  const url = `http://${host.replace(/^http:\/\//, '')}/computeMetadata/v1/instance/service-accounts/default/token`;
  const response = await callJson(url, {
    headers: { 'metadata-flavor': 'Google' },
    isDirect: true,
    mayStartLate: process.uptime() < STARTING_S,
  });
  const token = requireValue(digString(response, 'access_token'), 'token');
  return {
    value: { token, quotaProject: process.env.GOOGLE_CLOUD_QUOTA_PROJECT || undefined },
    expiresAt: Date.now() + 1000 * Number(dig(response, 'expires_in')),
  };
}

async function askLibrary(): Promise<Expiring<GoogleToken>> {
  const client = await withTimeout((await newAuth()).getClient());
  const { token } = await withTimeout(client.getAccessToken());
  return {
    value: { token: requireValue(token, 'token'), quotaProject: client.quotaProjectId },
    expiresAt: client.credentials.expiry_date ?? 0,
  };
}

/** A new one for each token, since the library keeps a refused token, and shares a request that hangs with later callers. */
async function newAuth(): Promise<GoogleAuth> {
  const library = await import('google-auth-library');
  const proxies = new Proxies(process.env);
  // The library does not take a domain in NO_PROXY to cover the hosts under it.
  const hosts = TOKEN_SERVICES.map((service) => `${service}.${universeDomain()}`);
  const noProxy = hosts.filter((host) => proxies.for(new URL(`https://${host}`)) === undefined);
  // The project ID is a dummy: none is needed, and setting one skips the library's search for it.
  return new library.GoogleAuth({ scopes: SCOPE, projectId: '-', clientOptions: { transporterOptions: { noProxy } } });
}
