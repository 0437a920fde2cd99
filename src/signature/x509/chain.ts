// Builds and verifies certificate chains as Go's crypto/x509 does, since podman and cosign use that. A chain is refused
// if it has a critical extension that this code cannot enforce.
import { X509Certificate } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { LRUCache } from 'lru-cache';
import { asBuffer } from '../../support/bytes.ts';
import { getOrCreate } from '../../support/maps.ts';
import { quote } from '../../support/text.ts';
import { checkTimeSlice } from '../../support/time-slice.ts';
import { SignatureFault, untrusted } from '../fault.ts';
import {
  type CertificateIdentity,
  distinguishedNames,
  identityOf,
  parseCertificate,
  structureOf,
  toNative,
} from './certificate.ts';
import { meetsNameConstraints } from './name-constraints.ts';

export interface ChainTrust {
  /** Trust anchors. A chain may end at any of them, even one that is not self-signed. */
  readonly anchors: readonly Uint8Array[];
  readonly intermediates: readonly Uint8Array[];
}

/** Leaf first. */
export type Chain = readonly X509Certificate[];

export const USAGE = {
  codeSigning: '1.3.6.1.5.5.7.3.3',
  timestamping: '1.3.6.1.5.5.7.3.8',
  any: '2.5.29.37.0',
} as const;

/**
 * The extensions that may be critical: subject key identifier, key usage, subject alternative name, basic constraints,
 * name constraints, certificate policies and extended key usage.
 */
const UNDERSTOOD_EXTENSIONS = new Set([14, 15, 17, 19, 30, 32, 37].map((number) => `2.5.29.${number}`));
/** The OIDs of ECDSA and RSA with SHA-256, SHA-384 or SHA-512, RSASSA-PSS, Ed25519 and Ed448. */
const STRONG_SIGNATURE = /^(?:1\.2\.840\.10045\.4\.3\.[234]|1\.2\.840\.113549\.1\.1\.1[0-3]|1\.3\.101\.11[23])$/;
/** Bounds the work of one search, since the signer supplies intermediates. Go has the same limit. */
const MAX_SIGNATURE_CHECKS = 100;

/** Parsed CA certificates by their DER. Most chains use the same few. */
const issuerCache = new LRUCache<string, X509Certificate>({
  maxSize: 2 ** 20,
  sizeCalculation: (_, key) => 1 + 4 * key.length,
});
/** Whose key is known to have signed each certificate. The links above the leaf are the same in most chains. */
const verifiedIssuers = new WeakMap<X509Certificate, X509Certificate>();

/**
 * Returns the chains from a certificate to an anchor, or none. In each, every link has a strong signature that
 * verifies, every issuer is a CA whose path length and name constraints are met, and every certificate permits the
 * extended key usage `usage` and has no unknown critical extension. Throws if a certificate is damaged. It does not
 * check validity dates or revocation.
 */
export function findChains(leafDer: Uint8Array, trust: ChainTrust, usage: string): Chain[] {
  return chainsOf(toNative(leafDer), trust, usage);
}

/** Like `findChains`, for a certificate that is already parsed. */
export function chainsOf(leaf: X509Certificate, trust: ChainTrust, usage: string): Chain[] {
  const identity = identityOf(structureOf(leaf));
  const anchors = trust.anchors.map(toIssuer);
  const issuers = [...anchors, ...trust.intermediates.map(toIssuer)];
  let checks = 0;

  function* chainsFrom(certificate: X509Certificate, below: Chain): Generator<Chain> {
    const chain = [...below, certificate];
    if (!permits(certificate, usage)) return;
    if (anchors.some(({ raw }) => raw.equals(certificate.raw))) yield chain;
    if (!hasStrongSignature(certificate)) return;
    for (const issuer of issuers) {
      if (chain.includes(issuer) || !certificate.checkIssued(issuer) || ++checks > MAX_SIGNATURE_CHECKS) continue;
      if (isSignedBy(certificate, issuer) && mayIssue(issuer, below.length, identity)) yield* chainsFrom(issuer, chain);
    }
  }
  return [...chainsFrom(leaf, [])];
}

/**
 * Returns the expiry of a code-signing chain (see `findChains`) that is valid at each of `times`. Throws an
 * `untrusted-signer` fault if there is no chain, and an `expired` fault if none is valid then. It does not check
 * revocation, or the leaf's identity.
 */
