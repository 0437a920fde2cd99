import { createPublicKey, type KeyObject } from 'node:crypto';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import path from 'node:path';
import type { ECRClientConfig } from '@aws-sdk/client-ecr';
import { LRUCache } from 'lru-cache';
import { cloudRegistryOf } from '../image/cloud-hosts.ts';
import { KeyGone, type KeyRefOf } from '../policy/keys/key-ref.ts';
import type { AwsSignerQuestion } from '../signature/notation/aws-signer.ts';
import { getOrCreate } from '../support/maps.ts';
import { requestHandler } from './aws-transport.ts';
import { withTimeout, requireValue } from './call.ts';
import { badSetting, explainFailure } from './failure.ts';
import type { KeyService, RegistryCloud } from './provider.ts';

type Credentials = NonNullable<ECRClientConfig['credentials']>;

interface ClientSettings {
  readonly region: string;
  readonly defaultsMode: 'legacy';
  readonly credentials: Credentials;
  readonly requestHandler: typeof requestHandler;
}

/** The SDK refuses an endpoint of the user's beside these two settings, which a cluster may have for all its pods. */
const AS_GIVEN = { useFipsEndpoint: false, useDualstackEndpoint: false };
const GONE = ['NotFoundException', 'DisabledException', 'KMSInvalidStateException'];

/**
 * Credential providers by STS region. The cache is bounded because, if no region is configured, the region comes from
 * an image name, where a pod author can make up any number of them.
 */
const providers = new LRUCache<string, Promise<Credentials>>({ max: 32 });

export const aws: RegistryCloud & KeyService<KeyRefOf<'aws'>> = {
  pullPermission: 'ecr:GetAuthorizationToken, ecr:BatchGetImage and ecr:GetDownloadUrlForLayer',
  keyPermission: 'kms:GetPublicKey',

  pullPermissionFor(host) {
    const registry = cloudRegistryOf(host);
    const isPublic = registry?.cloud === 'aws' && registry.isPublic;
    return isPublic ? 'ecr-public:GetAuthorizationToken and sts:GetServiceBearerToken' : undefined;
  },

  identity() {
    const { AWS_ROLE_ARN: role = '', AWS_PROFILE: profile } = process.env;
    const names = { irsa: `the AWS role ${role} (IRSA)`, podIdentity: "the AWS role of the pod's Pod Identity" };
    const kind = workloadIdentity();
    return kind ? names[kind] : profile ? `the AWS profile ${profile}` : 'the default AWS credentials';
  },

  async login(host) {
    const registry = cloudRegistryOf(host);
    if (registry?.cloud !== 'aws') throw new Error(`${host} is not an ECR host`);
    // Where the host does not ask for these, AWS_USE_FIPS_ENDPOINT, AWS_USE_DUALSTACK_ENDPOINT and the profile decide.
    // ECR Public has no FIPS endpoint.
    const settings = {
      ...(await clientSettings(registry.region)),
      ...(registry.isFips && { useFipsEndpoint: true }),
      ...(registry.isDualStack && { useDualstackEndpoint: true }),
      ...(registry.isPublic && { useFipsEndpoint: false }),
      ...(hasOwnEndpoint(registry.isPublic ? 'ECR_PUBLIC' : 'ECR') && AS_GIVEN),
    };
    const { authorizationToken, expiresAt } = (await (registry.isPublic ? askEcrPublic : askEcr)(settings)) ?? {};
    const password = Buffer.from(requireValue(authorizationToken, 'login'), 'base64').toString().replace(/^AWS:/, '');
    return { value: { username: 'AWS', password }, expiresAt: Number(expiresAt) };
  },

  async readKey({ id, region, endpoint }): Promise<KeyObject> {
    const { GetPublicKeyCommand, KMSClient } = await import('@aws-sdk/client-kms');
    const keyRegion = region ?? ownRegion() ?? (await profileRegion());
    const own = (endpoint !== undefined || hasOwnEndpoint('KMS')) && { endpoint, ...AS_GIVEN };
    const client = new KMSClient({ ...(await clientSettings(keyRegion)), ...own });
    try {
      const { PublicKey: key = [] } = await responseOf(client.send(new GetPublicKeyCommand({ KeyId: id })));
      return createPublicKey({ key: Buffer.from(key), format: 'der', type: 'spki' });
    } catch (error) {
      throw error instanceof Error && GONE.includes(error.name)
        ? new KeyGone(`${error.name}: ${error.message}`)
        : error;
    }
  },
};

