import { createHash } from 'node:crypto';
import { structureOf } from '../x509/certificate.ts';
import type { Chain } from '../x509/chain.ts';

/** The parameters of AWS Signer's GetRevocationStatus call. */
export interface AwsSignerQuestion {
  readonly jobArn: string;
  readonly profileVersionArn: string;
  readonly signedAt: number;
  readonly certificateHashes: readonly string[];
}

/**
 * Returns GetRevocationStatus's `certificateHashes`: for each certificate, the SHA-384 of its TBSCertificate followed
 * by that of its issuer. A root is its own issuer.
 */
export function awsCertificateHashes(chain: Chain): string[] {
  const hashes = chain.map((each) =>
    createHash('sha384').update(structureOf(each).tbsCertificate.toDER()).digest('hex'),
  );
  return hashes.map((hash, index) => hash + (hashes[index + 1] ?? hash));
}

/** True if `wanted` is the ARN of this profile version, or of its profile. Case is ignored. */
export function isOfProfile(profileVersionArn: string, wanted: string): boolean {
  const signed = profileVersionArn.toLowerCase();
  return [signed, profileOf(signed)].includes(wanted.toLowerCase());
}

/** Returns the profile's ARN: the version's ARN without its last segment. */
export function profileOf(profileVersionArn: string): string {
  return profileVersionArn.replace(/(\/signing-profiles\/[^/]+)\/[^/]+$/, '$1');
}
