// Loads the policies for an audit. They are read once, and not watched.
import { isForbidden, type KubeApi, resourcePath } from '../../cluster/api.ts';
import { labelsOf } from '../../cluster/namespace-labels.ts';
import type { ConfigMap, Namespace } from '../../cluster/objects.ts';
import { POLICY_LIST, policySourceOf } from '../../cluster/policy-config-maps.ts';
import { type Labels, type PolicyProvider, PolicySet } from '../../policy/in-force/policy-set.ts';
import { ActivePolicies } from '../../policy/in-force/active-policies.ts';
import type { LoadedPolicy } from '../../policy/policy.ts';
import { isPolicyConfigMap } from '../../policy/read/source.ts';
import { allScopes, rejectsAll } from '../../policy/scopes.ts';
import { messageOf } from '../../support/errors.ts';
import type { Executor } from '../../verify/workers/executor.ts';

export interface AuditPolicies extends PolicyProvider {
  readonly clusterPolicies: readonly LoadedPolicy[];
}

export interface PolicyReach {
  /** Set to read only what applies to this namespace, which needs no cluster-wide permission. */
  readonly onlyNamespace?: string | undefined;
  readonly warn?: (message: string) => void;
}

export async function candidatePolicies(
  api: KubeApi,
  candidates: readonly LoadedPolicy[],
  reach: PolicyReach = {},
): Promise<AuditPolicies> {
  const set = new PolicySet(candidates);
  const labels = await namespaceLabels(api, candidates, reach);
  return {
    clusterPolicies: set.policies,
    policiesFor: (namespace) => Promise.resolve(set.select(namespace, labels.get(namespace))),
  };
}

export async function installedPolicies(
  api: KubeApi,
  executor: Executor,
  ownNamespace: string,
  reach: PolicyReach,
): Promise<AuditPolicies> {
  const activePolicies = await readPolicies(api, executor, ownNamespace, reach.onlyNamespace);
  const { clusterPolicies } = activePolicies;
  if (clusterPolicies.length === 0)
    reach.warn?.(`the namespace ${ownNamespace} holds no policy; give --own-namespace or --policy`);
  for (const policy of clusterPolicies.length > 1 ? clusterPolicies : []) {
    if (!policy.valid || !allScopes(policy.scopes).every(rejectsAll)) continue;
    reach.warn?.(`${policy.name} rejects every image, whatever the others say`);
  }
  const labels = await namespaceLabels(api, clusterPolicies, reach);
  activePolicies.labelsOf = (namespace) => Promise.resolve(labels.get(namespace));
  return activePolicies;
}

/** Reads and compiles the cluster policies, and the namespace policies of `onlyNamespace` or else of every namespace. */
export async function readPolicies(
  api: KubeApi,
  executor: Executor,
  ownNamespace: string,
  onlyNamespace: string | undefined,
): Promise<ActivePolicies> {
  const activePolicies = new ActivePolicies((source) => executor.compilePolicy(source));
  const add = (configMap: ConfigMap): void => {
    if (!isPolicyConfigMap(configMap)) return;
    const source = policySourceOf(configMap, ownNamespace);
    activePolicies.update(source.name, { source, uid: '' });
  };
  for (const namespace of onlyNamespace === undefined ? [undefined] : new Set([ownNamespace, onlyNamespace])) {
    await api.list(resourcePath('/api/v1', namespace, 'configmaps'), POLICY_LIST.query, add).catch((error: unknown) => {
      if (!isForbidden(error) || namespace !== ownNamespace) throw error;
      throw new Error(`${messageOf(error)}. Ask for the chart's Role countersign-policy-reader`, { cause: error });
    });
  }
  await activePolicies.settled();
  return activePolicies;
}

async function namespaceLabels(
  api: KubeApi,
  policies: readonly LoadedPolicy[],
  { onlyNamespace, warn }: PolicyReach,
): Promise<Map<string, Labels>> {
  const labels = new Map<string, Labels>();
  if (!policies.some(({ selector }) => selector)) return labels;
  const add = (namespace: Namespace): unknown => labels.set(namespace.metadata?.name ?? '', labelsOf(namespace));
  try {
    await api.list('/api/v1/namespaces', {}, add);
  } catch (error) {
    if (!isForbidden(error) || onlyNamespace === undefined) throw error;
    // A team may usually read its own namespace, although it may list none.
    await api.call<Namespace>(resourcePath('/api/v1', undefined, 'namespaces', onlyNamespace)).then(add, () => {
      warn?.(`cannot read the labels of ${onlyNamespace}, so every policy with a namespaceSelector is taken to apply`);
    });
  }
  return labels;
}
