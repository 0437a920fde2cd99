// Maintains the webhooks' caBundle, so that the API server trusts every replica's certificate. A replica adds its CA
// before serving a certificate from it, and removes other CAs only after a notice period. Replicas with different
// certificates can therefore serve side by side during a rollout.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { repeat } from '../../concurrency/timing.ts';
import { digStrings, tryParseJson } from '../../parse/values.ts';
import { messageOf } from '../../support/errors.ts';
import type { Log } from '../../support/log.ts';
import { unexpiredCertificates } from '../../tls/rotation.ts';
import { isConflict, type KubeApi } from '../api.ts';
import type { WebhookConfiguration } from '../objects.ts';
import { CONFIGURATION_KINDS, configurationPath, type Edit, editConfiguration } from './configurations.ts';

export interface CaBundleOptions {
  readonly api: KubeApi;
  readonly log: Log;
  readonly signal: AbortSignal;
  /** The name shared by the validating and the mutating webhook configuration. */
  readonly name: string;
}

/** A webhook configuration's CA bundle (PEM), and the pending removals from it. */
export interface Trust {
  readonly bundle: string;
  /** Maps a CA's fingerprint to when it will be removed. A replica that still uses the CA cancels the removal. */
  readonly notices: Readonly<Record<string, string>>;
}

const NOTICES_ANNOTATION = 'countersign.dev/retiring-cas';
const NOTICE_MS = 120_000;
const CHECK_MS = 5000;
const RETRY_MS = 500;
/** How long to wait for a caBundle change to reach every API server. */
const PROPAGATION_MS = 1000;

export class CaBundle {
  readonly #options: CaBundleOptions;
  #own: string | undefined;

  constructor(options: CaBundleOptions) {
    this.#options = options;
    repeat(() => this.#publish().then((isDone) => (isDone ? CHECK_MS : RETRY_MS)), options.signal);
  }

  /** Resolves once the CAs in `pem` are in the caBundle. A background loop adds them again if they are removed. */
  async publish(pem: string): Promise<void> {
    const isSwitch = this.#own !== undefined;
    this.#own = pem;
    while (!(await this.#publish())) await sleep(RETRY_MS, undefined, { ref: false });
    // Before switching certificates, wait for the new CA to reach every API server. A replica's first certificate needs
    // no wait, because the replica gets no requests until it is ready.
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

/**
 * Returns the next caBundle and its scheduled removals. Adds the CAs in `ownPem`, schedules other CAs for removal, and
 * drops those that have expired or whose removal time has passed.
 */
export function nextTrust({ bundle, notices }: Trust, ownPem: string, now: number): Trust {
  const own = new Set(unexpiredCertificates(ownPem).map(({ fingerprint256 }) => fingerprint256));
  const authorities = new Map(unexpiredCertificates(bundle + ownPem).map((ca) => [ca.fingerprint256, String(ca)]));
  const nextNotices: Record<string, string> = {};
  for (const fingerprint of authorities.keys()) {
    const notice = notices[fingerprint] ?? '';
    const leftMs = Date.parse(notice) - now;
    if (own.has(fingerprint)) {
      // Another replica has scheduled the removal of a CA that this one uses. Cancel that only once half the notice
      // period has passed, or the two would schedule and cancel it at every check.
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
