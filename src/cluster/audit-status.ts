// The audit ends before anything could scrape it. So it leaves its result in a ConfigMap, and the replicas export that.
import type { Log } from '../support/log.ts';
import { type KubeApi, resourcePath } from './api.ts';
import type { ConfigMap } from './objects.ts';
import { SupervisedWatch } from './supervised-watch.ts';

export interface AuditStatus {
  readonly hasFailed: boolean;
  /** When an audit last finished or, if none has, when the ConfigMap was made. */
  readonly finishedAt: number;
  /** Workloads that run an image which an enforcing policy denies, and those that could not be judged. */
  readonly lapsed: number;
  readonly undecided: number;
}

interface Place {
  readonly api: KubeApi;
  readonly namespace: string;
  readonly name: string;
}

/** With no `counts`, the last ones stay. An audit can also fail after it has counted, as when it cannot write its receipts. */
export async function writeAuditStatus(
  { api, namespace, name }: Place,
  counts?: Pick<AuditStatus, 'lapsed' | 'undecided'>,
  hasFailed = counts === undefined,
): Promise<void> {
  const resource = resourcePath('/api/v1', namespace, 'configmaps', name);
  const existing = await api.find<ConfigMap>(resource);
  const lapsedBefore = Number(existing?.data?.lapsed) || 0;
  const finished = counts && {
    finishedAt: new Date().toISOString(),
    // An outage must not clear the alert: what had lapsed may be among what could not be judged.
    lapsed: String(Math.max(counts.lapsed, Math.min(lapsedBefore, counts.lapsed + counts.undecided))),
    undecided: String(counts.undecided),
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

/** Gives a function that tells the status now. While there is no such ConfigMap, no audit has finished since this began. */
export function watchAuditStatus({ api, namespace, name }: Place, log: Log, signal: AbortSignal): () => AuditStatus {
  let status: AuditStatus = { hasFailed: false, finishedAt: Date.now(), lapsed: 0, undecided: 0 };
  const onChange = (key: string, configMap: ConfigMap): void => {
    if (key !== `${namespace}/${name}`) return;
    const { failed, finishedAt = configMap.metadata?.creationTimestamp, lapsed, undecided } = configMap.data ?? {};
    status = {
      hasFailed: failed === 'true',
      finishedAt: Date.parse(finishedAt ?? '') || status.finishedAt,
      lapsed: Number(lapsed) || 0,
      undecided: Number(undecided) || 0,
    };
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
