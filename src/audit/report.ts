import { type Assurance, weakestOf } from '../image/assurance.ts';
import { pinnedSpelling, tryParseReference } from '../image/reference.ts';
import type { BreakGlass } from '../policy/break-glass.ts';
import { getOrCreate } from '../support/maps.ts';
import { type Finding, worstOf } from '../verify/finding.ts';
import { type ImageReport, toImageReport, worstVerdict } from '../verify/report.ts';
import type { Judged } from './audit.ts';
import type { ClusterName } from './collect/cluster-name.ts';
import {
  type CoverageTally,
  type ExceptionSummary,
  type SignerSummary,
  summariseExceptions,
  summariseSigners,
  tallyCoverage,
} from './coverage.ts';
import { type Fix, planFixes } from './fixes/fixes.ts';
import type { PublisherTrials } from './fixes/publishers.ts';
import type { Inventory, When, Workload, WorkloadImage } from './collect/workloads.ts';
import type { SignedByFilter } from './signed-by.ts';

export type Tally = Record<ImageReport['verdict'], number>;

export interface ContainerReport extends ImageReport {
  readonly container: string;
  readonly when: readonly When[];
}

export interface WorkloadReport extends Omit<Workload, 'images'> {
  readonly verdict: ImageReport['verdict'];
  /** That of its weakest image. Null unless the workload is allowed. */
  readonly assurance: Assurance | null;
  readonly images: readonly ContainerReport[];
  /** The `number` of each fix that this workload needs. */
  readonly fixes: readonly number[];
}

/** The cluster and namespaces that an audit covers. */
export interface Extent {
  readonly cluster: ClusterName;
  readonly onlyNamespace: string | null;
  readonly excludedNamespaces: readonly string[];
}

export interface Circumstances {
  /** True if the audit used the cluster's own policies, and a cluster policy among them is in `enforce` mode. */
  readonly enforcing?: boolean;
  readonly breakGlass?: readonly BreakGlass[];
  readonly signedBy?: SignedByFilter | undefined;
  readonly publishers?: PublisherTrials;
}

/** The output of `audit --output json`. Each tally counts workloads. */
export interface AuditReport extends Extent {
  readonly allowed: boolean;
  readonly enforcing: boolean;
  /** Set if the report has only the workloads that one signer signed. */
  readonly signedBy: SignedByFilter | null;
  readonly generatedAt: string;
  /** The resources that could not be listed. If there are any, the audit is incomplete and `allowed` is false. */
  readonly unread: readonly string[];
  readonly summary: Tally & { readonly pods: number; readonly workloads: number; readonly images: number };
  readonly namespaces: readonly (Tally & { readonly namespace: string })[];
  readonly coverage: CoverageTally & {
    readonly namespaces: readonly (CoverageTally & { readonly namespace: string })[];
  };
  readonly signers: readonly SignerSummary[];
  readonly exceptions: readonly ExceptionSummary[];
  /** The number of workloads with each failure code, most frequent first. */
  readonly reasons: readonly { readonly code: string; readonly workloads: number }[];
  /** In the recommended order. */
  readonly fixes: readonly Fix[];
  /** The results of all images, without duplicates. */
  readonly images: readonly ImageReport[];
  readonly workloads: readonly WorkloadReport[];
}

