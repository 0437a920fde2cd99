import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createSecureContext } from 'node:tls';
import { repeat } from '../concurrency/timing.ts';
import { located, messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { decodeText } from '../support/text.ts';

export interface Certificate {
  readonly cert: string;
  readonly key: string;
}

export interface CertificateFiles {
  readonly certFile: string;
  readonly keyFile: string;
  /** The issuing CA, if it is to be published in the webhooks' caBundle. */
  readonly caFile: string | undefined;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly onCertificate: (certificate: Certificate, ca: string | undefined) => Promise<void>;
}

const POLL_MS = 1000;

export function expiryOf({ cert }: Certificate): number {
  return new X509Certificate(cert).validToDate.getTime();
}

/**
 * Calls `onCertificate` now and whenever the files change. Throws if the first read is unusable. Later, a half-written
 * or mismatched pair is logged and skipped.
 */
export async function watchCertificateFiles({
  certFile,
  keyFile,
  caFile,
  log,
  signal,
  onCertificate,
}: CertificateFiles): Promise<void> {
  let seen = '';
  const poll = async (): Promise<void> => {
    const cert = decodeText(await readFile(certFile));
    const key = decodeText(await readFile(keyFile));
    const ca = caFile === undefined ? undefined : decodeText(await readFile(caFile));
    if ([cert, key, ca].join() === seen) return;
    seen = [cert, key, ca].join();
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) {
      throw new Error('the key does not belong to the certificate');
    }
    createSecureContext({ cert, key });
    await onCertificate({ cert, key }, ca);
  };
  await poll().catch((error: unknown) => {
    throw located(`cannot use ${certFile} and ${keyFile}`, error);
  });
  repeat(async () => {
    await poll().catch((error: unknown) =>
      log.warn({ problem: messageOf(error) }, 'cannot reload the certificate; the old one stays'),
    );
    return POLL_MS;
  }, signal);
}
