// Builds and checks certificate chains as Go does, since podman and cosign are written in it. A limit that a CA sets and
// this cannot check ends the chain.
import { X509Certificate } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { LRUCache } from 'lru-cache';
import { asBuffer } from '../../support/bytes.ts';
import { getOrCreate } from '../../support/maps.ts';
import { SignatureFault, untrusted } from '../fault.ts';
import { type CertificateIdentity, identityOf, parseCertificate, structureOf } from './certificate.ts';
import { meetsNameConstraints } from './name-constraints.ts';

export interface ChainTrust {
  /** Any of these ends a chain, even an intermediate. */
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

/** Key identifier, key usage, alternative names, basic and name constraints, policies, extended key usage. */
const UNDERSTOOD_EXTENSIONS = new Set([14, 15, 17, 19, 30, 32, 37].map((number) => `2.5.29.${number}`));
const STRONG_SIGNATURE = /^(?:1\.2\.840\.10045\.4\.3\.[234]|1\.2\.840\.113549\.1\.1\.1[0-3]|1\.3\.101\.11[23])$/;
const MAX_SIGNATURE_CHECKS = 100;

/** Every chain needs the same few CAs. */
const issuerCache = new LRUCache<string, X509Certificate>({
  maxSize: 2 ** 20,
  sizeCalculation: (_, key) => 1 + 4 * key.length,
});

/** The chains from a certificate to an anchor that permit `usage`, whatever the time. */
export function findChains(leafDer: Uint8Array, trust: ChainTrust, usage: string): Chain[] {
  const identity = identityOf(parseCertificate(leafDer));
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
      if (certificate.verify(issuer.publicKey) && mayIssue(issuer, below.length, identity))
        yield* chainsFrom(issuer, chain);
    }
  }
  return [...chainsFrom(new X509Certificate(leafDer), [])];
}

/** Throws unless a code-signing chain is valid at each of `times`. Returns when it expires. */
export function verifyChain(leafDer: Uint8Array, trust: ChainTrust, times: readonly Date[]): number {
  const chains = findChains(leafDer, trust, USAGE.codeSigning);
  const valid = chains.find((chain) => times.every((time) => isValidAt(chain, time)));
  if (valid) return expiryOfChain(valid);
  const { description } = identityOf(parseCertificate(leafDer));
  if (chains.length === 0) throw untrusted(`no trusted CA issued the certificate of ${description} for code signing`);
  const when = times.map((time) => time.toISOString()).join(' and ');
  throw new SignatureFault('expired', 'cryptography', `the certificate chain is not valid at ${when}`);
}

export function isValidAt(chain: Chain, time: Date): boolean {
  return chain.every(({ validFromDate, validToDate }) => validFromDate <= time && time <= validToDate);
}

export function expiryOfChain(chain: Chain): number {
  return Math.min(...chain.map(({ validToDate }) => validToDate.getTime()));
}

export function hasStrongSignature(certificate: X509Certificate): boolean {
  return STRONG_SIGNATURE.test(structureOf(certificate).root.subs[1]?.subs[0]?.toOID() ?? '');
}

function toIssuer(der: Uint8Array): X509Certificate {
  return getOrCreate(issuerCache, asBuffer(der).toString('latin1'), () => new X509Certificate(der));
}

function permits(certificate: X509Certificate, usage: string): boolean {
  // Node's `keyUsage` is the extended one.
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
