import { type KubeApi, resourcePath } from '../cluster/api.ts';
import { messageOf } from '../support/errors.ts';
import { digString } from '../support/values.ts';
import type { AuditReport, WorkloadReport } from './report.ts';

const GROUP_VERSION = 'wgpolicyk8s.io/v1alpha2';
const API = `/apis/${GROUP_VERSION}`;
const MANAGED_BY = 'app.kubernetes.io/managed-by';
/** Keeps a report well under etcd's limit on an object. */
const RESULTS_PER_REPORT = 300;
const RESULT = { allow: 'pass', deny: 'fail', error: 'error' } as const;

/**
 * Writes a PolicyReport for each audited namespace, and removes those of Countersign's that this audit has outdated.
 * Returns false if the cluster has no such API.
 */
export async function writePolicyReports(
  api: KubeApi,
  report: AuditReport,
  onlyNamespace: string | undefined,
): Promise<boolean> {
  if ((await api.find(API)) === undefined) return false;
  const stale = new Set<string>();
  await api.list(
    resourcePath(API, onlyNamespace, 'policyreports'),
    { labelSelector: `${MANAGED_BY}=countersign`, limit: '50' },
    (existing) => {
      stale.add(
        resourcePath(
          API,
          digString(existing, 'metadata', 'namespace'),
          'policyreports',
          digString(existing, 'metadata', 'name'),
        ),
      );
    },
  );
  const timestamp = { seconds: Math.floor(Date.parse(report.generatedAt) / 1000), nanos: 0 };
  const failures: unknown[] = [];
  for (const [namespace, workloads] of Map.groupBy(report.workloads, (workload) => workload.namespace)) {
    const all = workloads.flatMap((workload) => toResults(workload, timestamp));
    for (let part = 0; part * RESULTS_PER_REPORT < all.length; part++) {
      const name = part === 0 ? 'countersign' : `countersign-${part + 1}`;
      const resource = resourcePath(API, namespace, 'policyreports', name);
      const body = toPolicyReport(
        namespace,
        name,
        all.slice(part * RESULTS_PER_REPORT, (part + 1) * RESULTS_PER_REPORT),
      );
      const apply = {
        method: 'PATCH',
        contentType: 'application/apply-patch+yaml',
        query: { fieldManager: 'countersign', force: 'true' },
        body,
      } as const;
      // A namespace may be gone or terminating by now, and one that fails must not cost the others their reports.
      await api.find(resource, apply).catch((error: unknown) => {
        if (!messageOf(error).includes('is being terminated')) failures.push(error);
      });
      stale.delete(resource);
    }
  }
  for (const resource of stale) await api.find(resource, { method: 'DELETE' });
  if (failures.length > 0) throw failures[0];
  return true;
}

function toResults(
  { apiVersion, kind, namespace, name, images }: WorkloadReport,
  timestamp: object,
): { result: string }[] {
  return images.map(({ container, image, digest, verdict, code, message, policy }) => ({
    source: 'countersign',
    category: 'Image signatures',
    policy: policy ?? 'countersign',
    rule: code ?? 'allowed',
    result: RESULT[verdict],
    message,
    scored: true,
    timestamp,
    resources: [{ apiVersion, kind, namespace, name }],
    properties: { container, image: image.slice(0, 600), ...(digest !== null && { digest }) },
  }));
}

function toPolicyReport(namespace: string, name: string, results: readonly { result: string }[]): object {
  const count = (wanted: string): number => results.filter(({ result }) => result === wanted).length;
  return {
    apiVersion: GROUP_VERSION,
    kind: 'PolicyReport',
    metadata: { namespace, name, labels: { [MANAGED_BY]: 'countersign' } },
    summary: { pass: count('pass'), fail: count('fail'), warn: 0, error: count('error'), skip: 0 },
    results,
  };
}
