// What a signature proposes: the requirements under which it would count. No proposal is written before the verifier
// has allowed the image under it.
import type { WrittenRequirement } from '../policy/schema/policy.ts';
import { filesOf, type NamedFile, type Trust } from '../policy/trust.ts';
import type { OwnKey } from './own-keys.ts';

/** A trust in the signer of one signature: under a key that the user gave, or under the keyless identity that it has. */
export interface Proposal extends Trust {
  readonly origin: 'own' | 'seen';
  /** Such as `your key ci.pub`. */
  readonly signer: string;
  /** Of several that verify, the lowest is written. */
  readonly rank: number;
  readonly ownKey?: OwnKey;
  /** Set if the trust takes a signature that was made for another repository. */
  readonly signedAs?: string | undefined;
  /** True for a keyless rule that could not be widened beyond the git tag that was seen. */
  readonly isForOneTag?: boolean;
}

/** What one signature offers: proposals, or else why it has none. */
export interface Sighting {
  readonly proposals: readonly Proposal[];
  /** The key or root that it would take to verify the signature, such as `the GPG key 567E…`. */
  readonly keyToAskFor?: string;
  /** Why the signature is no ground for trust, as a clause. */
  readonly objection?: string;
  /** An attestation is tried only after the signatures. */
  readonly isAttestation?: boolean;
}

export interface Offer {
  readonly keys: readonly OwnKey[];
  readonly trustedRoot: NamedFile | undefined;
  readonly lookaside: string | undefined;
}

export function underOwnKey(
  ownKey: OwnKey,
  requirement: WrittenRequirement,
  rank: number,
  ...more: NamedFile[]
): Proposal {
  const signer = `your ${ownKey.kind} ${ownKey.file.name}`;
  return { origin: 'own', ownKey, signer, rank, requirement, files: filesOf(ownKey.file, ...more) };
}
