// Logins by Countersign's own cloud identity. Nothing is tried for a host that was not named, and a token is good for its
// host alone. A cloud's code loads when one of its hosts is first asked for.
import { type CloudRegistry, cloudRegistryOf } from '../image/cloud-hosts.ts';
import { ANONYMOUS, chainKeychains, type Credential, type Keychain } from './keychain.ts';
import { matchesRepository, parseLoginPattern } from './kubelet-patterns.ts';
import { foldHost } from '../image/reference.ts';
import { UndecidedError } from '../image/verdict.ts';
import { InputError, messageOf } from '../support/errors.ts';
import { printable, quote } from '../support/text.ts';
import { ExpiringCache } from '../cloud/expiring.ts';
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

/** The logins that serve every namespace, as a node's do. They come after the pull Secrets. */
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

/** Its ID names no token, so a renewal leaves the caches as they are. */
function cloudKeychain(hosts: readonly string[]): Keychain {
  const patterns = hosts.map((written) => {
    const host = foldHost(written.split('/', 1).join(''));
    if (/^[a-z0-9.*-]+$/.test(host) && (host.includes('*') || cloudRegistryOf(host))) return parseLoginPattern(written);
    throw new InputError(
      `--cloud-login: ${quote(written)} is no host of ECR, Artifact Registry or ACR; for other clouds, give --credential-provider-config`,
    );
  });
  const cache = new ExpiringCache<Pick<Credential, 'username' | 'password'>>();

  const logIn = async (host: string, registry: CloudRegistry): Promise<Credential> => {
    const cloud = await CLOUDS[registry.cloud]();
    const advice = `${cloud.identity()} needs ${cloud.pullPermission}`;
    try {
      // Only ACR's logins differ from host to host. ECR's differ by region.
      const key = registry.cloud === 'azure' ? host : JSON.stringify(registry);
      return { ...(await cache.get(key, () => cloud.login(host))), onlyFor: host, advice };
    } catch (error) {
      // It may be a lasting fault of the set-up, so it is no outage. But it says nothing against an earlier allow.
      throw new UndecidedError(
        'unauthorized',
        `no cloud login for ${host} (${printable(messageOf(error), 500)}): ${advice}`,
        { kind: 'inconclusive' },
      );
    }
  };
  return {
    id: 'cloud',
    lookup(endpoint) {
      const registry = cloudRegistryOf(endpoint.host);
      const isNamed = patterns.some((pattern) => matchesRepository(pattern, endpoint));
      return registry && isNamed && !endpoint.insecure ? [() => logIn(endpoint.host, registry)] : [];
    },
  };
}
