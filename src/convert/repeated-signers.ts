import { isObject } from '../parse/values.ts';
import type { Conversion } from './conversion.ts';
import type { Requirements } from './draft.ts';

/** Kyverno counts the entries that pass, and `atLeast` counts different signers. Warns if that can matter. */
export function warnOfRepeatedSigners(
  parts: readonly Requirements[],
  count: number,
  place: string,
  conversion: Conversion,
): void {
  const signers = parts.flatMap((part) => [...new Set(signersIn(part))]);
  const isRepeated = new Set(signers).size < signers.length;
  if (count < 2) return;
  if (count === parts.length && isRepeated)
    conversion.warn(place, 'a signer is repeated, and one signature meets both, as in Kyverno');
  const mayOverlap = isRepeated || signers.some((signer) => signer.includes('RegExp":'));
  if (count < parts.length && mayOverlap)
    conversion.warn(
      place,
      'Kyverno counts a signer that fits two entries twice, and the result counts it once, so it is stricter',
    );
}

function signersIn(value: unknown): string[] {
  if (Array.isArray(value)) return value.flatMap(signersIn);
  if (!isObject(value)) return [];
  const signer = value.keyPath ?? value.keyRef ?? value.keyless ?? value.pki ?? value.caRootsPath;
  return signer === undefined ? signersIn(value.of) : [JSON.stringify(signer)];
}
