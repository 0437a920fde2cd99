import { type KubeApi, resourcePath } from '../../cluster/api.ts';
import type { KubeObject } from '../../cluster/objects.ts';
import { messageOf } from '../../support/errors.ts';
import type { AuditReport, WorkloadReport } from '../report.ts';

interface ReportApi {
  readonly apiVersion: string;
  readonly kind: string;
  readonly plural: string;
}

/** The supported report APIs. openreports.io is the successor of wgpolicyk8s.io, and has the same schema. */
export const REPORT_APIS: readonly ReportApi[] = [
  { apiVersion: 'openreports.io/v1alpha1', kind: 'Report', plural: 'reports' },
  { apiVersion: 'wgpolicyk8s.io/v1alpha2', kind: 'PolicyReport', plural: 'policyreports' },
];

interface Part {
  readonly namespace: string;
  readonly name: string;
  readonly results: readonly { result: string }[];
}

interface ReportObject extends KubeObject {
  readonly summary: Record<'pass' | 'fail' | 'warn' | 'error' | 'skip', number>;
  readonly results: Part['results'];
}

const MANAGED_BY = 'app.kubernetes.io/managed-by';
/** Keeps a report well under etcd's limit on an object. */
const RESULTS_PER_REPORT = 300;
const RESULT = { allow: 'pass', deny: 'fail', error: 'error' } as const;

/**
 * Writes a report for each audited namespace to each report API that the cluster has, and deletes Countersign's reports
 * that this audit did not write. Returns false if the cluster has neither API.
 */
export async function writePolicyReports(
  api: KubeApi,
  report: AuditReport,
  onlyNamespace: string | undefined,
): Promise<boolean> {
  let isWritten = false;
  for (const target of REPORT_APIS) {
    if ((await api.find(`/apis/${target.apiVersion}`)) === undefined) continue;
    await replaceReports(api, target, toParts(report), onlyNamespace);
    isWritten = true;
  }
  return isWritten;
}

async function replaceReports(
  api: KubeApi,
  target: ReportApi,
  parts: readonly Part[],
  onlyNamespace: string | undefined,
): Promise<void> {
  const pathOf = (namespace: string | undefined, name?: string): string =>
    resourcePath(`/apis/${target.apiVersion}`, namespace, target.plural, name);
  const outdated = new Set<string>();
  await api.list(pathOf(onlyNamespace), { labelSelector: `${MANAGED_BY}=countersign`, limit: '50' }, ({ metadata }) =>
    outdated.add(pathOf(metadata?.namespace, metadata?.name)),
  );
  const failures: unknown[] = [];
  for (const part of parts) {
    const resource = pathOf(part.namespace, part.name);
    const apply = {
      method: 'PATCH',
      contentType: 'application/apply-patch+yaml',
      query: { fieldManager: 'countersign', force: 'true' },
      body: toObject(target, part),
    } as const;
    // Ignore namespaces that are deleted or terminating. Defer other errors, so that the remaining reports are written.
    await api.find(resource, apply).catch((error: unknown) => {
      if (!messageOf(error).includes('is being terminated')) failures.push(error);
    });
    outdated.delete(resource);
  }
  for (const resource of outdated) await api.find(resource, { method: 'DELETE' });
  if (failures.length > 0) throw failures[0];
}

function toParts(report: AuditReport): Part[] {
  const timestamp = { seconds: Math.floor(Date.parse(report.generatedAt) / 1000), nanos: 0 };
  return [...Map.groupBy(report.workloads, ({ namespace }) => namespace)].flatMap(([namespace, workloads]) => {
    const all = workloads.flatMap((workload) => toResults(workload, timestamp));
    return Array.from({ length: Math.ceil(all.length / RESULTS_PER_REPORT) }, (_, index) => ({
      namespace,
      name: index === 0 ? 'countersign' : `countersign-${index + 1}`,
      results: all.slice(index * RESULTS_PER_REPORT, (index + 1) * RESULTS_PER_REPORT),
    }));
  });
}

function toResults({ apiVersion, kind, namespace, name, images }: WorkloadReport, timestamp: object): Part['results'] {
  return images.map(({ container, when, image, digest, verdict, code, message, policy, assurance }) => ({
    source: 'countersign',
    category: 'Image signatures',
    policy: policy ?? 'countersign',
    rule: code ?? 'allowed',
    result: RESULT[verdict],
    message,
    scored: true,
    timestamp,
    resources: [{ apiVersion, kind, namespace, name }],
    properties: {
      container,
      when: when.join(),
      image: image.slice(0, 600),
      ...(digest !== null && { digest }),
      ...(assurance !== null && { assurance }),
    },
  }));
}

function toObject({ apiVersion, kind }: ReportApi, { namespace, name, results }: Part): ReportObject {
  const count = (wanted: string): number => results.filter(({ result }) => result === wanted).length;
  return {
    apiVersion,
    kind,
    metadata: { namespace, name, labels: { [MANAGED_BY]: 'countersign' } },
    summary: { pass: count('pass'), fail: count('fail'), warn: 0, error: count('error'), skip: 0 },
    results,
  };
}
