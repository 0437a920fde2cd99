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

/** What verification works with. */
export interface Tools {
  readonly registry: RegistryClient;
  readonly executor: Executor;
  readonly publicRoot: PublicRoot;
  readonly remoteKeys: RemoteKeys;
  /** Which parts of a signature AWS Signer has revoked. */
  readonly askAwsSigner: (question: AwsSignerQuestion) => Promise<string[]>;
  /** Record each step in the verdict. */
  readonly explain?: boolean | undefined;
}

/** One digest that is being verified under one name, opened at the endpoint that serves it. */
export interface Target {
  readonly query: Query;
  /** With a tag or a digest, never both. */
  readonly reference: Reference;
  readonly repository: RemoteRepository;
  readonly tree: ImageTree;
  /** The registry's word that this is no index. It may spare a request on the way to a denial, and never to an allow. */
  readonly isSingleImage: boolean;
  /** The digest scopes of this repository, by digest. */
  readonly digestScopes: ReadonlyMap<string, Scope> | undefined;
  readonly tools: Tools;
  /** Collects what `--explain` shows. */
  readonly steps: string[] | undefined;
  /** The searches for signatures so far, so that the platforms of an index share the search for the index's own. */
  readonly searches: Map<SignatureRequirement, Map<string, Promise<Verdict>>>;
  /** Why the endpoints before `repository` were passed over. */
  readonly endpointDoubts: readonly Doubt[];
  /** The sources that served the image, and each signature that was accepted. */
  readonly sources: Set<string>;
  /** The endpoints that showed some signature, accepted or not. These logins can read them. */
  readonly readable: Set<string>;
  /** Counts searches and signature checks against their limit. */
  checks: number;
}

/** Names what a policy trusts beyond its own files. When that changes, so do the keys of its verdicts. */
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
