import { judgeWorkloads } from '../../audit/audit.ts';
import { nameCluster } from '../../audit/collect/cluster-name.ts';
import { renderHtml } from '../../audit/output/html/page.ts';
import { countLapses, raiseLapses } from '../../audit/output/lapses.ts';
import { type AuditPolicies, candidatePolicies, installedPolicies } from '../../audit/collect/policies.ts';
import { REPORT_APIS, writePolicyReports } from '../../audit/output/policy-reports.ts';
import { type AuditReport, buildReport } from '../../audit/report.ts';
import { renderText } from '../../audit/output/text.ts';
import { tallyCoverage } from '../../audit/coverage.ts';
import { filterBySigner } from '../../audit/signed-by.ts';
import { collectWorkloads } from '../../audit/collect/workloads.ts';
import { KubeApi, resourcePath } from '../../cluster/api.ts';
import { listBreakGlass } from '../../cluster/break-glass-leases.ts';
import { customWorkloadsWith } from '../../image/custom-workloads.ts';
import type { BreakGlass } from '../../policy/break-glass.ts';
import { type NamedSigner, readNamedSigner } from '../../policy/keys/named-signer.ts';
import { writeAuditStatus } from '../../cluster/audit-status.ts';
import { PullSecrets } from '../../logins/pull-secrets.ts';
import { ReceiptConfigMaps } from '../../cluster/receipt-config-maps.ts';
import { chainKeychains } from '../../logins/keychain.ts';
import type { Policy } from '../../policy/policy.ts';
import { Ledger } from '../../receipts/ledger.ts';
import { RegistryClient } from '../../registry/client.ts';
import { DEFAULTS } from '../../defaults.ts';
import { InputError, messageOf } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { worstVerdict } from '../../verify/report.ts';
import { Verifier } from '../../verify/verifier.ts';
import { WorkerPool } from '../../verify/workers/pool.ts';
import { EXIT, type ExitCode, paint, print, printJson, Progress, warn, widthOf } from '../output.ts';
import {
  cloudToolsFor,
  loadPolicies,
  loginsFor,
  type PublicRootFlags,
  publicRootFor,
  type RegistryFlags,
} from '../setup.ts';

export interface AuditFlags extends PublicRootFlags, RegistryFlags {
  readonly policy?: string[];
  readonly kubeconfig?: string;
  readonly ownNamespace?: string;
  readonly namespace?: string;
  readonly excludeNamespace?: string[];
  readonly pullSecret?: string[];
  readonly output: 'text' | 'json' | 'html';
  readonly clusterName?: string;
  readonly policyReports?: boolean;
  readonly events?: boolean;
  readonly receipts?: string;
  readonly staleTtl: number;
  readonly auditStatus?: string;
  readonly signedBy?: string;
  readonly breakGlass?: number;
  readonly customWorkload?: string[];
  readonly exitZero?: boolean;
  readonly timeout: number;
}

/** A TTL longer than any audit, so that no cache entry expires during the run. */
const WHOLE_RUN_MS = 86_400_000;
/** How long a list of signatures is reused, so that the search for every signer need not fetch it again. */
const SIGNATURE_LIST_MS = 15_000;
/** The wrap width when the output is not a terminal and $COLUMNS is unset. */
const WIDTH_WHEN_PIPED = 100;

export async function audit(flags: AuditFlags): Promise<ExitCode> {
  const candidates = flags.policy && (await loadPolicies(flags.policy));
  const signer = flags.signedBy === undefined ? undefined : await readNamedSigner(flags.signedBy);
  const api = await KubeApi.connect(flags.kubeconfig);
  const { ownNamespace = DEFAULTS.ownNamespace, auditStatus: name } = flags;
  let report: AuditReport | undefined;
  const writeStatus = async (hasFailed: boolean): Promise<void> => {
    const counts = report && { ...countLapses(report), coverage: tallyCoverage(report.workloads) };
    if (name !== undefined) await writeAuditStatus({ api, namespace: ownNamespace, name }, counts, hasFailed);
  };
  try {
    const ledger = flags.receipts === undefined ? undefined : new Ledger(flags.staleTtl);
    const receipts =
      ledger && new ReceiptConfigMaps({ api, namespace: ownNamespace, name: flags.receipts ?? '' }, ledger);
    await receipts?.readAll();
    // Write receipts (stored allows) in the background, so that an interrupted audit keeps those produced so far.
    const judging = new AbortController();
    receipts?.keepWriting((problem) => warn(`cannot write receipts yet: ${problem}`), judging.signal);
    report = await judgeCluster(api, flags, { candidates, signer, ledger }).finally(() => judging.abort());
    printReport(report, flags.output);
    await publish(api, report, flags, receipts);
    await writeStatus(false);
    if (flags.exitZero) return EXIT.allow;
    const verdict = worstVerdict(report.workloads);
    const isIncomplete = !report.allowed || (report.signedBy?.unsearched ?? 0) > 0;
    return verdict === 'allow' && isIncomplete ? EXIT.error : EXIT[verdict];
  } catch (error) {
    await writeStatus(true).catch(() => undefined);
    throw error;
  }
}

interface Inputs {
  readonly candidates: Policy[] | undefined;
  readonly signer: NamedSigner | undefined;
  readonly ledger: Ledger | undefined;
}

