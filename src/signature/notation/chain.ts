// Notation's rules for a chain. They differ from Go's: the envelope holds the whole chain in order, and none is built.
import type { X509Certificate } from 'node:crypto';
import { keyUsageBits, structureOf } from '../x509/certificate.ts';
import { type Chain, hasStrongSignature, USAGE } from '../x509/chain.ts';

const KEY_USAGE = '2.5.29.15';
const KEY_CERT_SIGN = 5;
/** Server, client, email, timestamping, OCSP signing, and any. */
const FORBIDDEN_USAGES = [...[1, 2, 4, 8, 9].map((number) => `1.3.6.1.5.5.7.3.${number}`), USAGE.any];

/** Why a chain is unfit for signing images, if it is. It says nothing of trust or time. */
export function flawInChain(chain: Chain): string | undefined {
  for (const [index, certificate] of chain.entries()) {
    const issuer = chain[index + 1] ?? certificate;
    const isLast = index === chain.length - 1;
    if (!isIssuedBy(certificate, issuer))
      return isLast ? 'does not end in a self-signed root' : 'is out of order, or a link in it does not verify';
    if (!isLast && isIssuedBy(certificate, certificate)) return 'goes on after its root';
    const flaw = index === 0 ? flawInLeaf(certificate) : flawInCa(certificate, index - 1);
    if (flaw) return flaw;
  }
  return undefined;
}

function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  // An old root may sign itself with SHA-1, which nothing relies on.
  const isStrong = hasStrongSignature(certificate) || (certificate === issuer && certificate.ca);
  return (
    isStrong &&
    structureOf(certificate).issuer.equals(structureOf(issuer).subject) &&
    certificate.verify(issuer.publicKey)
  );
}

function flawInLeaf(leaf: X509Certificate): string | undefined {
  if (structureOf(leaf).extBasicConstraints?.isCA) return 'starts with a CA';
  const [digitalSignature, , ...others] = criticalKeyUsage(leaf);
  if (!digitalSignature || others.includes(1))
    return 'has a leaf whose key usage is not critical, or not for signatures alone';
  const usages = (leaf.keyUsage as string[] | undefined) ?? [];
  return usages.some((usage) => FORBIDDEN_USAGES.includes(usage))
    ? 'has a leaf that is certified for another purpose'
    : undefined;
}

function flawInCa(ca: X509Certificate, intermediatesBelow: number): string | undefined {
  const { isCA, pathLenConstraint = Infinity } = structureOf(ca).extBasicConstraints ?? {};
  if (!isCA || !criticalKeyUsage(ca)[KEY_CERT_SIGN]) return 'has an issuer that is no CA with a critical key usage';
  return intermediatesBelow > pathLenConstraint ? 'is longer than a CA in it permits' : undefined;
}

function criticalKeyUsage(certificate: X509Certificate): number[] {
  const structure = structureOf(certificate);
  return (structure.extension(KEY_USAGE)?.critical && keyUsageBits(structure)) || [];
}
