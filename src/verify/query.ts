import type { Keychain } from '../logins/keychain.ts';
import type { Reference } from '../image/reference.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import { isExemptFromPin } from '../policy/scopes.ts';
import type { Caller } from '../registry/caller.ts';

export interface QueryOptions {
  readonly namespace?: string | undefined;
  /** Called only if the answer depends on a registry, from the cache or not. */
  readonly keychain: () => Promise<Keychain>;
  /** After this long the verdict is a `timeout`. The work goes on, so that the next query finds it done. */
  readonly timeoutMs?: number;
  /** How long to wait for a registry before a stale answer stands in, if there is one. */
  readonly patienceMs?: number;
  /** Whether the pod will be pinned to the digest that was verified, unless `pinExceptions` exempts it. */
  readonly willBePinned?: boolean;
  /** A dry run leaves no receipt. */
  readonly dryRun?: boolean;
  /** For the audit: the digest that a container runs, wherever its tag leads now. */
  readonly runningDigest?: string | undefined;
}

/** The question that verification answers: may this image run under this policy? */
export interface Query extends QueryOptions {
  /** As its author wrote it. */
  readonly image: string;
  readonly policy: EffectivePolicy;
}

/** What is left of a query where no registry is asked. */
export type OfflineQuery = Pick<Query, 'image' | 'policy' | 'namespace'>;

export function isWrittenWithDigest({ image }: OfflineQuery): boolean {
  return image.includes('@');
}

/** Whether the node is sure to pull the digest that was verified. */
export function isPinned(query: Query, reference: Reference): boolean {
  const { policy, namespace, willBePinned = false } = query;
  return isWrittenWithDigest(query) || (willBePinned && !isExemptFromPin(policy, reference, namespace));
}

export async function callerOf({ policy, keychain, namespace = '' }: Query, { host }: Reference): Promise<Caller> {
  return { registries: policy.registryConfig, keychain: await keychain(), namespace, imageHost: host };
}
