import { judgeWorkloads } from '../../audit/audit.ts';
import { nameCluster } from '../../audit/collect/cluster-name.ts';
import { tryPublishers } from '../../audit/fixes/publishers.ts';
import { renderHtml } from '../../audit/output/html/page.ts';
import { countLapses, raiseLapses } from '../../audit/output/lapses.ts';
import { type AuditPolicies, candidatePolicies, installedPolicies } from '../../audit/collect/policies.ts';
import { REPORT_APIS, writePolicyReports } from '../../audit/output/policy-reports.ts';
import { type AuditReport, buildReport } from '../../audit/report.ts';
import { renderText } from '../../audit/output/text.ts';
import { tallyCoverage } from '../../audit/coverage.ts';
import { filterBySigner } from '../../audit/signed-by.ts';
import { KubeApi } from '../../cluster/api.ts';
import { listBreakGlass } from '../../cluster/break-glass-leases.ts';
import { readOwnRoot } from '../../draft/own-keys.ts';
import type { BreakGlass } from '../../policy/break-glass.ts';
import { type NamedSigner, readNamedSigner } from '../../policy/keys/named-signer.ts';
import { writeAuditStatus } from '../../cluster/audit-status.ts';
import { ReceiptConfigMaps } from '../../cluster/receipt-config-maps.ts';
import type { Policy } from '../../policy/policy.ts';
import type { NamedFile } from '../../policy/trust.ts';
import { Ledger } from '../../receipts/ledger.ts';
import { DEFAULTS } from '../../defaults.ts';
import { messageOf } from '../../support/errors.ts';
import { worstVerdict } from '../../verify/report.ts';
import { WorkerPool } from '../../verify/workers/pool.ts';
import { excludedBy, type JudgingFlags, readWorkloads, startJudging, WIDTH_WHEN_PIPED } from '../judging.ts';
import { EXIT, type ExitCode, paint, print, printJson, Progress, warn, widthOf } from '../output.ts';
import { loadPolicies } from '../setup.ts';

export interface AuditFlags extends JudgingFlags {
  readonly policy?: string[];
  readonly trustedRoot?: string;
  readonly output: 'text' | 'json' | 'html';
  readonly clusterName?: string;
  readonly policyReports?: boolean;
  readonly events?: boolean;
  readonly receipts?: string;
  readonly staleTtl: number;
  readonly auditStatus?: string;
  readonly signedBy?: string;
  readonly breakGlass?: number;
  readonly exitZero?: boolean;
}

export async function audit(flags: AuditFlags): Promise<ExitCode> {
  const candidates = flags.policy && (await loadPolicies(flags.policy));
  const signer = flags.signedBy === undefined ? undefined : await readNamedSigner(flags.signedBy);
  const trustedRoot = await readOwnRoot(flags.trustedRoot);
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
    report = await judgeCluster(api, flags, { candidates, signer, ledger, trustedRoot }).finally(() => judging.abort());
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
  readonly trustedRoot: NamedFile | undefined;
}

async function judgeCluster(
  api: KubeApi,
  flags: AuditFlags,
  { candidates, signer, ledger, trustedRoot }: Inputs,
): Promise<AuditReport> {
  const { ownNamespace = DEFAULTS.ownNamespace, namespace } = flags;
  // Namespace policies are untrusted here too, so they load and run in worker threads.
  const executor = new WorkerPool();
  const reach = { onlyNamespace: namespace, warn };
  const policies = candidates
    ? await candidatePolicies(api, candidates, reach)
    : await installedPolicies(api, executor, ownNamespace, reach);
  // A candidate is judged alone, since a break-glass will have ended by the time it matters.
  const breakGlass = candidates ? [] : await readableBreakGlass(api, ownNamespace, flags.breakGlass);

  const progress = new Progress();
  const inventory = await readWorkloads(api, flags, progress, ledger !== undefined);
  const { workloads } = inventory;
  const judging = await startJudging(flags, { api, policies: policies.clusterPolicies, executor });
  const verifier = judging.newVerifier(ledger);
  const judged = await judgeWorkloads(workloads, {
    ...judging,
    renewals: inventory.renewals,
    verifier,
    writesReceipts: ledger !== undefined,
    policies,
    breakGlass,
    signerSearch: { extra: signer?.requirements },
    onProgress: (done, total) => progress.show(`Verifying images: ${done} of ${total}`),
  });
  const publishers = await tryPublishers(judged, { ...judging, verifier: judging.newVerifier() }, trustedRoot);
  progress.clear();
  judging.warnOfLocalCas("Add it to the policy's registryCAs, or convert with --registry-ca");

  await verifier.receiptsRecorded();
  const cluster = nameCluster(api.cluster, flags.clusterName);
  const extent = { cluster, onlyNamespace: namespace ?? null, excludedNamespaces: excludedBy(flags) };
  const enforcing = !candidates && (await isEnforcing(policies, namespace));
  if (!signer) return buildReport(inventory, judged, extent, { enforcing, breakGlass, publishers });
  const { signedBy, ...shown } = filterBySigner(workloads, judged, signer);
  return buildReport({ ...inventory, ...shown }, judged, extent, { enforcing, breakGlass, publishers, signedBy });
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

function printReport(report: AuditReport, format: AuditFlags['output']): void {
  if (format === 'json') printJson(report);
  else if (format === 'html') print(renderHtml(report));
  else print(renderText(report, { paint, width: widthOf(process.stdout, WIDTH_WHEN_PIPED) }));
}
