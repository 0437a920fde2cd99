import { sha256 } from '../support/bytes.ts';
import { messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { isConflict, type KubeApi, resourcePath } from './api.ts';
import type { KubeEvent } from './objects.ts';

export interface Warning {
  readonly about: {
    readonly apiVersion: string;
    readonly kind: string;
    readonly namespace: string;
    readonly name: string;
    readonly uid?: string | undefined;
    readonly resourceVersion?: string | undefined;
  };
  readonly reason: string;
  readonly message: string;
  /** Deduplication key: warnings about the same object with the same occasion produce a single Event. */
  readonly occasion: string;
}

/** Creates a Warning Event. Its name is deterministic, so a conflict (409) means a duplicate and is ignored. */
export async function raiseWarning(api: KubeApi, { about, reason, message, occasion }: Warning): Promise<void> {
  const { namespace, kind, name, uid = '' } = about;
  const now = new Date().toISOString().replace(/\.\d+/, '');
  const body: KubeEvent = {
    apiVersion: 'v1',
    kind: 'Event',
    metadata: { namespace, name: `countersign.${sha256(`${kind} ${name} ${uid} ${occasion}`).toString('hex', 0, 10)}` },
    involvedObject: about,
    type: 'Warning',
    reason,
    message: message.slice(0, 1024).toWellFormed(),
    source: { component: 'countersign' },
    firstTimestamp: now,
    lastTimestamp: now,
    count: 1,
  };
  await api.call(resourcePath('/api/v1', namespace, 'events'), { method: 'POST', body }).catch((error: unknown) => {
    if (!isConflict(error)) throw error;
  });
}

/** Like `raiseWarning`, for a caller that must not wait for the API server. A failure is logged with `fields`. */
export function raiseWarningInBackground(api: KubeApi, log: Log, fields: object, warning: Warning): void {
  raiseWarning(api, warning).catch((error: unknown) => {
    log.warn({ ...fields, problem: messageOf(error) }, 'cannot raise an Event');
  });
}
