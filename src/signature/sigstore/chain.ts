import { X509Certificate } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { SignatureFault, untrusted } from '../fault.ts';
import { type CertificateIdentity, extensionMembers, identityOf, NAME_TAG, parseCertificate } from './certificate.ts';

export interface ChainTrust {
  /** Any of these ends a chain, even an intermediate. */
  readonly anchors: readonly Uint8Array[];
  readonly intermediates: readonly Uint8Array[];
}

const CODE_SIGNING_USAGES = ['1.3.6.1.5.5.7.3.3', '2.5.29.37.0'];
const NAME_CONSTRAINTS = '2.5.29.30';
/** Key usage, alternative names, basic and name constraints, policies, extended key usage. */
const UNDERSTOOD_EXTENSIONS = new Set([
  '2.5.29.15',
  '2.5.29.17',
  '2.5.29.19',
  NAME_CONSTRAINTS,
  '2.5.29.32',
  '2.5.29.37',
]);
const STRONG_SIGNATURE = /^(?:1\.2\.840\.10045\.4\.3\.[234]|1\.2\.840\.113549\.1\.1\.1[0-3]|1\.3\.101\.11[23])$/;
const MAX_SIGNATURE_CHECKS = 100;

/**
 * Validates a code-signing chain at `time` the way podman does, and returns when it expires. The verifier in
 * @sigstore/verify does not serve: it wants a self-signed anchor and a leaf with Fulcio's profile.
 */
export function verifyChain(leafDer: Uint8Array, trust: ChainTrust, time: Date): number {
  const leaf = new X509Certificate(leafDer);
  const identity = identityOf(parseCertificate(leafDer));
  const anchors = trust.anchors.map((der) => new X509Certificate(der));
  const issuers = [...anchors, ...trust.intermediates.map((der) => new X509Certificate(der))];
  let checks = 0;

  function* chainsFrom(certificate: X509Certificate, below: X509Certificate[]): Generator<X509Certificate[]> {
    const chain = [...below, certificate];
    if (!maySignCode(certificate)) return;
    if (anchors.some(({ raw }) => raw.equals(certificate.raw))) yield chain;
    if (!hasStrongSignature(certificate)) return;
    for (const issuer of issuers) {
      if (chain.includes(issuer) || !certificate.checkIssued(issuer) || ++checks > MAX_SIGNATURE_CHECKS) continue;
      if (certificate.verify(issuer.publicKey) && mayIssue(issuer, below.length, identity))
        yield* chainsFrom(issuer, chain);
    }
  }

  let chained = false;
  for (const chain of chainsFrom(leaf, [])) {
    chained = true;
    if (chain.every(({ validFromDate, validToDate }) => validFromDate <= time && time <= validToDate)) {
      return Math.min(...chain.map(({ validToDate }) => validToDate.getTime()));
    }
  }
  if (!chained) throw untrusted(`no trusted CA issued the certificate of ${identity.description} for code signing`);
  throw new SignatureFault('expired', 'cryptography', `the certificate chain is not valid at ${time.toISOString()}`);
}

function maySignCode(certificate: X509Certificate): boolean {
  const usages = certificate.keyUsage as string[] | undefined;
  const isUnderstood = ({ subs: [oid, critical, value] }: ASN1Obj): boolean =>
    !value || !critical?.toBoolean() || UNDERSTOOD_EXTENSIONS.has(oid?.toOID() ?? '');
  return (
    (!usages || usages.some((usage) => CODE_SIGNING_USAGES.includes(usage))) &&
    parseCertificate(certificate.raw).extensions.every(isUnderstood)
  );
}

function hasStrongSignature({ raw }: X509Certificate): boolean {
  return STRONG_SIGNATURE.test(parseCertificate(raw).root.subs[1]?.subs[0]?.toOID() ?? '');
}

function mayIssue(issuer: X509Certificate, intermediatesBelow: number, leaf: CertificateIdentity): boolean {
  const parsed = parseCertificate(issuer.raw);
  if (!issuer.ca || (parsed.extBasicConstraints?.pathLenConstraint ?? Infinity) < intermediatesBelow) return false;
  return (extensionMembers(parsed, NAME_CONSTRAINTS) ?? []).every((subtrees) => {
    const isExclusion = subtrees.tag.isContextSpecific(1);
    const holds = (names: readonly string[], tag: number): boolean => {
      const bases = subtrees.subs.flatMap(({ subs: [base] }) => (base?.tag.isContextSpecific(tag) ? base.value : []));
      const covered = (name: string): boolean => bases.some((base) => isWithin(name, base.toString()));
      return isExclusion ? !names.some(covered) : bases.length === 0 || names.every(covered);
    };
    return holds(leaf.emails, NAME_TAG.email) && holds(leaf.hostnames, NAME_TAG.hostname);
  });
}

function isWithin(emailOrHost: string, constraint: string): boolean {
  const [name, base] = [emailOrHost.toLowerCase(), constraint.toLowerCase()];
  if (base.includes('@')) return name === base;
  const domain = name.slice(name.lastIndexOf('@') + 1);
  return base === '' || domain === base || domain.endsWith(base.startsWith('.') ? base : `.${base}`);
}
