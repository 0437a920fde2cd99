import { messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { repeat } from '../support/timing.ts';
import { dig, digList, digString, digStrings, isObject } from '../support/values.ts';
import { ApiError, type KubeApi, resourcePath } from './api.ts';
import { nextTlsData, type RotationRules, settleMs, type TlsData } from './tls-rotation.ts';

export interface TlsSecretOptions extends RotationRules {
  readonly api: KubeApi;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly namespace: string;
  readonly secretName: string;
  /** The name of the validating and mutating webhook configurations whose `caBundle` is kept current. */
  readonly webhookName: string | undefined;
  readonly onCertificate: (certificate: { cert: string; key: string }) => void;
}

const WEBHOOK_API = '/apis/admissionregistration.k8s.io/v1';
const WEBHOOK_KINDS = ['validatingwebhookconfigurations', 'mutatingwebhookconfigurations'];
const TLS_KEYS = ['ca.crt', 'tls.crt', 'tls.key', 'next.crt', 'next.key'];
const RETRY_MS = 500;

/** Keeps the serving certificate in one Secret. Replicas need no leader: a write is conditional, and a loser reads again. */
export class TlsSecret {
  readonly #options: TlsSecretOptions;
  #known: TlsData = {};
  #published: { readonly bundle: string; readonly since: number } | undefined;

  constructor(options: TlsSecretOptions) {
    this.#options = options;
  }

  start(): void {
    const { log, signal } = this.#options;
    const intervalMs = Math.min(5000, settleMs(this.#options) / 3);
    repeat(async () => {
      try {
        await this.#reconcile();
        return intervalMs;
      } catch (error) {
        const lostRace = error instanceof ApiError && error.status === 409;
        if (!lostRace) log.warn({ problem: messageOf(error) }, 'cannot maintain the TLS Secret');
        return lostRace || !this.#published ? RETRY_MS : intervalMs;
      }
    }, signal);
  }

  async #reconcile(): Promise<void> {
    const { api, namespace, secretName, log, onCertificate } = this.#options;
    const secret = await api.find(resourcePath('/api/v1', namespace, 'secrets', secretName));
    const stored = decode(secret);
    // If the Secret was deleted or emptied, putting back what is being served disturbs nobody.
    const data = stored['tls.crt'] ? stored : this.#known;
    const publishedForMs =
      this.#published && this.#published.bundle === data['ca.crt'] ? Date.now() - this.#published.since : 0;
    const wanted = (await nextTlsData(data, this.#options, publishedForMs)) ?? data;
    if (wanted !== stored) {
      await this.#write(secret, wanted);
      log.info({ secret: secretName }, 'next.crt' in wanted ? 'published the next CA' : 'stored a serving certificate');
    }
    const { 'ca.crt': bundle = '', 'tls.crt': cert = '', 'tls.key': key = '' } = wanted;
    await this.#publish(bundle);
    if (cert !== this.#known['tls.crt']) onCertificate({ cert, key });
    this.#known = wanted;
  }

  async #write(existing: unknown, data: TlsData): Promise<void> {
    const { api, namespace, secretName: name } = this.#options;
    const foreign = Object.entries(digStrings(existing, 'data')).filter(([key]) => !TLS_KEYS.includes(key));
    const own = Object.entries(data).map(([key, text]): [string, string] => [
      key,
      Buffer.from(text).toString('base64'),
    ]);
    const base = isObject(existing) ? existing : { apiVersion: 'v1', kind: 'Secret', metadata: { namespace, name } };
    const body = { ...base, data: Object.fromEntries([...foreign, ...own]) };
    if (existing) await api.call(resourcePath('/api/v1', namespace, 'secrets', name), { method: 'PUT', body });
    else await api.call(resourcePath('/api/v1', namespace, 'secrets'), { method: 'POST', body });
  }

  async #publish(bundle: string): Promise<void> {
    const { api, webhookName } = this.#options;
    const value = Buffer.from(bundle).toString('base64');
    for (const kind of webhookName === undefined ? [] : WEBHOOK_KINDS) {
      const resource = resourcePath(WEBHOOK_API, undefined, kind, webhookName);
      const configuration = await api.find(resource);
      const edits = digList(configuration, 'webhooks').flatMap((webhook, index) =>
        digString(webhook, 'clientConfig', 'caBundle') === value
          ? []
          : { op: 'add', path: `/webhooks/${index}/clientConfig/caBundle`, value },
      );
      if (edits.length === 0) continue;
      const unchanged = {
        op: 'replace',
        path: '/metadata/resourceVersion',
        value: dig(configuration, 'metadata', 'resourceVersion'),
      };
      this.#published = undefined;
      await api.call(resource, {
        method: 'PATCH',
        contentType: 'application/json-patch+json',
        body: [unchanged, ...edits],
      });
    }
    if (this.#published?.bundle !== bundle) this.#published = { bundle, since: Date.now() };
  }
}

function decode(secret: unknown): TlsData {
  const entries = Object.entries(digStrings(secret, 'data')).filter(([key]) => TLS_KEYS.includes(key));
  return Object.fromEntries(entries.map(([key, encoded]) => [key, Buffer.from(encoded, 'base64').toString()]));
}