async function judgeCluster(
  api: KubeApi,
  flags: AuditFlags,
  { candidates, signer, ledger }: Inputs,
): Promise<AuditReport> {
  const { ownNamespace = DEFAULTS.ownNamespace, namespace, pullSecret = [] } = flags;
  // Namespace policies are untrusted here too, so they load and run in worker threads.
  const executor = new WorkerPool();
  const reach = { onlyNamespace: namespace, warn };
  const policies = candidates
    ? await candidatePolicies(api, candidates, reach)
    : await installedPolicies(api, executor, ownNamespace, reach);
  // A candidate is judged alone, since a break-glass will have ended by the time it matters.
  const breakGlass = candidates ? [] : await readableBreakGlass(api, ownNamespace, flags.breakGlass);
  const excluded = excludedBy(flags);

  const progress = new Progress();
  const showCount = (objects: number): void => progress.show(`Reading workloads and pods: ${objects}`);
  const inventory = await collectWorkloads(api, { namespace, excluded }, showCount, {
    withRenewals: ledger !== undefined,
    customWorkloads: customWorkloadsWith(flags.customWorkload),
  });
  const { workloads, unread } = inventory;
  if (unread.length > 0)
    warn(`what would start next is not known in full: this user may not list ${unread.join(', ')}`);
  if (namespace !== undefined && workloads.length === 0) await expectNamespace(api, namespace);
  // `staleMs: 0` stops an earlier allow from standing in when the registry is down. Otherwise the audit could renew a
  // receipt (a saved record that the image was allowed) without having reached the registry.
  const cache = { tagMs: WHOLE_RUN_MS, denialMs: WHOLE_RUN_MS, allowMs: WHOLE_RUN_MS, staleMs: 0, ledger };
  const secrets = new PullSecrets({
    api,
    shared: { namespace: ownNamespace, names: pullSecret },
    cacheMs: WHOLE_RUN_MS,
  });
  const local = await loginsFor(flags);
  const locallyTrusted = new Set<string>();
  // Collect the registries whose TLS certificate is trusted only through a CA on this machine, to warn that the webhook
  // may not trust them. An audit that runs in a pod skips this: it has the same CAs as the webhook.
  const onLocalCa = process.env.KUBERNETES_SERVICE_HOST ? undefined : (host: string) => locallyTrusted.add(host);
  const registry = new RegistryClient({ certsDir: flags.certsDir, onLocalCa, mutableMs: SIGNATURE_LIST_MS });
  const { problems, ...cloud } = await cloudToolsFor(policies.clusterPolicies, () => Promise.resolve(api));
  problems.forEach(warn);
  const verifier = new Verifier({ registry, executor, publicRoot: await publicRootFor(flags), ...cloud, cache });
  const judged = await judgeWorkloads(workloads, {
    renewals: inventory.renewals,
    registry,
    verifier,
    writesReceipts: ledger !== undefined,
    policies,
    breakGlass,
    signerSearch: { extra: signer?.requirements },
    keychainFor: async (identity) => chainKeychains([await secrets.keychainFor(identity), local]),
    timeoutMs: flags.timeout || WHOLE_RUN_MS,
    onProgress: (done, total) => progress.show(`Verifying images: ${done} of ${total}`),
  });
  progress.clear();
  for (const host of locallyTrusted)
    warn(
      `${host} is trusted here only through a CA of this machine. Unless the replicas have that CA too, they will refuse images that pass in this report. Add it to the policy's registryCAs, or convert with --registry-ca`,
    );

  await verifier.receiptsRecorded();
  const cluster = nameCluster(api.cluster, flags.clusterName);
  const extent = { cluster, onlyNamespace: namespace ?? null, excludedNamespaces: excluded };
  const enforcing = !candidates && (await isEnforcing(policies, namespace));
  if (!signer) return buildReport(inventory, judged, extent, { enforcing, breakGlass });
  const { signedBy, ...shown } = filterBySigner(workloads, judged, signer);
  return buildReport({ ...inventory, ...shown }, judged, extent, { enforcing, breakGlass, signedBy });
}

function excludedBy({ namespace, excludeNamespace, ownNamespace = DEFAULTS.ownNamespace }: AuditFlags): string[] {
  return namespace === undefined ? (excludeNamespace ?? ['kube-system', ownNamespace]).filter(Boolean) : [];
}

async function isEnforcing(policies: AuditPolicies, onlyNamespace: string | undefined): Promise<boolean> {
  const applying = onlyNamespace === undefined ? policies.clusterPolicies : await policies.policiesFor(onlyNamespace);
  return applying.some(({ valid, mode, namespace }) => valid && mode === 'enforce' && namespace === undefined);
}

/** Without the entries, the audit is only stricter than the webhook, so it goes on if they cannot be read. */
function readableBreakGlass(api: KubeApi, ownNamespace: string, maxMs: number | undefined): Promise<BreakGlass[]> {
  return listBreakGlass(api, ownNamespace, maxMs).catch((error: unknown) => {
    warn(`open break-glass is left out: ${messageOf(error)}`);
    return [];
  });
}

/**
 * Writes receipts (stored allows), Kubernetes Events and policy reports to the cluster. Attempts all of them, and then
 * throws the first failure, if any.
 */
async function publish(
  api: KubeApi,
  report: AuditReport,
  flags: AuditFlags,
  receipts: ReceiptConfigMaps | undefined,
): Promise<void> {
  const writeReports = async (): Promise<void> => {
    if (await writePolicyReports(api, report, flags.namespace)) return;
    warn(
      `no reports were written: the cluster has ${REPORT_APIS.map(({ apiVersion }) => `no ${apiVersion} API`).join(' and ')}`,
    );
  };
  const results = await Promise.allSettled([
    receipts?.flush(),
    flags.events && raiseLapses(api, report),
    flags.policyReports && writeReports(),
  ]);
  const failure = results.find((result) => result.status === 'rejected');
  if (failure) throw failure.reason;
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

function printReport(report: AuditReport, format: AuditFlags['output']): void {
  if (format === 'json') printJson(report);
  else if (format === 'html') print(renderHtml(report));
  else print(renderText(report, { paint, width: widthOf(process.stdout, WIDTH_WHEN_PIPED) }));
}