export function verifyChain(leafDer: Uint8Array, trust: ChainTrust, times: readonly Date[]): number {
  const chains = findChains(leafDer, trust, USAGE.codeSigning);
  const valid = chains.find((chain) => times.every((time) => isValidAt(chain, time)));
  if (valid) return expiryOfChain(valid);
  const { description } = identityOf(parseCertificate(leafDer));
  if (chains.length === 0) throw untrusted(`no trusted CA issued the certificate of ${description} for code signing`);
  const [chain = []] = chains;
  const { reason, remedy } = describeInvalidity(chain, times.find((time) => !isValidAt(chain, time)) ?? new Date());
  throw new SignatureFault('expired', 'cryptography', reason, remedy);
}

/**
 * Says which certificate of the chain is not valid at `time`, and what to do. The one nearest the root is named, since
 * a new certificate below it would change nothing.
 */
export function describeInvalidity(chain: Chain, time: Date): { reason: string; remedy: string } {
  const index = chain.findLastIndex((certificate) => !isValidAt([certificate], time));
  const certificate = chain[index] as X509Certificate;
  const which = `${index === 0 ? 'the signing' : "the CA's"} certificate ${nameOf(certificate)}`;
  const start = `the certificate chain is not valid at ${time.toISOString()}: ${which}`;
  if (time < certificate.validFromDate) {
    const remedy = 'Check the clocks of the CA and of the machines that sign and verify';
    return { reason: `${start} begins only at ${certificate.validFromDate.toISOString()}`, remedy };
  }
  return {
    reason: `${start} expired at ${certificate.validToDate.toISOString()}`,
    remedy:
      index === 0
        ? 'Sign the image again with a current certificate'
        : "Renew that CA's certificate, in the policy too if it stands there, and sign again under the new one",
  };
}

/** A certificate's subject in quotes, for a message. */
export function nameOf(certificate: X509Certificate): string {
  // A keyless certificate has an empty subject.
  return quote(distinguishedNames(certificate).subject || (certificate.subjectAltName ?? ''));
}

/** True if `time` is within the validity period of every certificate, both ends included. */
export function isValidAt(chain: Chain, time: Date): boolean {
  return chain.every(({ validFromDate, validToDate }) => validFromDate <= time && time <= validToDate);
}

export function expiryOfChain(chain: Chain): number {
  return Math.min(...chain.map(({ validToDate }) => validToDate.getTime()));
}

/** True if the certificate's signature algorithm is in STRONG_SIGNATURE. It does not verify the signature. */
export function hasStrongSignature(certificate: X509Certificate): boolean {
  return STRONG_SIGNATURE.test(structureOf(certificate).root.subs[1]?.subs[0]?.toOID() ?? '');
}

function isSignedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  if (verifiedIssuers.get(certificate) === issuer) return true;
  checkTimeSlice();
  if (!certificate.verify(issuer.publicKey)) return false;
  verifiedIssuers.set(certificate, issuer);
  return true;
}

/** Parses the certificate of a CA or a timestamp authority, cached. */
export function toIssuer(der: Uint8Array): X509Certificate {
  return getOrCreate(issuerCache, asBuffer(der).toString('latin1'), () => new X509Certificate(der));
}

function permits(certificate: X509Certificate, usage: string): boolean {
  // Despite its name, Node's `keyUsage` is the extended key usage.
  const usages = certificate.keyUsage as string[] | undefined;
  const isUnderstood = ({ subs: [oid, critical, value] }: ASN1Obj): boolean =>
    !value || !critical?.toBoolean() || UNDERSTOOD_EXTENSIONS.has(oid?.toOID() ?? '');
  return (
    (!usages || usages.includes(usage) || usages.includes(USAGE.any)) &&
    structureOf(certificate).extensions.every(isUnderstood)
  );
}

function mayIssue(issuer: X509Certificate, intermediatesBelow: number, leaf: CertificateIdentity): boolean {
  const structure = structureOf(issuer);
  const longestPath = structure.extBasicConstraints?.pathLenConstraint ?? Infinity;
  return issuer.ca && intermediatesBelow <= longestPath && meetsNameConstraints(structure, leaf);
}
