// Keeps the API server trusting whatever any replica serves. A replica adds its CA before it serves under it, and
// another's CA goes only after notice, so replicas with different certificates can answer side by side in a rollout.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { repeat } from '../../concurrency/timing.ts';
import { digStrings, tryParseJson } from '../../parse/values.ts';
import { messageOf } from '../../support/errors.ts';
import type { Log } from '../../support/log.ts';
import { liveCertificates } from '../../tls/rotation.ts';
import { isConflict, type KubeApi } from '../api.ts';
import type { WebhookConfiguration } from '../objects.ts';
import { CONFIGURATION_KINDS, configurationPath, type Edit, editConfiguration } from './configurations.ts';

export interface CaBundleOptions {
  readonly api: KubeApi;
  readonly log: Log;
  readonly signal: AbortSignal;
  /** Of the validating and the mutating webhook configuration. */
  readonly name: string;
}

/** What a webhook configuration trusts. */
export interface Trust {
  readonly bundle: string;
  /** By fingerprint: when a CA is to go, unless a replica that serves under it objects. */
  readonly notices: Readonly<Record<string, string>>;
}

const NOTICES_ANNOTATION = 'countersign.dev/retiring-cas';
const NOTICE_MS = 120_000;
const CHECK_MS = 5000;
const RETRY_MS = 500;
/** For every API server to see a change. */
const PROPAGATION_MS = 1000;

export class CaBundle {
  readonly #options: CaBundleOptions;
  #own: string | undefined;

  constructor(options: CaBundleOptions) {
    this.#options = options;
    repeat(() => this.#publish().then((isDone) => (isDone ? CHECK_MS : RETRY_MS)), options.signal);
  }

  /** Resolves once the API server trusts the CAs in `pem`, and keeps it so from then on. */
  async publish(pem: string): Promise<void> {
    const isSwitch = this.#own !== undefined;
    this.#own = pem;
    while (!(await this.#publish())) await sleep(RETRY_MS, undefined, { ref: false });
    // A replica's first certificate meets no request until the replica is ready.
    if (isSwitch) await sleep(PROPAGATION_MS);
  }

  async #publish(): Promise<boolean> {
    const { api, name, log, signal } = this.#options;
    if (this.#own === undefined || signal.aborted) return true;
    try {
      for (const kind of CONFIGURATION_KINDS) {
        const resource = configurationPath(kind, name);
        const configuration = await api.find<WebhookConfiguration>(resource);
        const edits = configuration ? editsFor(configuration, this.#own) : [];
        if (edits.length > 0) await editConfiguration(api, resource, configuration, edits);
      }
      return true;
    } catch (error) {
      if (!isConflict(error)) log.warn({ problem: messageOf(error) }, 'cannot maintain the caBundle');
      return false;
    }
  }
}

export function nextTrust({ bundle, notices }: Trust, ownPem: string, now: number): Trust {
  const own = new Set(liveCertificates(ownPem).map(({ fingerprint256 }) => fingerprint256));
  const authorities = new Map(liveCertificates(bundle + ownPem).map((ca) => [ca.fingerprint256, String(ca)]));
  const nextNotices: Record<string, string> = {};
  for (const fingerprint of authorities.keys()) {
    const notice = notices[fingerprint] ?? '';
    const leftMs = Date.parse(notice) - now;
    if (own.has(fingerprint)) {
      // Objecting at once would have two replicas rewrite the configuration at every check.
      if (leftMs > NOTICE_MS / 2) nextNotices[fingerprint] = notice;
    } else if (leftMs <= 0) authorities.delete(fingerprint);
    else nextNotices[fingerprint] = leftMs > 0 ? notice : new Date(now + NOTICE_MS).toISOString();
  }
  return { bundle: [...authorities.values()].join(''), notices: nextNotices };
}

function editsFor(configuration: WebhookConfiguration, ownPem: string): Edit[] {
  const bundles = (configuration.webhooks ?? []).map((webhook) =>
    Buffer.from(webhook.clientConfig.caBundle ?? '', 'base64').toString(),
  );
  const { [NOTICES_ANNOTATION]: written = '{}', ...others } = configuration.metadata?.annotations ?? {};
  const notices = digStrings(tryParseJson(written));
  const next = nextTrust({ bundle: bundles.join(''), notices }, ownPem, Date.now());
  const value = Buffer.from(next.bundle).toString('base64');
  const edits = bundles.flatMap((bundle, index): Edit | [] =>
    bundle === next.bundle ? [] : { op: 'add', path: `/webhooks/${index}/clientConfig/caBundle`, value },
  );
  if (isDeepStrictEqual(next.notices, notices)) return edits;
  const annotation = Object.keys(next.notices).length > 0 && { [NOTICES_ANNOTATION]: JSON.stringify(next.notices) };
  return [...edits, { op: 'add', path: '/metadata/annotations', value: { ...others, ...annotation } }];
}
