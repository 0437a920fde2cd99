import { monotonicNow } from '../../concurrency/clock.ts';
import { repeat } from '../../concurrency/timing.ts';
import { messageOf } from '../../support/errors.ts';
import type { Log } from '../../support/log.ts';
import { nextTlsData, type RotationRules, settleMs, type TlsData } from '../../tls/rotation.ts';
import { isConflict, type KubeApi, resourcePath } from '../api.ts';
import type { Secret } from '../objects.ts';
import type { CaBundle } from './ca-bundle.ts';

export interface TlsSecretOptions extends RotationRules {
  readonly api: KubeApi;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly namespace: string;
  readonly secretName: string;
  readonly caBundle: CaBundle | undefined;
  readonly onCertificate: (certificate: { cert: string; key: string }) => void;
}

const TLS_KEYS = ['ca.crt', 'tls.crt', 'tls.key', 'next.crt', 'next.key'];
const RETRY_MS = 500;

/**
 * Creates and rotates the serving certificate in a Secret that all replicas share. There is no leader election: writes
 * are conditional on resourceVersion, and after a conflict (409) the replica reads the Secret again.
 */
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
        const lostRace = isConflict(error);
        if (!lostRace) log.warn({ problem: messageOf(error) }, 'cannot maintain the TLS Secret');
        return lostRace || !this.#published ? RETRY_MS : intervalMs;
      }
    }, signal);
  }

  async #reconcile(): Promise<void> {
    const { api, namespace, secretName, log, onCertificate } = this.#options;
    const secret = await api.find<Secret>(resourcePath('/api/v1', namespace, 'secrets', secretName));
    const stored = decode(secret);
    // If the Secret was deleted or emptied, restore the certificate in use, which avoids a rotation.
    const data = stored['tls.crt'] ? stored : this.#known;
    const publishedForMs =
      this.#published && this.#published.bundle === data['ca.crt'] ? monotonicNow() - this.#published.since : 0;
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

  async #write(existing: Secret | undefined, data: TlsData): Promise<void> {
    const { api, namespace, secretName: name } = this.#options;
    const foreign = Object.entries(existing?.data ?? {}).filter(([key]) => !TLS_KEYS.includes(key));
    const own = Object.entries(data).map(([key, text]): [string, string] => [
      key,
      Buffer.from(text).toString('base64'),
    ]);
    const base: Secret = existing ?? { apiVersion: 'v1', kind: 'Secret', metadata: { namespace, name } };
    const body: Secret = { ...base, data: Object.fromEntries([...foreign, ...own]) };
    if (existing) await api.call(resourcePath('/api/v1', namespace, 'secrets', name), { method: 'PUT', body });
    else await api.call(resourcePath('/api/v1', namespace, 'secrets'), { method: 'POST', body });
  }

  async #publish(bundle: string): Promise<void> {
    if (this.#published?.bundle === bundle) return;
    await this.#options.caBundle?.publish(bundle);
    this.#published = { bundle, since: monotonicNow() };
  }
}

function decode(secret: Secret | undefined): TlsData {
  const entries = Object.entries(secret?.data ?? {}).filter(([key]) => TLS_KEYS.includes(key));
  return Object.fromEntries(entries.map(([key, encoded]) => [key, Buffer.from(encoded, 'base64').toString()]));
}
