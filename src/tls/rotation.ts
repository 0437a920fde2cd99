import { createPrivateKey, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';

/** The TLS Secret's data. `ca.crt` holds every CA to trust; `next.*` is a certificate whose CA is still spreading. */
export type TlsData = Readonly<Partial<Record<'ca.crt' | 'tls.crt' | 'tls.key' | 'next.crt' | 'next.key', string>>>;

export interface RotationRules {
  readonly names: readonly string[];
  readonly validityMs: number;
}

/** How long a new CA must have stood in the webhook configurations before a certificate under it is served. */
export function settleMs({ validityMs }: RotationRules): number {
  return Math.min(60_000, validityMs / 10);
}

/**
 * The next state of the Secret, or undefined if it is as it should be. A rotation has two steps, so that no API server
 * ever meets a certificate that it does not trust yet: publish the new CA beside the old one, then switch.
 */
export async function nextTlsData(
  data: TlsData,
  rules: RotationRules,
  publishedForMs: number,
): Promise<TlsData | undefined> {
  const authorities = liveCertificates(data['ca.crt']);
  const bundle = authorities.map(String).join('');
  const current = usable(data['tls.crt'], data['tls.key'], authorities, rules);
  const next = usable(data['next.crt'], data['next.key'], authorities, rules);
  if (next) {
    if (current && publishedForMs < settleMs(rules)) return undefined;
    return { 'ca.crt': bundle, 'tls.crt': data['next.crt'], 'tls.key': data['next.key'] };
  }
  const remainingMs = current ? current.validToDate.getTime() - Date.now() : 0;
  // One that lasts far longer than is now asked for is replaced too.
  if (remainingMs > rules.validityMs / 3 && remainingMs < rules.validityMs * 2) return undefined;
  const { issueCertificate } = await import('./issue.ts');
  const { ca, cert, key } = await issueCertificate(rules.names, rules.validityMs);
  if (!current) return { 'ca.crt': bundle + ca, 'tls.crt': cert, 'tls.key': key };
  return { ...data, 'ca.crt': bundle + ca, 'next.crt': cert, 'next.key': key };
}

/** Those that can be read and have not expired. */
export function liveCertificates(pem = ''): X509Certificate[] {
  return (pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? []).flatMap((block) => {
    try {
      const certificate = new X509Certificate(block);
      return certificate.validToDate.getTime() > Date.now() ? certificate : [];
    } catch {
      return [];
    }
  });
}

/** As the API server judges it: by the alternative names alone. */
export function isValidFor(certificate: X509Certificate, name: string): boolean {
  return (isIP(name) ? certificate.checkIP(name) : certificate.checkHost(name, { subject: 'never' })) !== undefined;
}

function usable(
  cert: string | undefined,
  key: string | undefined,
  authorities: readonly X509Certificate[],
  { names }: RotationRules,
): X509Certificate | undefined {
  const [leaf] = liveCertificates(cert);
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
