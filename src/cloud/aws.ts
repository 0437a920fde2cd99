import { createPublicKey, type KeyObject } from 'node:crypto';
import { existsSync } from 'node:fs';
import { Agent } from 'node:https';
import { homedir } from 'node:os';
import path from 'node:path';
import type { ECRClientConfig } from '@aws-sdk/client-ecr';
import { LRUCache } from 'lru-cache';
import { cloudRegistryOf } from '../image/cloud-hosts.ts';
import { systemCas } from '../network/system-cas.ts';
import { KeyGone, type KeyRefOf } from '../policy/keys/key-ref.ts';
import type { AwsSignerQuestion } from '../signature/notation/aws-signer.ts';
import { messageOf } from '../support/errors.ts';
import { getOrCreate } from '../support/maps.ts';
import { CLOUD_TIMEOUT_MS, withTimeout, requireValue } from './call.ts';
import type { KeyService, RegistryCloud } from './provider.ts';

type Credentials = NonNullable<ECRClientConfig['credentials']>;

const GONE = ['NotFoundException', 'DisabledException', 'KMSInvalidStateException'];

interface Shared {
  readonly credentials: Credentials;
  readonly requestHandler: { httpsAgent: Agent };
}

/**
 * Credential providers by STS region. The cache is bounded because, if no region is configured, the region comes from
 * an image name, where a pod author can make up any number of them.
 */
const shared = new LRUCache<string, Promise<Shared>>({ max: 32 });

export const aws: RegistryCloud & KeyService<KeyRefOf<'aws'>> = {
  pullPermission: 'ecr:GetAuthorizationToken, ecr:BatchGetImage and ecr:GetDownloadUrlForLayer',
  keyPermission: 'kms:GetPublicKey',

  identity() {
    const { AWS_ROLE_ARN: role = '', AWS_PROFILE: profile } = process.env;
    const names = { irsa: `the AWS role ${role} (IRSA)`, podIdentity: "the AWS role of the pod's Pod Identity" };
    const kind = workloadIdentity();
    return kind ? names[kind] : profile ? `the AWS profile ${profile}` : 'the default AWS credentials';
  },

  async login(host) {
    const registry = cloudRegistryOf(host);
    if (registry?.cloud !== 'aws') throw new Error(`${host} is not an ECR host`);
    const { ECRClient, GetAuthorizationTokenCommand } = await import('@aws-sdk/client-ecr');
    const endpoint = { useFipsEndpoint: registry.isFips, useDualstackEndpoint: registry.isDualStack };
    const client = new ECRClient({ ...(await clientSettings(registry.region)), ...endpoint });
    const { authorizationData = [] } = await responseOf(
      client.send(new GetAuthorizationTokenCommand(), timeoutOptions()),
    );
    const [{ authorizationToken, expiresAt } = {}] = authorizationData;
    const password = Buffer.from(requireValue(authorizationToken, 'login'), 'base64').toString().replace(/^AWS:/, '');
    return { value: { username: 'AWS', password }, expiresAt: Number(expiresAt) };
  },

  async readKey({ id, region, endpoint }): Promise<KeyObject> {
    const { GetPublicKeyCommand, KMSClient } = await import('@aws-sdk/client-kms');
    const keyRegion = region ?? ownRegion() ?? (await profileRegion());
    const client = new KMSClient({ ...(await clientSettings(keyRegion)), endpoint });
    try {
      const { PublicKey: key = [] } = await responseOf(
        client.send(new GetPublicKeyCommand({ KeyId: id }), timeoutOptions()),
      );
      return createPublicKey({ key: Buffer.from(key), format: 'der', type: 'spki' });
    } catch (error) {
      throw error instanceof Error && GONE.includes(error.name)
        ? new KeyGone(`${error.name}: ${error.message}`)
        : error;
    }
  },
};

