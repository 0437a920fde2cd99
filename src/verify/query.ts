import { Job } from '../concurrency/job.ts';
import type { Keychain } from '../logins/keychain.ts';
import type { Reference } from '../image/reference.ts';
import type { BreakGlass } from '../policy/break-glass.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import { isExemptFromPin } from '../policy/scopes.ts';
import type { Caller } from '../registry/caller.ts';

export interface QueryOptions {
  readonly namespace?: string | undefined;
  /** The break-glass entries for `namespace`. Those that have ended admit nothing, and are named in a refusal. */
  readonly breakGlass?: readonly BreakGlass[] | undefined;
  /**
   * Returns the registry logins. Not called if the image's name alone decides the verdict. Otherwise it is called even
   * when the registry's results are cached.
   */
  readonly keychain: () => Promise<Keychain>;
  /**
   * After this long the verdict is a `timeout`. The check continues in the background, so that a retry is a cache hit.
   */
  readonly timeoutMs?: number;
  /**
   * How long to wait for a registry before falling back on a receipt (a saved record that the image was allowed), if
   * there is one.
   */
  readonly patienceMs?: number;
  /** Whether the pod will be pinned to the digest that was verified, unless `pinExceptions` exempts it. */
  readonly willBePinned?: boolean;
  /** True to look up the digest of a waived image for the decision log, although its verdict does not need it. */
  readonly logsDigest?: boolean;
  /** True for a dry run, which writes no receipt. */
  readonly dryRun?: boolean;
  /** For the audit: the digest that a running container has. It is verified in place of the tag's current digest. */
  readonly runningDigest?: string | undefined;
}

/** The question that verification answers: may this image run under this policy? */
export interface Query extends QueryOptions {
  /** The image name exactly as the pod spec has it. */
  readonly image: string;
  readonly policy: EffectivePolicy;
  /** Set while one lookup is loaded for this query. */
  readonly job?: Job;
}

/** The fields of `Query` that are enough to judge an image by its name, with no registry request. */
export type OfflineQuery = Pick<Query, 'image' | 'policy' | 'namespace' | 'breakGlass'>;

export function isWrittenWithDigest({ image }: OfflineQuery): boolean {
  return image.includes('@');
}

/**
 * True if the container runtime is sure to pull the verified digest: the image was written with one, or the webhook
 * will pin it.
 */
export function isPinned(query: Query, reference: Reference): boolean {
  const { policy, namespace, willBePinned = false } = query;
  return isWrittenWithDigest(query) || (willBePinned && !isExemptFromPin(policy, reference, namespace));
}

export function newJob({ namespace, timeoutMs }: QueryOptions): Job {
  return new Job(namespace, { awaitedMs: timeoutMs });
}

export async function callerOf(query: Query, { host, name }: Reference): Promise<Caller> {
  const { policy, keychain, namespace = '', job = newJob(query) } = query;
  const registries = policy.registryConfig;
  return { registries, keychain: await keychain(), namespace, job, imageHost: host, imageName: name };
}
