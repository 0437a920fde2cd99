// Answers "are we protected right now?" from the cluster's objects alone, so that it works while the replicas are down.
import { readPolicies } from '../audit/collect/policies.ts';
import { isForbidden, type KubeApi, resourcePath } from '../cluster/api.ts';
import { readAuditStatus } from '../cluster/audit-status.ts';
import { listBreakGlass } from '../cluster/break-glass-leases.ts';
import type { ConfigMap } from '../cluster/objects.ts';
import { type BreakGlassReport, isOpen, toBreakGlassReport } from '../policy/break-glass.ts';
import { exceptionsEndingSoon } from '../policy/ending-exceptions.ts';
import type { ActivePolicies } from '../policy/in-force/active-policies.ts';
import { type LoadedPolicy, type Mode, versionOf } from '../policy/policy.ts';
import type { Executor } from '../verify/workers/executor.ts';
import { readWebhookStatus, type WebhookStatus } from './webhook.ts';

export interface PolicyStatus {
  readonly name: string;
  readonly kind: 'cluster' | 'namespace';
  readonly mode: Mode;
  /** `replaced` is the chart's default policy, once it has given way to another. */
  readonly state: 'valid' | 'invalid' | 'replaced';
  readonly isChartDefault: boolean;
  readonly version: string | null;
  readonly problem: string | null;
  /** Null unless the policy is limited to a list of namespaces. */
  readonly namespaces: readonly string[] | null;
  readonly hasNamespaceSelector: boolean;
  readonly bans: number;
  readonly exceptions: number;
}

export interface EndingException {
  readonly policy: string;
  readonly images: readonly string[];
  readonly until: string;
  readonly reason: string | null;
}

export interface LastAudit {
  /** Null if every audit so far has failed. */
  readonly finishedAt: string | null;
  readonly failed: boolean;
  /** How many workloads run an image that an enforcing policy denies, or could not judge. */
  readonly denied: number;
  readonly undecided: number;
  readonly coverage: Readonly<Record<string, number>> | null;
}

/** The output of `status --output json`. */
export interface Status {
  /** Null if that depends on the webhook, which this user may not read. */
  readonly protected: boolean | null;
  /** Why the cluster is not protected, or not known to be. */
  readonly problems: readonly string[];
  readonly webhook: WebhookStatus;
  readonly policies: readonly PolicyStatus[];
  readonly breakGlass: readonly BreakGlassReport[];
  readonly endingExceptions: readonly EndingException[];
  readonly lastAudit: LastAudit | null;
  /** What this user may not read, and the answer therefore lacks. */
  readonly unread: readonly string[];
}

export async function readStatus(api: KubeApi, executor: Executor, ownNamespace: string): Promise<Status> {
  const unread: string[] = [];
  const unlessForbidden = <T>(what: string, reading: Promise<T>): Promise<T | undefined> =>
    reading.catch((error: unknown) => {
      if (!isForbidden(error)) throw error;
      unread.push(what);
      return undefined;
    });

  const webhook = await readWebhookStatus(api, ownNamespace);
  const active =
    (await unlessForbidden('namespace policies', readPolicies(api, executor, ownNamespace, undefined))) ??
    (await readPolicies(api, executor, ownNamespace, ownNamespace));
  const breakGlass = await unlessForbidden('break-glass', listBreakGlass(api, ownNamespace));
  const auditPath = resourcePath('/api/v1', ownNamespace, 'configmaps', `${webhook.name ?? 'countersign'}-audit`);
  const audit = await unlessForbidden('the last audit', api.find<ConfigMap>(auditPath));

  const policies = active.policies
    .map((policy) => toPolicyStatus(policy, active))
    .sort((a, b) => (`${a.kind} ${a.name}` < `${b.kind} ${b.name}` ? -1 : 1));
  const policyProblem = whyNoneEnforces(policies, webhook);
  const problems = [
    webhook.active === false ? `the webhook is not active: ${webhook.problem ?? ''}` : webhook.problem,
    policyProblem,
  ].filter((problem) => problem !== null);
  return {
    protected: policyProblem === null && webhook.active,
    problems,
    webhook,
    policies,
    breakGlass: (breakGlass ?? []).filter(isOpen).map(toBreakGlassReport),
    endingExceptions: active.policies.flatMap(endingIn).sort((a, b) => Date.parse(a.until) - Date.parse(b.until)),
    lastAudit: audit ? toLastAudit(audit) : null,
    unread,
  };
}

function whyNoneEnforces(policies: readonly PolicyStatus[], { excludedNamespaces }: WebhookStatus): string | null {
  const cluster = policies.filter(({ kind }) => kind === 'cluster');
  const enforcing = cluster.filter(({ mode }) => mode === 'enforce');
  const valid = enforcing.filter(({ state }) => state === 'valid');
  if (valid.some(({ namespaces }) => !namespaces?.every((name) => excludedNamespaces.includes(name)))) return null;
  if (valid.length > 0) return 'the policies that enforce apply only to namespaces that the webhook leaves out';
  if (cluster.length === 0) return 'no cluster policy is installed';
  return enforcing.length > 0 ? 'no valid cluster policy enforces' : 'no cluster policy enforces';
}

function toPolicyStatus(policy: LoadedPolicy, { clusterPolicies }: ActivePolicies): PolicyStatus {
  const { name, namespace, mode, namespaces, selector } = policy;
  const placement = {
    name,
    kind: namespace === undefined ? 'cluster' : 'namespace',
    mode,
    namespaces: namespaces ? [...namespaces] : null,
    hasNamespaceSelector: selector !== undefined,
  } as const;
  if (!policy.valid) {
    const nothing = { isChartDefault: false, version: null, bans: 0, exceptions: 0 };
    return { ...placement, state: 'invalid', problem: policy.problem, ...nothing };
  }
  const isReplaced = namespace === undefined && !clusterPolicies.some((each) => each.name === name);
  return {
    ...placement,
    state: isReplaced ? 'replaced' : 'valid',
    problem: null,
    isChartDefault: policy.isPlaceholder,
    version: versionOf(policy),
    bans: policy.bans.size,
    exceptions: policy.exceptions.filter(({ until }) => Date.now() < until).length,
  };
}

function endingIn(policy: LoadedPolicy): EndingException[] {
  return exceptionsEndingSoon(policy).map(({ scopes, until, reason }) => ({
    policy: policy.name,
    images: [...scopes],
    until: new Date(until).toISOString(),
    reason: reason ?? null,
  }));
}

/** The chart installs the ConfigMap empty, so it has no `failed` until the first audit ends. */
function toLastAudit(configMap: ConfigMap): LastAudit | null {
  if (configMap.data?.failed === undefined) return null;
  const { hasFailed, finishedAt, lapsed, undecided, coverage } = readAuditStatus(configMap, 0);
  return {
    finishedAt: configMap.data.finishedAt === undefined ? null : new Date(finishedAt).toISOString(),
    failed: hasFailed,
    denied: lapsed,
    undecided,
    coverage: coverage ?? null,
  };
}
