import { cloudRegistryOf } from '../../image/cloud-hosts.ts';
import { type Endpoint, foldHost, type Reference, type Repository } from '../../image/reference.ts';
import { contentId } from '../../support/bytes.ts';
import { endpointsFor, longestPrefixFirst } from '../endpoints.ts';
import type { Policy, RegistryAuthority, RegistryRule, StoreSection } from '../policy.ts';
import { scopeCandidates } from '../scope-names.ts';

type RegistrySettings = Pick<Policy, 'registries' | 'aliases' | 'stores' | 'authorities' | 'certsFolder'>;

/** The hosts that the administrator's policies name, which may be dialled even on a local address. */
export interface NamedHosts {
  readonly id: string;
  readonly hosts: ReadonlySet<string>;
}

export function toNamedHosts(hosts: readonly string[]): NamedHosts {
  const unique = new Set(hosts.toSorted());
  return { id: contentId([...unique].join()), hosts: unique };
}

/** The registry settings of one policy, merged with those that it inherits. */
export class LayeredRegistryConfig {
  /**
   * A hash of the settings that can change a registry's response, such as mirrors, CAs and the policy's namespace. It
   * is part of every cache key for fetched content, so that only policies with equal settings share that content.
   */
  readonly id: string;
  /** The namespace of a namespace policy, and empty for any other. */
  readonly tenant: string;
  readonly certsFolders: readonly string[];
  readonly #layers: readonly RegistrySettings[];
  readonly #aliases: readonly Policy['aliases'][];
  readonly #registries: readonly RegistryRule[];
  readonly #stores: readonly ReadonlyMap<string, StoreSection>[];
  readonly #authorities: readonly RegistryAuthority[];
  readonly #clusterAuthorities: readonly RegistryAuthority[];
  readonly #named: NamedHosts;

  /** Earlier `layers` win: a namespace policy comes first, then the cluster policies that it inherits from. */
  constructor(layers: readonly RegistrySettings[], named: NamedHosts, tenant = '') {
    this.tenant = tenant;
    this.#layers = layers;
    this.#registries = longestPrefixFirst(layers.flatMap(({ registries }) => registries));
    this.certsFolders = layers.flatMap(({ certsFolder }) => certsFolder ?? []);
    this.#aliases = layers.map(({ aliases }) => aliases);
    this.#stores = layers.map(({ stores }) => stores);
    this.#authorities = layers.flatMap(({ authorities }) => authorities);
    this.#clusterAuthorities = layers.slice(tenant ? 1 : 0).flatMap(({ authorities }) => authorities);
    this.#named = named;
    this.id = contentId(tenant, named.id, JSON.stringify([this.#registries, this.#authorities, this.certsFolders]));
  }

  endpoints(reference: Reference): Endpoint[] {
    return endpointsFor(this.#registries, reference);
  }

  aliasesOf(shortName: string): Repository[] {
    return this.#aliases.flatMap((aliases) => aliases.get(shortName) ?? []);
  }

  /**
   * Returns the extra CAs, as PEM, to trust for any of `hosts`. If one of them is a cloud registry, a namespace
   * policy's CAs are left out. That registry receives Countersign's own cloud token, and a namespace must not be able
   * to impersonate it.
   */
  authoritiesFor(hosts: readonly string[]): string[] {
    const folded = hosts.map(foldHost);
    const isCloud = folded.some((host) => cloudRegistryOf(host) !== undefined);
    return (isCloud ? this.#clusterAuthorities : this.#authorities)
      .filter(({ host }) => host === undefined || folded.includes(host))
      .map(({ pem }) => pem);
  }

  /**
   * True if an administrator's policy (never a namespace's) names this host and port, which exempts it from the SSRF
   * guard.
   */
  isNamed(host: string): boolean {
    const { hosts } = this.#named;
    return hosts.has(foldHost(host)) || (!/:\d+$/.test(host) && hosts.has(`${host}:80`));
  }

  /** True if registries.d has an entry for the image's repository, or gives a scope around it a lookaside. */
  hasStoreFor(reference: Reference): boolean {
    const isMeant = (stores: ReadonlyMap<string, StoreSection>): boolean =>
      stores.has(reference.name) || scopeCandidates(reference).some((scope) => stores.get(scope)?.lookaside);
    return this.#stores.some(isMeant);
  }

  /** Returns these settings with a lookaside for one scope. */
  withLookaside(scope: string, lookaside: string): LayeredRegistryConfig {
    const layers = this.#layers.map((layer) => ({
      ...layer,
      stores: new Map([...layer.stores, [scope, { lookaside }]]),
    }));
    return new LayeredRegistryConfig(layers, this.#named, this.tenant);
  }

  /**
   * Returns the registries.d settings for an image. As in podman, each setting falls back to wider scopes separately.
   */
  store(reference: Reference): { lookaside: string | undefined; useAttachments: boolean } {
    const scopes = [...scopeCandidates(reference), ''];
    const sections = this.#stores.flatMap((stores) => scopes.flatMap((scope) => stores.get(scope) ?? []));
    return {
      lookaside: sections.find(({ lookaside }) => lookaside !== undefined)?.lookaside,
      useAttachments: sections.find(({ useAttachments }) => useAttachments !== undefined)?.useAttachments ?? true,
    };
  }
}
