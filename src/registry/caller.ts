import type { Keychain } from '../logins/keychain.ts';
import type { Endpoint, Reference } from '../image/reference.ts';

/** What a policy's registries.conf, registries.d and CAs say about reaching registries. */
export interface RegistryConfig {
  readonly id: string;
  /** The namespace of a namespace policy, and empty for any other. */
  readonly tenant: string;
  /** Folders like podman's certs.d, which may hold client certificates. */
  readonly certsFolders: readonly string[];
  endpoints(reference: Reference): Endpoint[];
  /** PEM certificates to trust beside the system's. */
  authoritiesFor(hosts: readonly string[]): string[];
  /** Whether this host may be dialled even on a loopback or link-local address. */
  isNamed(host: string): boolean;
  store(reference: Reference): { lookaside: string | undefined; useAttachments: boolean };
}

/** On whose behalf a request is made. Nothing fetched for one caller is served to another. */
export interface Caller {
  readonly registries: RegistryConfig;
  readonly keychain: Keychain;
  /** The host in the image's name, wherever the request really goes. */
  readonly imageHost: string;
  /** The namespace that asks. Namespaces take turns in every queue. */
  readonly namespace: string;
}

export function callerId({ registries, keychain }: Caller): string {
  return `${registries.id} ${keychain.id}`;
}
