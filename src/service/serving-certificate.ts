import { X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { CaBundle } from '../cluster/webhooks/ca-bundle.ts';
import { TlsSecret } from '../cluster/webhooks/tls-secret.ts';
import { InputError, located } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { decodeText } from '../support/text.ts';
import { type Certificate, watchCertificateFiles } from '../tls/files.ts';
import { isValidFor, unexpiredCertificates } from '../tls/rotation.ts';
import type { ClusterLink } from './cluster-link.ts';

export interface TlsFlags {
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly tlsCa?: string;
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

/**
 * Calls `onCertificate` with the serving certificate, and again whenever it changes. With --tls-secret, the first call
 * can come after this resolves.
 */
export async function provideCertificate(
  flags: TlsFlags,
  cluster: ClusterLink | undefined,
  listener: Listener,
): Promise<void> {
  const { tlsCert: certFile, tlsKey: keyFile, tlsSecret: secretName, tlsName, tlsValidity: validityMs } = flags;
  const { webhookConfiguration: name, tlsCa: caFile } = flags;
  const caBundle = cluster && name !== undefined ? new CaBundle({ ...listener, api: cluster.api, name }) : undefined;
  if (caFile !== undefined && (!caBundle || certFile === undefined))
    throw new InputError('--tls-ca needs a cluster, --webhook-configuration and --tls-cert');
  if (certFile !== undefined && keyFile !== undefined) {
    const onCertificate = async (certificate: Certificate, ca: string | undefined): Promise<void> => {
      if (ca !== undefined) {
        expectTrustworthy(certificate, ca, tlsName ?? []);
        await caBundle?.publish(ca);
      }
      listener.onCertificate(certificate);
    };
    return watchCertificateFiles({ ...listener, certFile, keyFile, caFile, onCertificate });
  }
  if (certFile !== undefined || keyFile !== undefined) throw new InputError('give --tls-cert and --tls-key together');
  if (validityMs < SHORTEST_VALIDITY_MS) throw new InputError('--tls-validity must be at least 10s');
  if (secretName === undefined) {
    const { issueCertificate } = await import('../tls/issue.ts');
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
    caBundle,
  }).start();
}

/**
 * Throws unless the leaf is unexpired and valid for all `names`, and some certificate in its chain is, or is signed by,
 * an unexpired CA in `ca`. This is a sanity check, not path validation. It keeps a replica that the API server would
 * reject from becoming ready, so that a rollout keeps the old replicas.
 */
function expectTrustworthy({ cert }: Certificate, ca: string, names: readonly string[]): void {
  const chain = unexpiredCertificates(cert);
  const authorities = unexpiredCertificates(ca);
  const leaf = new X509Certificate(cert);
  if (chain[0]?.fingerprint256 !== leaf.fingerprint256) throw new Error('the certificate has expired');
  if (!chain.some((link) => authorities.some((each) => link.raw.equals(each.raw) || link.verify(each.publicKey))))
    throw new Error('the certificate is not from the CA in --tls-ca, or that CA has expired');
  const missing = names.find((name) => !isValidFor(leaf, name));
  if (missing !== undefined) throw new Error(`the certificate is not for ${missing}`);
}

export async function readClientCa({ tlsClientCa: file }: TlsFlags): Promise<string | undefined> {
  if (file === undefined) return undefined;
  try {
    const pem = decodeText(await readFile(file));
    // Parse it here, because Node's TLS silently accepts an empty or malformed CA file.
    new X509Certificate(pem);
    return pem;
  } catch (error) {
    throw located(`cannot use ${file}`, error);
  }
}