export function buildReport(
  { workloads: collected, unread }: Inventory,
  judged: Judged,
  extent: Extent,
  { enforcing = false, breakGlass = [], signedBy, publishers }: Circumstances = {},
): AuditReport {
  const now = new Date();
  const { fixes, needs } = planFixes(collected, judged, now, publishers);
  const images = new Map<string, ImageReport>();
  const reportOf = sharedReports(judged);
  const workloads = collected.map((workload): WorkloadReport => {
    const rows = toRows([...workload.images.values()], reportOf);
    for (const { report } of rows) images.set(`${report.digest ?? ''} ${report.message}`, report);
    const reports = rows.map(({ container, when, report }) => ({ container, when, ...report }));
    const verdict = worstVerdict(reports);
    const assurance = verdict === 'allow' ? (weakestOf(reports.map((each) => each.assurance)) ?? 'unchecked') : null;
    return { ...workload, verdict, assurance, images: reports, fixes: needs.get(workload) ?? [] };
  });
  const byNamespace = [...Map.groupBy(workloads, ({ namespace }) => namespace)];
  const codes = workloads.flatMap((workload) => [...new Set(workload.images.flatMap(({ code }) => code ?? []))]);
  return {
    allowed: worstVerdict(workloads) === 'allow' && unread.length === 0,
    enforcing,
    generatedAt: now.toISOString(),
    ...extent,
    signedBy: signedBy ?? null,
    unread,
    summary: {
      pods: workloads.reduce((sum, { pods }) => sum + pods, 0),
      workloads: workloads.length,
      images: new Set([...images.values()].map(distinctImageKey)).size,
      ...tally(workloads),
    },
    namespaces: byNamespace.map(([namespace, own]) => ({ namespace, ...tally(own) })),
    coverage: {
      ...tallyCoverage(workloads),
      namespaces: byNamespace.map(([namespace, own]) => ({ namespace, ...tallyCoverage(own) })),
    },
    signers: summariseSigners(workloads),
    exceptions: summariseExceptions(collected, judged, breakGlass, extent.onlyNamespace),
    reasons: [...Map.groupBy(codes, (code) => code)]
      .map(([code, { length }]) => ({ code, workloads: length }))
      .sort((a, b) => b.workloads - a.workloads),
    fixes,
    images: [...images.values()],
    workloads,
  };
}

/** Returns a function that reports an image. Uses with the same findings share one report, to save memory. */
function sharedReports(judged: Judged): (each: WorkloadImage) => ImageReport {
  const numbers = new Map<Finding, number>();
  const reports = new Map<string, ImageReport>();
  return (each) => {
    const findings = judged.get(each) ?? [];
    const key = findings.map((finding) => getOrCreate(numbers, finding, () => numbers.size)).join();
    return getOrCreate(reports, `${key} ${each.runningDigest ?? ''} ${each.image}`, () =>
      toImageReport(each.image, worstOf(findings), each.runningDigest, findings),
    );
  };
}

/**
 * Returns the key for counting distinct images. `app:1` in a pod template and `app:1@sha256:…` in its pods get the same
 * key if the tag resolves to that digest.
 */
function distinctImageKey({ image, digest }: ImageReport): string {
  if (digest === null || image.endsWith(`@${digest}`)) return image;
  return tryParseReference(image) ? pinnedSpelling(image, digest) : `${image}@${digest}`;
}

interface Row {
  readonly container: string;
  readonly when: When[];
  readonly report: ImageReport;
}

/**
 * Returns the report's rows for one workload, running images first. An image in the pod template is merged into the row
 * of the running container of the same name, if both have the same digest and result.
 */
function toRows(images: readonly WorkloadImage[], reportOf: (each: WorkloadImage) => ImageReport): Row[] {
  const rowsOf = (wanted: When): Row[] =>
    images
      .filter(({ when }) => when === wanted)
      .map((each) => ({ container: each.container, when: [wanted], report: reportOf(each) }));
  const running = rowsOf('now');
  const others: Row[] = [];
  for (const next of rowsOf('next')) {
    const same = running.find((now) => now.container === next.container && isSameResult(now.report, next.report));
    if (!same) others.push(next);
    else if (!same.when.includes('next')) same.when.push('next');
  }
  return [...running, ...others];
}

function isSameResult(now: ImageReport, next: ImageReport): boolean {
  const isSameName = now.image === next.image || now.image.startsWith(`${next.image}@`);
  return (
    isSameName &&
    now.code === next.code &&
    now.assurance === next.assurance &&
    (next.digest === null || next.digest === now.digest)
  );
}

function tally(workloads: readonly WorkloadReport[]): Tally {
  const counts = { allow: 0, deny: 0, error: 0 };
  for (const { verdict } of workloads) counts[verdict]++;
  return counts;
}
