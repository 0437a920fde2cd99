import { KubeApi } from '../cluster/api.ts';
import { NamespaceLabels } from '../cluster/namespace-labels.ts';
import type { ConfigMap } from '../cluster/objects.ts';
import { type PolicyWatchOptions, watchPolicyConfigMaps } from '../cluster/policy-config-maps.ts';
import { PullSecrets } from '../logins/pull-secrets.ts';
import type { SupervisedWatch } from '../cluster/supervised-watch.ts';
import { within } from '../concurrency/timing.ts';
import { DEFAULTS } from '../defaults.ts';

export interface ClusterFlags {
  readonly kubeconfig?: string;
  readonly ownNamespace?: string;
  readonly pullSecret?: string[];
}

export interface ClusterLink {
  readonly api: KubeApi;
  readonly ownNamespace: string;
  readonly watch: SupervisedWatch<ConfigMap>;
  readonly pullSecrets: PullSecrets;
  /** Resolves once the initial policies are loaded. The wait for namespace policies has a timeout. */
  readonly synced: Promise<void>;
}

/**
 * How long the readiness probe waits for namespace policies to load. After that the replica reports ready, and a review
 * waits only if its own namespace's policies are still loading.
 */
const NAMESPACE_POLICY_WAIT_MS = 10_000;

/** Connects to the cluster, and keeps the active policies in sync with its policy ConfigMaps. */
export async function linkCluster(
  flags: ClusterFlags,
  options: Omit<PolicyWatchOptions, 'api' | 'ownNamespace'>,
): Promise<ClusterLink> {
  const { store: activePolicies } = options;
  const api = await KubeApi.connect(flags.kubeconfig);
  const ownNamespace = flags.ownNamespace ?? process.env.POD_NAMESPACE ?? api.contextNamespace ?? DEFAULTS.ownNamespace;
  const labels = new NamespaceLabels({ ...options, api });
  activePolicies.labelsOf = (namespace) => labels.of(namespace);
  const watch = watchPolicyConfigMaps({ ...options, api, ownNamespace });
  const synced = watch.synced.then(async () => {
    await activePolicies.clusterSettled();
    await within(activePolicies.settled(), NAMESPACE_POLICY_WAIT_MS, () => undefined);
  });
  const pullSecrets = new PullSecrets({ api, shared: { namespace: ownNamespace, names: flags.pullSecret ?? [] } });
  options.signal.addEventListener('abort', () => api.close());
  return { api, ownNamespace, watch, pullSecrets, synced };
}
