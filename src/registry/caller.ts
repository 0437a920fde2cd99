import { Job } from '../concurrency/job.ts';
import type { Keychain } from '../logins/keychain.ts';
import type { Endpoint, Reference } from '../image/reference.ts';

/** How a policy reaches registries: its registries.conf, registries.d and CAs. */
export interface RegistryConfig {
  readonly id: string;
  /** The namespace that owns the policy, if it is a namespace policy. Otherwise empty. */
  readonly tenant: string;
  /** Folders like podman's certs.d, which may hold client certificates. */
  readonly certsFolders: readonly string[];
  endpoints(reference: Reference): Endpoint[];
  /** Returns the PEM certificates to trust for these hosts, in addition to the system's CAs. */
  authoritiesFor(hosts: readonly string[]): string[];
  /** True if an administrator's policy (never a namespace's) names this host, which exempts it from the SSRF guard. */
  isNamed(host: string): boolean;
  store(reference: Reference): { lookaside: string | undefined; useAttachments: boolean };
}

/**
 * The logins, registry settings and namespace with which a registry request is made. Cached content is shared only
 * between requests with the same logins and settings (`callerId`).
 */
export interface Caller {
  readonly registries: RegistryConfig;
  readonly keychain: Keychain;
  /** The host in the image's name, even if the request goes to a mirror, token service or signature server. */
  readonly imageHost: string;
  /** The image's name with no tag or digest, by which a timeout finds what its check was waiting for. */
  readonly imageName?: string;
  /** The namespace that the request is for. */
  readonly namespace: string;
  /** The work that the request is part of. Read it with `jobOf`. */
  readonly job?: Job | undefined;
}

export function jobOf({ job, namespace }: Caller): Job {
  return job ?? new Job(namespace);
}

export function callerId({ registries, keychain }: Caller): string {
  return `${registries.id} ${keychain.id}`;
}
