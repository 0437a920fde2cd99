// The audit job exits before Prometheus could scrape it. It writes its result to a ConfigMap instead, which the
// replicas watch and export as metrics.
import { isObject, tryParseJson } from '../parse/values.ts';
import type { Log } from '../support/log.ts';
import { type KubeApi, resourcePath } from './api.ts';
import type { ConfigMap } from './objects.ts';
import { SupervisedWatch } from './supervised-watch.ts';

export interface AuditStatus {
  readonly hasFailed: boolean;
  /** The time at which an audit last finished or, if none has, at which the ConfigMap was made. */
  readonly finishedAt: number;
  /**
   * How many workloads run an image whose trust has lapsed: it was admitted once, and an enforcing policy denies it
   * now.
   */
  readonly lapsed: number;
  readonly undecided: number;
  /** How many workloads were verified, waived and so on. Unset until an audit of a release after 0.2.0 has finished. */
  readonly coverage?: Readonly<Record<string, number>> | undefined;
}

/** Identifies the ConfigMap that holds the result of the latest audit. */
interface Place {
  readonly api: KubeApi;
  readonly namespace: string;
  readonly name: string;
}

/**
 * Writes an audit's result to its ConfigMap, creating it if needed. Without `counts`, the previous counts of denied and
 * undecided workloads are kept. `hasFailed` is separate because an audit can fail after counting, for example when it
 * cannot write its receipts (stored allows).
 */
export async function writeAuditStatus(
  { api, namespace, name }: Place,
  counts?: Pick<AuditStatus, 'lapsed' | 'undecided' | 'coverage'>,
  hasFailed = counts === undefined,
): Promise<void> {
  const resource = resourcePath('/api/v1', namespace, 'configmaps', name);
  const existing = await api.find<ConfigMap>(resource);
  const lapsedBefore = Number(existing?.data?.lapsed) || 0;
  const finished = counts && {
    finishedAt: new Date().toISOString(),
    // `lapsed` counts denied workloads, and drives an alert. An outage must not clear that alert, so assume that the
    // workloads denied last time are among those that this audit could not judge.
    lapsed: String(Math.max(counts.lapsed, Math.min(lapsedBefore, counts.lapsed + counts.undecided))),
    undecided: String(counts.undecided),
    ...(counts.coverage && { coverage: JSON.stringify(counts.coverage) }),
  };
  const data = { failed: String(hasFailed), ...finished };
  if (existing)
    await api.call(resource, {
      method: 'PUT',
      body: { ...existing, data: { ...existing.data, ...data } } satisfies ConfigMap,
    });
  else
    await api.call(resourcePath('/api/v1', namespace, 'configmaps'), {
      method: 'POST',
      body: { apiVersion: 'v1', kind: 'ConfigMap', metadata: { namespace, name }, data } satisfies ConfigMap,
    });
}

/** Reads the status ConfigMap. `otherwiseFinishedAt` is used if it has no readable time. */
export function readAuditStatus({ data = {}, metadata }: ConfigMap, otherwiseFinishedAt: number): AuditStatus {
  const { failed, finishedAt = metadata?.creationTimestamp, lapsed, undecided } = data;
  const coverage = tryParseJson(data.coverage ?? '');
  return {
    hasFailed: failed === 'true',
    finishedAt: Date.parse(finishedAt ?? '') || otherwiseFinishedAt,
    lapsed: Number(lapsed) || 0,
    undecided: Number(undecided) || 0,
    coverage: isObject(coverage)
      ? Object.fromEntries(
          Object.entries(coverage).filter((each): each is [string, number] => typeof each[1] === 'number'),
        )
      : undefined,
  };
}

/**
 * Watches the status ConfigMap, and returns a getter for the latest status. Until the ConfigMap exists, `finishedAt` is
 * the time at which the watch started.
 */
export function watchAuditStatus({ api, namespace, name }: Place, log: Log, signal: AbortSignal): () => AuditStatus {
  let status: AuditStatus = { hasFailed: false, finishedAt: Date.now(), lapsed: 0, undecided: 0 };
  const onChange = (key: string, configMap: ConfigMap): void => {
    if (key === `${namespace}/${name}`) status = readAuditStatus(configMap, status.finishedAt);
  };
  const resource = resourcePath('/api/v1', namespace, 'configmaps');
  new SupervisedWatch({
    api,
    log,
    signal,
    resource,
    query: { fieldSelector: `metadata.name=${name}` },
    onChange,
    onRemove: () => undefined,
  });
  return () => status;
}
