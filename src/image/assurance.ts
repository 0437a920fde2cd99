// What an allow rests on, so that a reader can tell a verified image from one that was let through.
import { compareText } from '../support/text.ts';

/**
 * - `verified`: a trusted signature or attestation covers the image.
 * - `waived`: a policy exception or a break-glass admitted it.
 * - `unchecked`: the policy asks for no signature.
 */
export type Assurance = (typeof ASSURANCES)[number];

/** Strongest first. */
export const ASSURANCES = ['verified', 'waived', 'unchecked'] as const;

/** The signer of a signature or attestation, as reports and logs name it. */
export interface SignerRecord {
  /** The same in every policy and signature format, whatever the key's file is called. See docs/assurance.md. */
  readonly id: string;
  readonly name: string;
  /** The signature's earliest verified transparency log entry or timestamp, as a Unix time in milliseconds. */
  readonly signedAt?: number | undefined;
}

/** Returns the assurance of a whole, such as a workload, whose parts are all needed. Undefined if it has no parts. */
export function weakestOf(parts: readonly (Assurance | null | undefined)[]): Assurance | undefined {
  return ASSURANCES.findLast((each) => parts.includes(each));
}

/** Keeps one record for each signer, with its earliest verified time. Sorted by ID, so that reports are stable. */
export function uniqueSigners(records: readonly SignerRecord[]): SignerRecord[] {
  const timeOf = ({ signedAt }: SignerRecord): number => signedAt ?? Number.MAX_SAFE_INTEGER;
  const sorted = records.toSorted(
    (a, b) => compareText(a.id, b.id) || timeOf(a) - timeOf(b) || compareText(a.name, b.name),
  );
  return sorted.filter(({ id }, index) => id !== sorted[index - 1]?.id);
}
