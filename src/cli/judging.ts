// What the commands that judge many images share: the workloads of a cluster, and a verifier with their logins.
import type { AuditOptions } from '../audit/audit.ts';
import { collectWorkloads, type Inventory } from '../audit/collect/workloads.ts';
import { type KubeApi, resourcePath } from '../cluster/api.ts';
import { DEFAULTS } from '../defaults.ts';
import { customWorkloadsWith } from '../image/custom-workloads.ts';
import { chainKeychains } from '../logins/keychain.ts';
import { PullSecrets } from '../logins/pull-secrets.ts';
import type { LoadedPolicy } from '../policy/policy.ts';
import type { Ledger } from '../receipts/ledger.ts';
import { RegistryClient } from '../registry/client.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import type { Tools } from '../verify/target.ts';
import { Verifier } from '../verify/verifier.ts';
import type { Executor } from '../verify/workers/executor.ts';
import { type Progress, warn } from './output.ts';
import {
  cloudToolsFor,
  loginsFor,
  type PublicRootFlags,
  publicRootFor,
  type RegistryFlags,
  throttleWaitMs,
} from './setup.ts';

export interface JudgingFlags extends PublicRootFlags, RegistryFlags {
  readonly kubeconfig?: string;
  readonly ownNamespace?: string;
  readonly namespace?: string;
  readonly excludeNamespace?: string[];
  readonly pullSecret?: string[];
  readonly customWorkload?: string[];
  readonly timeout?: number;
}

export interface Judging extends Pick<AuditOptions, 'registry' | 'keychainFor' | 'timeoutMs'> {
  readonly tools: Tools;
  /** With a ledger, the verifier records its allows there as receipts. */
  readonly newVerifier: (ledger?: Ledger) => Verifier;
  /** Warns of the registries that were trusted only through a CA of this machine. `advice` says how to add it. */
  readonly warnOfLocalCas: (advice: string) => void;
}

/** A TTL longer than any run, so that no cache entry expires during it. */
const WHOLE_RUN_MS = 86_400_000;
/** How long a list of signatures is reused, so that a second search of it need not fetch it again. */
const SIGNATURE_LIST_MS = 15_000;
/** The wrap width of a report when the output is not a terminal and $COLUMNS is unset. */
export const WIDTH_WHEN_PIPED = 100;

export function excludedBy({
  namespace,
  excludeNamespace,
  ownNamespace = DEFAULTS.ownNamespace,
}: JudgingFlags): string[] {
  return namespace === undefined ? (excludeNamespace ?? ['kube-system', ownNamespace]).filter(Boolean) : [];
}

export async function readWorkloads(
  api: KubeApi,
  flags: JudgingFlags,
  progress: Progress,
  withRenewals = false,
): Promise<Inventory> {
  const { namespace } = flags;
  const showCount = (objects: number): void => progress.show(`Reading workloads and pods: ${objects}`);
  const inventory = await collectWorkloads(api, { namespace, excluded: excludedBy(flags) }, showCount, {
    withRenewals,
    customWorkloads: customWorkloadsWith(flags.customWorkload),
  });
  const { workloads, unread } = inventory;
  if (unread.length > 0)
    warn(`what would start next is not known in full: this user may not list ${unread.join(', ')}`);
  if (namespace !== undefined && workloads.length === 0) await expectNamespace(api, namespace);
  return inventory;
}

/**
 * Throws if the namespace does not exist, so that a typo is not reported as "all allowed". Passes if the look-up fails,
 * since the user may not be allowed to read namespaces.
 */
async function expectNamespace(api: KubeApi, name: string): Promise<void> {
  const found = await api
    .find(resourcePath('/api/v1', undefined, 'namespaces', name))
    .catch(() => 'not for this user to see');
  if (found === undefined) throw new InputError(`there is no namespace ${quote(name)}`);
}

/** Without `api`, there are no pull Secrets, and only this machine's logins and the cloud's are used. */
export async function startJudging(
  flags: JudgingFlags,
  { api, policies, executor }: { api: KubeApi | undefined; policies: readonly LoadedPolicy[]; executor: Executor },
): Promise<Judging> {
  const { ownNamespace = DEFAULTS.ownNamespace, pullSecret = [] } = flags;
  const secrets =
    api && new PullSecrets({ api, shared: { namespace: ownNamespace, names: pullSecret }, cacheMs: WHOLE_RUN_MS });
  const local = await loginsFor(flags);
  const locallyTrusted = new Set<string>();
  // A command that runs in a pod has the same CAs as the webhook, and needs no warning.
  const onLocalCa = process.env.KUBERNETES_SERVICE_HOST ? undefined : (host: string) => locallyTrusted.add(host);
  const registry = new RegistryClient({
    certsDir: flags.certsDir,
    onLocalCa,
    mutableMs: SIGNATURE_LIST_MS,
    throttleWaitMs: throttleWaitMs(flags.timeout),
  });
  const { problems, ...cloud } = await cloudToolsFor(policies, api && (() => Promise.resolve(api)));
  problems.forEach(warn);
  const tools = { registry, executor, publicRoot: await publicRootFor(flags), ...cloud };
  // `staleMs: 0` stops an earlier allow from standing in when the registry is down. Otherwise the audit could renew a
  // receipt (a saved record that the image was allowed) without having reached the registry.
  const cache = { tagMs: WHOLE_RUN_MS, denialMs: WHOLE_RUN_MS, allowMs: WHOLE_RUN_MS, staleMs: 0 };
  return {
    registry,
    tools,
    timeoutMs: flags.timeout || WHOLE_RUN_MS,
    newVerifier: (ledger) => new Verifier({ ...tools, cache: { ...cache, ledger } }),
    keychainFor: async (identity) => (secrets ? chainKeychains([await secrets.keychainFor(identity), local]) : local),
    warnOfLocalCas(advice) {
      for (const host of locallyTrusted)
        warn(
          `${host} is trusted here only through a CA of this machine. Unless the replicas have that CA too, they will refuse images that pass in this report. ${advice}`,
        );
    },
  };
}