interface EcrLogin {
  readonly authorizationToken?: string | undefined;
  readonly expiresAt?: Date | undefined;
}

async function askEcr(settings: ClientSettings): Promise<EcrLogin | undefined> {
  const { ECRClient, GetAuthorizationTokenCommand } = await import('@aws-sdk/client-ecr');
  return (await responseOf(new ECRClient(settings).send(new GetAuthorizationTokenCommand()))).authorizationData?.[0];
}

async function askEcrPublic(settings: ClientSettings): Promise<EcrLogin | undefined> {
  const { ECRPUBLICClient, GetAuthorizationTokenCommand } = await import('@aws-sdk/client-ecr-public');
  return (await responseOf(new ECRPUBLICClient(settings).send(new GetAuthorizationTokenCommand()))).authorizationData;
}

/**
 * Asks AWS Signer about a signature's signing job, signing profile and certificates, and returns the revoked ones. As
 * AWS's own plugin does, it asks in Countersign's region, since a private cluster may have no way to another. If that
 * fails, it asks where the image was signed.
 */
export async function revokedByAwsSigner(question: AwsSignerQuestion): Promise<string[]> {
  const signedIn = question.profileVersionArn.split(':')[3] ?? '';
  const own = ownRegion() ?? signedIn;
  // Signer knows nothing of another partition's signatures, so its answer there would prove nothing.
  const isOtherPartition = partitionOf(own) !== partitionOf(signedIn);
  const errors: unknown[] = [];
  for (const region of new Set(isOtherPartition ? [signedIn] : [own, signedIn])) {
    try {
      return await askSigner(question, region);
    } catch (error) {
      errors.push(error);
    }
  }
  const [cause] = errors;
  if (isOtherPartition) {
    const partitions = `it was signed in ${signedIn}, and Countersign runs in ${own}, which is in another AWS partition`;
    throw new Error(`${partitions}; no role here can ask about it, so sign the image again in this partition`, {
      cause,
    });
  }
  const { problem, remedy } = explainFailure(cause, aws.identity(), 'signer:GetRevocationStatus');
  throw new Error(`${problem}. ${remedy}`, { cause });
}

/** GovCloud, China, the isolated regions and the European Sovereign Cloud each have identities of their own. */
function partitionOf(region: string): string {
  return /^(?:cn|eusc|\w+-(?:gov|iso\w?))(?=-)/.exec(region)?.[0] ?? 'commercial';
}

async function askSigner(question: AwsSignerQuestion, region: string): Promise<string[]> {
  const { GetRevocationStatusCommand, SignerClient } = await import('@aws-sdk/client-signer');
  const { jobArn, profileVersionArn, signedAt, certificateHashes } = question;
  const command = new GetRevocationStatusCommand({
    jobArn,
    profileVersionArn,
    platformId: 'Notation-OCI-SHA384-ECDSA',
    signatureTimestamp: new Date(signedAt),
    certificateHashes: [...certificateHashes],
  });
  return (await responseOf(new SignerClient(await clientSettings(region)).send(command))).revokedEntities ?? [];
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
async function clientSettings(region: string): Promise<ClientSettings> {
  const stsRegion = ownRegion() ?? region;
  const credentials = await getOrCreate(providers, stsRegion, () => createProvider(stsRegion));
  return { region, defaultsMode: 'legacy', credentials, requestHandler };
}

/**
 * With a workload identity, only that provider is used: the SDK's default chain would fall back to the node's role if it
 * failed.
 */
async function createProvider(region: string): Promise<Credentials> {
  const clientConfig = { region, requestHandler, ...(hasOwnEndpoint('STS') && AS_GIVEN) };
  switch (workloadIdentity()) {
    case 'irsa':
      return (await import('@aws-sdk/credential-provider-web-identity')).fromTokenFile({ clientConfig });
    case 'podIdentity':
      return (await import('@aws-sdk/credential-provider-http')).fromHttp();
    case undefined:
      return (await import('@aws-sdk/credential-provider-node')).defaultProvider({ clientConfig });
  }
}

function hasOwnEndpoint(service: string): boolean {
  return Boolean(process.env[`AWS_ENDPOINT_URL_${service}`] || process.env.AWS_ENDPOINT_URL);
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
  if (!hasProfile) throw badSetting("the key's region is unknown: name the key by its ARN, or set AWS_REGION");
  return withTimeout(new KMSClient().config.region());
}
