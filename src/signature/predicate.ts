import { parseBoundedJson } from '../parse/bounded-json.ts';
import { dig, isObject } from '../parse/values.ts';
import type { Statement } from './payload.ts';

/** The predicate type under which `cosign sign` writes a plain signature into a bundle. */
export const SIGNATURE_PREDICATE = 'https://sigstore.dev/cosign/sign/v1';

const SPDX = 'https://spdx.dev/Document';
const CYCLONEDX = 'https://cyclonedx.org/bom';
const VULN = 'https://cosign.sigstore.dev/attestation/vuln/v1';
const CUSTOM = 'https://cosign.sigstore.dev/attestation/v1';
const OPENVEX = 'https://openvex.dev/ns';

export const PREDICATE_SHORT_NAMES: ReadonlyMap<string, string> = new Map([
  ['slsaprovenance', 'https://slsa.dev/provenance/v0.2'],
  ['slsaprovenance02', 'https://slsa.dev/provenance/v0.2'],
  ['slsaprovenance1', 'https://slsa.dev/provenance/v1'],
  ['spdx', SPDX],
  ['spdxjson', SPDX],
  ['cyclonedx', CYCLONEDX],
  ['vuln', VULN],
  ['openvex', OPENVEX],
  ['link', 'https://in-toto.io/Link/v1'],
  ['custom', CUSTOM],
]);

/** What cosign v1 wrote. */
const OLD_SPELLINGS = new Map([
  ['cosign.sigstore.dev/attestation/vuln/v1', VULN],
  ['cosign.sigstore.dev/attestation/v1', CUSTOM],
  ['https://cyclonedx.org/schema', CYCLONEDX],
]);

/** These formats append their version to the type, as GitHub's SBOM attestations do. */
const VERSIONED_TYPES = new Set([SPDX, CYCLONEDX, OPENVEX]);

export function isPredicateOfType(found: string, wanted: string): boolean {
  const [actual, expected] = [OLD_SPELLINGS.get(found) ?? found, OLD_SPELLINGS.get(wanted) ?? wanted];
  return actual === expected || (VERSIONED_TYPES.has(expected) && actual.replace(/\/v\d[\d.]*$/, '') === expected);
}

/** Whether `isPredicateOfType` takes any other type for this one. */
export function hasOtherSpellings(type: string): boolean {
  return VERSIONED_TYPES.has(type) || [...OLD_SPELLINGS].flat().includes(type);
}

/** The predicate as conditions see it: an SBOM is freed of the `Data` or string wrapping that cosign gave it. */
export function unwrappedPredicate({ predicateType, document }: Statement): unknown {
  const predicate = document.predicate ?? {};
  if (![SPDX, CYCLONEDX].some((type) => isPredicateOfType(predicateType, type))) return predicate;
  const isWrapper = isObject(predicate) && Object.keys(predicate).every((key) => key === 'Data' || key === 'Timestamp');
  const inner = (isWrapper ? dig(predicate, 'Data') : undefined) ?? predicate;
  return typeof inner === 'string' ? (parseBoundedJson(Buffer.from(inner), 'statementValues') ?? inner) : inner;
}
