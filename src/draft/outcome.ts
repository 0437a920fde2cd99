// What a draft finds out about one use of one image.
import type { WorkloadImage } from '../audit/collect/workloads.ts';
import type { Assurance } from '../image/assurance.ts';
import type { Reference } from '../image/reference.ts';
import type { PublisherTrust } from '../publishers/entries.ts';
import type { Proposal } from './proposals.ts';

export type DraftTrust = Proposal | PublisherTrust;

/** The given policy admits it as it is. */
export interface Kept {
  readonly kind: 'kept';
  readonly assurance: Assurance;
}

/** It verified under each of `trusts`, best first. */
export interface Verified {
  readonly kind: 'verified';
  readonly reference: Reference;
  readonly trusts: readonly DraftTrust[];
}

/**
 * Why an image is left to an exception.
 *
 * - `mismatch`: the catalogue knows who signs its repository, and it does not verify under them.
 * - `needs-key`: it has a signature, whose key nobody gave.
 * - `untrusted`: it has a signature that does not verify, or is no ground for trust.
 * - `undecided`: its registry did not answer, or refused.
 * - `fails-policy`: a scope of the given policy covers it, and refuses it.
 */
export type Cause = 'mismatch' | 'needs-key' | 'untrusted' | 'unsigned' | 'undecided' | 'fails-policy';

export interface Left {
  readonly kind: 'left';
  readonly cause: Cause;
  /** For the exception. It names no image and no time, so that images share it and a second draft writes the same. */
  readonly reason: string;
  /** For the summary: more about this one image. */
  readonly detail?: string | undefined;
  /** True if the registry seems to be down. */
  readonly isOutage?: boolean;
}

/** It is banned, rejected by a scope or misspelt, and gets no exception. */
export interface Refused {
  readonly kind: 'refused';
  readonly reason: string;
}

export type Outcome = Kept | Verified | Left | Refused;
export type Outcomes = ReadonlyMap<WorkloadImage, Outcome>;
