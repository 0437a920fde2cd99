import { getOrCreate } from '../support/values.ts';
import type { Finding } from '../verify/findings.ts';
import { type ImageReport, toImageReport, worstVerdict } from '../verify/image-report.ts';
import type { Judged } from './audit.ts';
import type { Workload } from './pods.ts';

export type Tally = Record<ImageReport['verdict'], number>;

export interface WorkloadReport extends Omit<Workload, 'images'> {
  readonly verdict: ImageReport['verdict'];
  readonly images: readonly (ImageReport & { readonly container: string })[];
}

/** The JSON of `audit`. The tallies count workloads. */
export interface AuditReport {
  readonly allowed: boolean;
  readonly generatedAt: string;
  readonly excludedNamespaces: readonly string[];
  readonly summary: Tally & { readonly pods: number; readonly workloads: number; readonly images: number };
  readonly namespaces: readonly (Tally & { readonly namespace: string })[];
  /** Commonest first. */
  readonly reasons: readonly { readonly code: string; readonly workloads: number }[];
  /** Each distinct result once. */
  readonly images: readonly ImageReport[];
  readonly workloads: readonly WorkloadReport[];
}

export function buildReport(
  collected: readonly Workload[],
  judged: Judged,
  excludedNamespaces: readonly string[],
): AuditReport {
  const shared = new Map<Finding | undefined, Map<string, ImageReport>>();
  const images = new Map<string, ImageReport>();
  const workloads = collected.map((workload): WorkloadReport => {
    const reports = [...workload.images.values()].map((running) => {
      const { container, image, runningDigest } = running;
      const finding = judged.get(running);
      const report = getOrCreate(
        getOrCreate(shared, finding, () => new Map()),
        `${image} ${runningDigest ?? ''}`,
        () => {
          const fresh = toImageReport(image, finding, runningDigest);
          return getOrCreate(images, `${fresh.digest ?? ''} ${fresh.message}`, () => fresh);
        },
      );
      return { container, ...report };
    });
    return { ...workload, verdict: worstVerdict(reports), images: reports };
  });
  const codes = workloads.flatMap((workload) => [...new Set(workload.images.flatMap(({ code }) => code ?? []))]);
  return {
    allowed: worstVerdict(workloads) === 'allow',
    generatedAt: new Date().toISOString(),
    excludedNamespaces,
    summary: {
      pods: workloads.reduce((sum, { pods }) => sum + pods, 0),
      workloads: workloads.length,
      images: new Set([...images.values()].map(({ image, digest }) => `${image} ${digest ?? ''}`)).size,
      ...tally(workloads),
    },
    namespaces: [...Map.groupBy(workloads, ({ namespace }) => namespace)].map(([namespace, own]) => ({
      namespace,
      ...tally(own),
    })),
    reasons: [...Map.groupBy(codes, (code) => code)]
      .map(([code, { length }]) => ({ code, workloads: length }))
      .sort((a, b) => b.workloads - a.workloads),
    images: [...images.values()],
    workloads,
  };
}

function tally(workloads: readonly WorkloadReport[]): Tally {
  const counts = { allow: 0, deny: 0, error: 0 };
  for (const { verdict } of workloads) counts[verdict]++;
  return counts;
}
