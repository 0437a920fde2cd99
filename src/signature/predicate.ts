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

/** The short names that cosign's `--type` takes, each with its predicate type. */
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

/** Predicate types as cosign v1 wrote them, each with its current spelling. */
const OLD_SPELLINGS = new Map([
  ['cosign.sigstore.dev/attestation/vuln/v1', VULN],
  ['cosign.sigstore.dev/attestation/v1', CUSTOM],
  ['https://cyclonedx.org/schema', CYCLONEDX],
]);

/** Predicate types that may carry a version suffix such as `/v2.3`, as in GitHub's SBOM attestations. */
const VERSIONED_TYPES = new Set([SPDX, CYCLONEDX, OPENVEX]);

/** True if `found` is the type `wanted`, allowing for cosign v1's spellings and for a version suffix. */
export function isPredicateOfType(found: string, wanted: string): boolean {
  const actual = OLD_SPELLINGS.get(found) ?? found;
  const expected = OLD_SPELLINGS.get(wanted) ?? wanted;
  return actual === expected || (VERSIONED_TYPES.has(expected) && actual.replace(/\/v\d[\d.]*$/, '') === expected);
}

/** True if the predicate type has another spelling that `isPredicateOfType` accepts: an old or a versioned one. */
export function hasOtherSpellings(type: string): boolean {
  return VERSIONED_TYPES.has(type) || [...OLD_SPELLINGS].flat().includes(type);
}

/**
 * Returns the attestation's predicate, for a policy's conditions to test. cosign may wrap an SBOM in a `Data` field or
 * store it as a JSON string, and this undoes both.
 */
export function unwrappedPredicate({ predicateType, document }: Statement): unknown {
  // In in-toto a missing predicate is an empty one. Null stays null, so that no guard takes it for a clean scan.
  const { predicate = {} } = document;
  if (![SPDX, CYCLONEDX].some((type) => isPredicateOfType(predicateType, type))) return predicate;
  const data = isWrapper(predicate) ? dig(predicate, 'Data') : undefined;
  const inner = data === undefined ? predicate : data;
  return typeof inner === 'string' ? (parseBoundedJson(Buffer.from(inner), 'statementValues') ?? inner) : inner;
}

function isWrapper(predicate: unknown): boolean {
  return isObject(predicate) && Object.keys(predicate).every((key) => key === 'Data' || key === 'Timestamp');
}

/** True if the predicate is a file's text in `Data`, as `cosign attest` writes it when it is given no type. */
export function isTextWrapper(predicate: unknown): boolean {
  return isWrapper(predicate) && typeof dig(predicate, 'Data') === 'string';
}
