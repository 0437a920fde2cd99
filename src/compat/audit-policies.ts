// Release 0.2.0's way to load a cluster's policies for an audit, which always reads every namespace.
import { type AuditPolicies, installedPolicies } from '../audit/collect/policies.ts';
import type { KubeApi } from '../cluster/api.ts';
import type { Executor } from '../verify/workers/executor.ts';

export function clusterPolicies(
  api: KubeApi,
  executor: Executor,
  ownNamespace: string,
  warn: (message: string) => void,
): Promise<AuditPolicies> {
  return installedPolicies(api, executor, ownNamespace, { warn });
}