/** Asks AWS Signer about a signature's signing job, signing profile and certificates, and returns the revoked ones. */
export async function revokedByAwsSigner(question: AwsSignerQuestion): Promise<string[]> {
  const { GetRevocationStatusCommand, SignerClient } = await import('@aws-sdk/client-signer');
  const { jobArn, profileVersionArn, signedAt, certificateHashes } = question;
  const command = new GetRevocationStatusCommand({
    jobArn,
    profileVersionArn,
    platformId: 'Notation-OCI-SHA384-ECDSA',
    signatureTimestamp: new Date(signedAt),
    certificateHashes: [...certificateHashes],
  });
  try {
    const client = new SignerClient(await clientSettings(profileVersionArn.split(':')[3] ?? ''));
    return (await responseOf(client.send(command, timeoutOptions()))).revokedEntities ?? [];
  } catch (error) {
    throw new Error(`${messageOf(error)}; ${aws.identity()} needs signer:GetRevocationStatus`, { cause: error });
  }
}

/**
 * Awaits an SDK call with a timeout, and cuts error messages to their first line. After a request-signing error, the
 * other lines quote the request, including the session token.
 */
async function responseOf<T>(call: Promise<T>): Promise<T> {
  try {
    return await withTimeout(call);
  } catch (error) {
    if (error instanceof Error) error.message = error.message.replace(/\n.*/s, '');
    throw error;
  }
}

function workloadIdentity(): 'irsa' | 'podIdentity' | undefined {
  const { env } = process;
  if (env.AWS_ACCESS_KEY_ID || env.AWS_PROFILE) return undefined;
  if (env.AWS_WEB_IDENTITY_TOKEN_FILE) return 'irsa';
  return env.AWS_CONTAINER_CREDENTIALS_FULL_URI ? 'podIdentity' : undefined;
}

/**
 * Returns the settings for an SDK client. Region and `defaultsMode` are explicit, because without a region, or in mode
 * `auto`, the SDK queries the instance metadata service (IMDS).
 */
async function clientSettings(region: string): Promise<{ region: string; defaultsMode: 'legacy' } & Shared> {
  const stsRegion = ownRegion() ?? region;
  return { region, defaultsMode: 'legacy', ...(await getOrCreate(shared, stsRegion, () => createShared(stsRegion))) };
}

/**
 * Creates the credential provider and HTTP settings. With a workload identity, only that provider is used: the SDK's
 * default chain would fall back to the node's role if it failed.
 */
async function createShared(region: string): Promise<Shared> {
  const requestHandler = {
    httpsAgent: new Agent({ ca: systemCas(), proxyEnv: process.env }),
    // Concurrent SDK calls share one STS request for credentials. It ignores their abort signals, so it needs its own
    // timeout.
    requestTimeout: CLOUD_TIMEOUT_MS,
    throwOnRequestTimeout: true,
  };
  const clientConfig = { region, requestHandler };
  switch (workloadIdentity()) {
    case 'irsa':
      return {
        requestHandler,
        credentials: (await import('@aws-sdk/credential-provider-web-identity')).fromTokenFile({ clientConfig }),
      };
    case 'podIdentity':
      return { requestHandler, credentials: (await import('@aws-sdk/credential-provider-http')).fromHttp() };
    case undefined:
      return {
        requestHandler,
        credentials: (await import('@aws-sdk/credential-provider-node')).defaultProvider({ clientConfig }),
      };
  }
}

function ownRegion(): string | undefined {
  return process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || undefined;
}

/**
 * Returns the region of the AWS profile. Throws if there is no config file, as in a pod, because the SDK would then
 * query IMDS.
 */
async function profileRegion(): Promise<string> {
  const { KMSClient } = await import('@aws-sdk/client-kms');
  const hasProfile = existsSync(process.env.AWS_CONFIG_FILE ?? path.join(homedir(), '.aws/config'));
  if (!hasProfile) throw new Error("the key's region is unknown: name the key by its ARN, or set AWS_REGION");
  return withTimeout(new KMSClient().config.region());
}

function timeoutOptions(): { abortSignal: AbortSignal } {
  return { abortSignal: AbortSignal.timeout(CLOUD_TIMEOUT_MS) };
}
