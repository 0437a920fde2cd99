import { createHash } from 'node:crypto';
import { structureOf } from '../x509/certificate.ts';
import type { Chain } from '../x509/chain.ts';

/** What AWS Signer needs in order to say whether a signature is revoked. */
export interface AwsSignerQuestion {
  readonly jobArn: string;
  readonly profileVersionArn: string;
  readonly signedAt: number;
  readonly certificateHashes: readonly string[];
}

/** For each certificate, its hash and then its issuer's. A root is its own issuer. */
export function awsCertificateHashes(chain: Chain): string[] {
  const hashes = chain.map((each) =>
    createHash('sha384').update(structureOf(each).tbsCertificate.toDER()).digest('hex'),
  );
  return hashes.map((hash, index) => hash + (hashes[index + 1] ?? hash));
}

/** A profile's ARN covers all its versions, and a version's ARN only itself. */
export function isOfProfile(profileVersionArn: string, wanted: string): boolean {
  const signed = profileVersionArn.toLowerCase();
  return [signed, profileOf(signed)].includes(wanted.toLowerCase());
}

export function profileOf(profileVersionArn: string): string {
  return profileVersionArn.replace(/(\/signing-profiles\/[^/]+)\/[^/]+$/, '$1');
}
