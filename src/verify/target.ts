import type { Reference } from '../image/reference.ts';
import type { Doubt, Verdict } from '../image/verdict.ts';
import type { Policy, Scope } from '../policy/policy.ts';
import type { SignatureRequirement } from '../policy/requirement.ts';
import type { Location, RegistryClient } from '../registry/client.ts';
import { ImageTree } from '../registry/image-tree.ts';
import type { RemoteRepository } from '../registry/repository.ts';
import type { AwsSignerQuestion } from '../signature/notation/aws-signer.ts';
import type { PublicRoot } from './public-root.ts';
import { callerOf, type Query } from './query.ts';
import type { RemoteKeys } from './remote-keys.ts';
import type { Executor } from './workers/executor.ts';

/** The services that verification depends on. */
export interface Tools {
  readonly registry: RegistryClient;
  readonly executor: Executor;
  readonly publicRoot: PublicRoot;
  readonly remoteKeys: RemoteKeys;
  /** Asks AWS Signer about a signature. Returns the profiles, jobs and certificates behind it that are revoked. */
  readonly askAwsSigner: (question: AwsSignerQuestion) => Promise<string[]>;
  /** True to record each step in the verdict, for `--explain`. */
  readonly explain?: boolean | undefined;
  /** Called with the verdict on each signature that is examined. */
  readonly onSignature?: (requirement: SignatureRequirement, verdict: Verdict) => void;
}

/** The state of one verification: one digest under one name, and the registry or mirror that serves it. */
export interface Target {
  readonly query: Query;
  /** The image's name, with a tag or a digest but never both. */
  readonly reference: Reference;
  readonly repository: RemoteRepository;
  readonly tree: ImageTree;
  /**
   * True if the registry's Content-Type said that this is not an index. That is unverified, so it is used only to skip
   * fetching the manifest of an image that has already failed, and never to allow one.
   */
  readonly isSingleImage: boolean;
  /** The policy's scopes for single digests of this repository (`repo@sha256:…`), by digest. */
  readonly digestScopes: ReadonlyMap<string, Scope> | undefined;
  readonly tools: Tools;
  /** Collects what `--explain` shows. */
  readonly steps: string[] | undefined;
  /** Memoizes signature searches, so that the platforms of an index share one search for the index's signatures. */
  readonly searches: Map<SignatureRequirement, Map<string, Promise<Verdict>>>;
  /** Why the mirrors that were tried before `repository` failed. */
  readonly endpointDoubts: readonly Doubt[];
  /** The names of the registries, mirrors and signature stores that served the image or an accepted signature. */
  readonly sources: Set<string>;
  /**
   * The registries and mirrors that returned some signature, accepted or not, and so do not hide signatures from the
   * credentials in use.
   */
  readonly readable: Set<string>;
  /** The number of signature searches and signature checks so far, which `LIMITS.checksPerImage` bounds. */
  checks: number;
}

/**
 * Returns an ID, for cache keys, of the trusted keys that can change without a policy edit: KMS keys and Sigstore's
 * public root.
 */
export function outsideTrustId({ publicRoot, remoteKeys }: Tools, policy: Policy): string {
  return policy.keyRefs.length === 0
    ? publicRoot.idFor(policy)
    : `${publicRoot.idFor(policy)} ${remoteKeys.idFor(policy)}`;
}

export async function openTarget(
  query: Query,
  reference: Reference,
  found: Location | { digest: string },
  tools: Tools,
): Promise<Target> {
  const caller = await callerOf(query, reference);
  const {
    digest,
    endpoint,
    isSingleImage,
    doubts = [],
  } = 'endpoint' in found ? found : await tools.registry.locate(caller, { ...reference, tag: undefined, ...found });
  const repository = tools.registry.open(caller, endpoint);
  const steps = endpoint.name === reference.name ? [] : [`served by ${endpoint.name}`];
  return {
    query,
    reference,
    repository,
    tree: new ImageTree(repository, digest),
    isSingleImage,
    digestScopes: query.policy.scopes.digests.get(reference.name),
    tools,
    steps: tools.explain ? steps : undefined,
    searches: new Map(),
    endpointDoubts: doubts,
    sources: new Set([endpoint.name]),
    readable: new Set(),
    checks: 0,
  };
}
