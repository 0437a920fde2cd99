import type { Platform } from '../image/platform.ts';
import type { Repository } from '../image/reference.ts';
import type { KeyRef } from './keys/key-ref.ts';
import type { Origin } from './read/source.ts';
import type { Requirement } from './requirement.ts';

export type Mode = 'enforce' | 'warn' | 'audit';

export interface Scope {
  /** The scope's name as written in the policy, for messages. */
  readonly label: string;
  readonly requirements: readonly Requirement[];
}

export interface ScopeTable {
  readonly docker: ReadonlyMap<string, Scope>;
  readonly atomic: ReadonlyMap<string, Scope>;
  /** The policy scopes that name a digest (`repo@sha256:…`), keyed by repository and then by digest. */
  readonly digests: ReadonlyMap<string, ReadonlyMap<string, Scope>>;
  readonly fallback: Scope;
}

/** The API server gives every namespace this label, with its name as the value. */
export const NAME_LABEL = 'kubernetes.io/metadata.name';

export interface LabelRule {
  readonly key: string;
  readonly operator: 'In' | 'NotIn' | 'Exists' | 'DoesNotExist';
  readonly values?: readonly string[] | undefined;
}

/** The namespaces in which a policy applies, and its mode there: enforce, warn or audit. */
export interface Placement {
  readonly mode: Mode;
  readonly namespaces?: ReadonlySet<string> | undefined;
  readonly selector?: readonly LabelRule[] | undefined;
}

/** A set of images, optionally limited to certain namespaces. */
export interface ImageSelection {
  readonly scopes: ReadonlySet<string>;
  /** The image patterns that end in `*`, without the `*`: `ghcr.io/acme/app-` for `ghcr.io/acme/app-*`. */
  readonly prefixes: readonly string[];
  readonly namespaces?: ReadonlySet<string> | undefined;
}

export interface Exception extends ImageSelection {
  readonly until: number;
  readonly reason?: string | undefined;
}

export interface Ban {
  readonly reason?: string | undefined;
}

export interface RegistryAuthority {
  /** Unset for a CA that is trusted for every host. */
  readonly host?: string | undefined;
  readonly pem: string;
}

export interface Settings extends Placement {
  /** The builds that may not run under any name, by digest. */
  readonly bans: ReadonlyMap<string, Ban>;
  readonly exceptions: readonly Exception[];
  readonly pinExceptions: readonly ImageSelection[];
  readonly onError: 'deny' | 'allow';
  readonly platforms?: readonly Platform[] | undefined;
}

export interface RegistryLocation {
  readonly location: string;
  readonly insecure: boolean;
}

/** One `[[registry]]` of registries.conf. */
export interface RegistryRule extends RegistryLocation {
  readonly prefix: string;
  readonly blocked: boolean;
  readonly mirrors: readonly (RegistryLocation & { readonly serves: 'all' | 'digest-only' | 'tag-only' })[];
}

/** Where signatures are stored for one registry or repository: one entry under `docker:` in podman's registries.d. */
export interface StoreSection {
  readonly lookaside?: string | undefined;
  readonly useAttachments?: boolean | undefined;
}

/** A validated policy with its keys parsed. Immutable plain data, so that it can cross threads. */
export interface Policy extends Settings {
  readonly valid: true;
  /** A hash that changes whenever any input of the policy changes. */
  readonly id: string;
  /** Set for a policy that was read from the cluster. */
  readonly origin?: Origin | undefined;
  readonly name: string;
  readonly namespace?: string | undefined;
  /** Set in place of `namespace` for a namespace policy that was read from a file. */
  readonly onlyNamespace?: string | undefined;
  /** True for the Helm chart's default policy, which applies only until a real policy is installed. */
  readonly isPlaceholder: boolean;
  readonly scopes: ScopeTable;
  /** The `[[registry]]` tables of registries.conf, longest prefix first. */
  readonly registries: readonly RegistryRule[];
  /** Maps a short image name, such as `nginx`, to the repositories that CRI-O and podman would pull for it. */
  readonly aliases: ReadonlyMap<string, readonly Repository[]>;
  /** The registries.d sections, by scope. `default-docker` has the key ''. */
  readonly stores: ReadonlyMap<string, StoreSection>;
  readonly authorities: readonly RegistryAuthority[];
  /**
   * The certs.d folder of a policy that was read from disk. Its private keys are read when a connection needs them, and
   * never kept here.
   */
  readonly certsFolder?: string | undefined;
  readonly namedHosts: readonly string[];
  readonly keyRefs: readonly KeyRef[];
  readonly usesPublicRoot: boolean;
  readonly usesPinnedByDigest: boolean;
  /** The files that the compiler read or looked for on disk, other than those in the `PolicySource`. */
  readonly diskPaths: readonly string[];
  readonly warnings: readonly string[];
  /** For a namespace policy: about how much memory it takes. */
  readonly bytes?: number;
}

/** A policy that failed to load. It refuses every image in the namespaces where it could apply. */
export interface InvalidPolicy extends Placement {
  readonly valid: false;
  readonly name: string;
  readonly namespace?: string | undefined;
  readonly problem: string;
  /** True if loading timed out or hit an internal error. The policy itself may be valid, so loading is retried. */
  readonly isUnfinished?: boolean;
}

export type LoadedPolicy = Policy | InvalidPolicy;

/** Whether a policy would load, without its rules. */
export type PolicyCheck = Pick<Policy, 'valid' | 'warnings'> | InvalidPolicy;

/** Returns a short hash of a policy's name and files, by which logs and `countersign status` name this version of it. */
export function versionOf({ id }: Policy): string {
  return Buffer.from(id, 'base64url').toString('hex', 0, 6);
}

/**
 * Returns the stand-in for a policy that did not finish compiling. Its settings are unknown, so it enforces in every
 * namespace that it could govern.
 */
export function unfinishedPolicy(source: Parameters<typeof invalidPolicy>[0], cause: string): InvalidPolicy {
  return { ...invalidPolicy(source, `it could not be loaded: ${cause}`), isUnfinished: true };
}

export function invalidPolicy(
  { name, namespace }: { readonly name: string; readonly namespace?: string | undefined },
  problem: string,
  { mode, namespaces, selector }: Placement = { mode: 'enforce' },
): InvalidPolicy {
  return { valid: false, name, namespace, problem, mode, namespaces, selector };
}
