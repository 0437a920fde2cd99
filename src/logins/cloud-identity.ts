// Registry credentials from Countersign's own cloud identity. They are fetched only for hosts that match --cloud-login,
// and each token is sent only to its own host. Each cloud's module is imported lazily.
import { type CloudRegistry, cloudRegistryOf } from '../image/cloud-hosts.ts';
import { ANONYMOUS, chainKeychains, type Credential, type Keychain } from './keychain.ts';
import { matchesRepository, parseLoginPattern } from './kubelet-patterns.ts';
import { foldHost } from '../image/reference.ts';
import { UndecidedError } from '../image/verdict.ts';
import { InputError } from '../support/errors.ts';
import { printable, quote } from '../support/text.ts';
import { ExpiringCache } from '../cloud/expiring.ts';
import { explainFailure } from '../cloud/failure.ts';
import type { RegistryCloud } from '../cloud/provider.ts';

export interface LoginFlags {
  readonly cloudLogin?: string[];
  readonly credentialProviderConfig?: string;
  readonly credentialProviderBinDir?: string;
}

const CLOUDS: Record<CloudRegistry['cloud'], () => Promise<RegistryCloud>> = {
  aws: async () => (await import('../cloud/aws.ts')).aws,
  google: async () => (await import('../cloud/google.ts')).google,
  azure: async () => (await import('../cloud/azure.ts')).azure,
};

/**
 * Returns the cloud and credential-provider keychain. Like a node's credentials, it applies to every namespace, and is
 * tried after the pull Secrets.
 */
export async function ownLogins(flags: LoginFlags): Promise<Keychain> {
  const { cloudLogin = [], credentialProviderConfig: config, credentialProviderBinDir: folder } = flags;
  if ((config === undefined) !== (folder === undefined))
    throw new InputError('give --credential-provider-config and --credential-provider-bin-dir together');
  return chainKeychains([
    cloudLogin.length > 0 ? cloudKeychain(cloudLogin) : ANONYMOUS,
    config && folder
      ? await (await import('./credential-providers.ts')).loadCredentialProviders(config, folder)
      : ANONYMOUS,
  ]);
}

/**
 * Returns the source of registry credentials for --cloud-login. Its `id`, which is part of cache keys, is constant, so
 * renewing a token invalidates no cache.
 */
function cloudKeychain(hosts: readonly string[]): Keychain {
  const patterns = hosts.map((written) => {
    const host = foldHost(written.split('/', 1).join(''));
    if (/^[a-z0-9.*-]+$/.test(host) && (host.includes('*') || cloudRegistryOf(host))) return parseLoginPattern(written);
    throw new InputError(
      `--cloud-login: ${quote(written)} is no host of ECR, Artifact Registry or ACR; for other clouds, give --credential-provider-config`,
    );
  });
  const cache = new ExpiringCache<Pick<Credential, 'username' | 'password'>>();

  const logIn = async (host: string, registry: CloudRegistry, how: 'get' | 'renew'): Promise<Credential> => {
    const cloud = await CLOUDS[registry.cloud]();
    const permission = cloud.pullPermissionFor?.(host) ?? cloud.pullPermission;
    try {
      // ACR tokens are per host, and ECR tokens per region. Google's token works for all its hosts.
      const key = registry.cloud === 'azure' ? host : JSON.stringify(registry);
      const login = await cache[how](key, () => cloud.login(host));
      const advice = `${cloud.identity()} needs ${permission}`;
      return { ...login, onlyFor: host, advice, renew: () => logIn(host, registry, 'renew') };
    } catch (error) {
      const { problem, remedy } = explainFailure(error, cloud.identity(), permission);
      // The cause may be a misconfiguration and not an outage, so the error is marked inconclusive: `onError: allow`
      // must not admit the image, but a receipt (a saved record that the image was allowed) may.
      const reason = `no cloud login for ${host}: ${printable(problem, 700)}`;
      throw new UndecidedError('unauthorized', reason, { kind: 'inconclusive', remedy });
    }
  };
  return {
    id: 'cloud',
    lookup(endpoint) {
      const registry = cloudRegistryOf(endpoint.host);
      const isNamed = patterns.some((pattern) => matchesRepository(pattern, endpoint));
      return registry && isNamed && !endpoint.insecure ? [() => logIn(endpoint.host, registry, 'get')] : [];
    },
  };
}
