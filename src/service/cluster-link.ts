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
  /** Settles once the policies that were there at the start are in force. */
  readonly synced: Promise<void>;
}

/** A namespace whose policies take longer waits for them by itself, and does not keep the replica unready. */
const NAMESPACE_POLICY_WAIT_MS = 10_000;

/** Feeds a policy store from the cluster. */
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
