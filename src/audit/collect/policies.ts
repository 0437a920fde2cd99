// Loads the policies for an audit. They are read once, and not watched.
import type { KubeApi } from '../../cluster/api.ts';
import { labelsOf } from '../../cluster/namespace-labels.ts';
import type { ConfigMap, Namespace } from '../../cluster/objects.ts';
import { POLICY_LIST, policySourceOf } from '../../cluster/policy-config-maps.ts';
import { type Labels, type PolicyProvider, PolicySet } from '../../policy/in-force/policy-set.ts';
import { ActivePolicies } from '../../policy/in-force/active-policies.ts';
import type { LoadedPolicy } from '../../policy/policy.ts';
import { isPolicyConfigMap } from '../../policy/read/source.ts';
import { allScopes, rejectsAll } from '../../policy/scopes.ts';
import type { Executor } from '../../verify/workers/executor.ts';

export interface AuditPolicies extends PolicyProvider {
  readonly clusterPolicies: readonly LoadedPolicy[];
}

export async function candidatePolicies(api: KubeApi, candidates: readonly LoadedPolicy[]): Promise<AuditPolicies> {
  const set = new PolicySet(candidates);
  const labels = await namespaceLabels(api, candidates);
  return {
    clusterPolicies: set.policies,
    policiesFor: (namespace) => Promise.resolve(set.select(namespace, labels.get(namespace))),
  };
}

export async function clusterPolicies(
  api: KubeApi,
  executor: Executor,
  ownNamespace: string,
  warn: (message: string) => void,
): Promise<AuditPolicies> {
  const activePolicies = new ActivePolicies((source) => executor.compilePolicy(source));
  await api.list<ConfigMap>(POLICY_LIST.resource, POLICY_LIST.query, (configMap) => {
    if (!isPolicyConfigMap(configMap)) return;
    const source = policySourceOf(configMap, ownNamespace);
    activePolicies.update(source.name, { source, uid: '' });
  });
  await activePolicies.settled();
  if (activePolicies.clusterPolicies.length === 0)
    warn(`the namespace ${ownNamespace} holds no policy; give --own-namespace or --policy`);
  for (const policy of activePolicies.clusterPolicies.length > 1 ? activePolicies.clusterPolicies : []) {
    if (!policy.valid || !allScopes(policy.scopes).every(rejectsAll)) continue;
    warn(`${policy.name} rejects every image, whatever the others say`);
  }
  const labels = await namespaceLabels(api, activePolicies.clusterPolicies);
  activePolicies.labelsOf = (namespace) => Promise.resolve(labels.get(namespace));
  return activePolicies;
}

async function namespaceLabels(api: KubeApi, policies: readonly LoadedPolicy[]): Promise<Map<string, Labels>> {
  const labels = new Map<string, Labels>();
  if (policies.some(({ selector }) => selector)) {
    await api.list<Namespace>('/api/v1/namespaces', {}, (namespace) =>
      labels.set(namespace.metadata?.name ?? '', labelsOf(namespace)),
    );
  }
  return labels;
}
