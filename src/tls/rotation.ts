import { createPrivateKey, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';

/**
 * The TLS Secret's data. `ca.crt` holds every CA to trust. `next.*` is the upcoming certificate, which waits until its
 * CA has reached the API servers.
 */
export type TlsData = Readonly<Partial<Record<'ca.crt' | 'tls.crt' | 'tls.key' | 'next.crt' | 'next.key', string>>>;

export interface RotationRules {
  readonly names: readonly string[];
  readonly validityMs: number;
}

/** How long a new CA must be in the caBundle before a certificate that it issued is served. */
export function settleMs({ validityMs }: RotationRules): number {
  return Math.min(60_000, validityMs / 10);
}

/**
 * Returns the Secret's next data, or undefined if no change is needed. A rotation has two phases, so that no API server
 * sees a certificate that it does not trust yet: publish the new CA beside the old one, then switch.
 */
export async function nextTlsData(
  data: TlsData,
  rules: RotationRules,
  publishedForMs: number,
): Promise<TlsData | undefined> {
  const authorities = unexpiredCertificates(data['ca.crt']);
  const bundle = authorities.map(String).join('');
  const current = usable(data['tls.crt'], data['tls.key'], authorities, rules);
  const next = usable(data['next.crt'], data['next.key'], authorities, rules);
  if (next) {
    if (current && publishedForMs < settleMs(rules)) return undefined;
    return { 'ca.crt': bundle, 'tls.crt': data['next.crt'], 'tls.key': data['next.key'] };
  }
  const remainingMs = current ? current.validToDate.getTime() - Date.now() : 0;
  // Renew in the last third of the validity, or if the certificate lasts far longer than the configured validity.
  if (remainingMs > rules.validityMs / 3 && remainingMs < rules.validityMs * 2) return undefined;
  const { issueCertificate } = await import('./issue.ts');
  const { ca, cert, key } = await issueCertificate(rules.names, rules.validityMs);
  if (!current) return { 'ca.crt': bundle + ca, 'tls.crt': cert, 'tls.key': key };
  return { ...data, 'ca.crt': bundle + ca, 'next.crt': cert, 'next.key': key };
}

/** Parses a PEM bundle, and skips certificates that are malformed or expired. */
export function unexpiredCertificates(pem = ''): X509Certificate[] {
  return (pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? []).flatMap((block) => {
    try {
      const certificate = new X509Certificate(block);
      return certificate.validToDate.getTime() > Date.now() ? certificate : [];
    } catch {
      return [];
    }
  });
}

/** True if a subjectAltName matches `name`. Like the API server, this ignores the common name. */
export function isValidFor(certificate: X509Certificate, name: string): boolean {
  return (isIP(name) ? certificate.checkIP(name) : certificate.checkHost(name, { subject: 'never' })) !== undefined;
}

/** Returns the leaf if it is unexpired, matches `key`, is signed by one of `authorities` and covers all names. */
function usable(
  cert: string | undefined,
  key: string | undefined,
  authorities: readonly X509Certificate[],
  { names }: RotationRules,
): X509Certificate | undefined {
  const [leaf] = unexpiredCertificates(cert);
  try {
    const isSound =
      leaf?.checkPrivateKey(createPrivateKey(key ?? '')) &&
      authorities.some(({ publicKey }) => leaf.verify(publicKey)) &&
      names.every((name) => isValidFor(leaf, name));
    return isSound ? leaf : undefined;
  } catch {
    return undefined;
  }
}
