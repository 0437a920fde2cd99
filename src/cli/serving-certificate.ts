import { X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { TlsSecret } from '../cluster/tls-secret.ts';
import { type Certificate, watchCertificateFiles } from '../server/certificate.ts';
import { InputError, located } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { decodeText } from '../support/text.ts';
import type { ClusterLink } from './cluster-link.ts';

export interface TlsFlags {
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly tlsSecret?: string;
  readonly tlsClientCa?: string;
  readonly tlsName?: string[];
  readonly tlsValidity: number;
  readonly webhookConfiguration?: string;
}

interface Listener {
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly onCertificate: (certificate: Certificate) => void;
}

const SHORTEST_VALIDITY_MS = 10_000;

/** Reports the certificate to serve, now or soon, and again whenever it changes. */
export async function provideCertificate(
  flags: TlsFlags,
  cluster: ClusterLink | undefined,
  listener: Listener,
): Promise<void> {
  const { tlsCert: certFile, tlsKey: keyFile, tlsSecret: secretName, tlsName, tlsValidity: validityMs } = flags;
  if (certFile !== undefined && keyFile !== undefined) return watchCertificateFiles({ ...listener, certFile, keyFile });
  if (certFile !== undefined || keyFile !== undefined) throw new InputError('give --tls-cert and --tls-key together');
  if (validityMs < SHORTEST_VALIDITY_MS) throw new InputError('--tls-validity must be at least 10s');
  if (secretName === undefined) {
    const { issueCertificate } = await import('../support/issue-certificate.ts');
    listener.log.warn({}, 'serving a throwaway certificate that no API server trusts; give --tls-cert or --tls-secret');
    listener.onCertificate(await issueCertificate(tlsName ?? ['localhost', '127.0.0.1'], validityMs));
    return;
  }
  if (!cluster || !tlsName) throw new InputError('--tls-secret needs a cluster, and --tls-name');
  const { api, ownNamespace: namespace } = cluster;
  new TlsSecret({
    ...listener,
    api,
    namespace,
    secretName,
    names: tlsName,
    validityMs,
    webhookName: flags.webhookConfiguration,
  }).start();
}

export async function readClientCa({ tlsClientCa: file }: TlsFlags): Promise<string | undefined> {
  if (file === undefined) return undefined;
  try {
    const pem = decodeText(await readFile(file));
    // TLS would take an empty or damaged file in silence.
    new X509Certificate(pem);
    return pem;
  } catch (error) {
    throw located(`cannot use ${file}`, error);
  }
}
