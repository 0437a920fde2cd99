// Notation's rules for a certificate chain. Unlike in x509/chain.ts, no path is built: the envelope must hold the whole
// chain, in order.
import type { X509Certificate } from 'node:crypto';
import { checkTimeSlice } from '../../support/time-slice.ts';
import { keyUsageBits, structureOf } from '../x509/certificate.ts';
import { type Chain, hasStrongSignature, nameOf, USAGE } from '../x509/chain.ts';

const KEY_USAGE = '2.5.29.15';
const KEY_CERT_SIGN = 5;
/**
 * Extended key usages that a leaf must not have: serverAuth, clientAuth, emailProtection, timeStamping, OCSPSigning and
 * any.
 */
const FORBIDDEN_USAGES = [...[1, 2, 4, 8, 9].map((number) => `1.3.6.1.5.5.7.3.${number}`), USAGE.any];

/**
 * Returns why a chain is unfit for signing images, or undefined if it is fit. Each certificate must be signed by the
 * next, up to a self-signed root, and must have the key usage and basic constraints for its place. It does not check
 * trust in the root, validity dates, name constraints or revocation.
 */
export function flawInChain(chain: Chain): string | undefined {
  for (const [index, certificate] of chain.entries()) {
    checkTimeSlice();
    const issuer = chain[index + 1] ?? certificate;
    const isLast = index === chain.length - 1;
    if (!isLast && !hasStrongSignature(certificate))
      return `is weak, so a link in it does not verify: ${nameOf(certificate)} is signed with SHA-1 or an unknown algorithm`;
    if (!isIssuedBy(certificate, issuer))
      return isLast ? 'does not end in a self-signed root' : 'is out of order, or a link in it does not verify';
    if (!isLast && isIssuedBy(certificate, certificate)) return 'goes on after its root';
    const flaw = index === 0 ? flawInLeaf(certificate) : flawInCa(certificate, index - 1);
    if (flaw) return flaw;
  }
  return undefined;
}

function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  // An old root may be self-signed with SHA-1. That is harmless, since trust never rests on a root's own signature.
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

/** Returns the key usage bits, or none if the extension is absent or not critical. */
function criticalKeyUsage(certificate: X509Certificate): number[] {
  const structure = structureOf(certificate);
  return (structure.extension(KEY_USAGE)?.critical && keyUsageBits(structure)) || [];
}
