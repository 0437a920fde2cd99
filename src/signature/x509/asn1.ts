// Reads DER into named fields with the @peculiar/asn1-* schemas. Those packages are imported lazily, on the first
// timestamp or OCSP exchange, so import only their types at the top of a file.
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import type { AsnProp } from '@peculiar/asn1-schema';
import type { AlgorithmIdentifier } from '@peculiar/asn1-x509';
import type { ASN1Obj } from '@sigstore/core';
import { InputError } from '../../support/errors.ts';
import { lazily } from '../../support/lazy.ts';
import { LIMITS } from '../../support/limits.ts';
import { parseWithLibrary } from '../fault.ts';
import { type Algorithm, parseDer } from './der.ts';

export type Asn1Packages = typeof import('./asn1-packages.ts');

const PACKAGES_FILE = fileURLToPath(new URL(`./asn1-packages${path.extname(import.meta.url)}`, import.meta.url));
export const asn1Packages = lazily<Asn1Packages>(PACKAGES_FILE);
export const asn1Schema = (): Asn1Packages['schema'] => asn1Packages().schema;
export const asn1X509 = (): Asn1Packages['x509'] => asn1Packages().x509;

export type Schema<Fields> = new () => Fields;
/** `Base` with the types of some fields replaced. */
export type With<Base, Fields> = Omit<Base, keyof Fields> & Fields;
/**
 * A field of type ANY: its tag, length and value exactly as received. @peculiar/asn1-schema gives null for an ASN.1
 * NULL.
 */
export type Raw = ArrayBuffer | null;
type FieldOptions = Parameters<typeof AsnProp>[0];

const MISSING_PART = 'a part of it is missing';
const TAG = { boolean: 1, enumerated: 10, sequence: 16, set: 17 };
/**
 * Bounds the ASN.1 parser's time and memory. Real OCSP responses and timestamps take more than eight bytes for each
 * value, so they meet the limit on bytes first.
 */
const MAX_VALUES = LIMITS.derBytes / 8;

/**
 * Parses `der` as one value of `schema`. Throws an InputError if `der` is past the limit derBytes, is nested too
 * deeply, has too many values or trailing bytes, is BER rather than DER, or does not fit the schema.
 * @peculiar/asn1-schema misreads times that have a zone or an impossible date, so declare a time as `Raw` and read it
 * with `timeOf`.
 */
export function parseAs<Fields>(schema: Schema<Fields>, der: Uint8Array): Fields {
  expectDerForms(parseDer(der));
  const { AsnConvert, AsnSchemaValidationError } = asn1Schema();
  // By default @peculiar/asn1-schema also parses ASN.1 nested inside string values, which `expectDerForms` has not
  // checked.
  const berOptions = { maxNodes: MAX_VALUES, parseEmbedded: false };
  return parseWithLibrary(() => {
    try {
      return AsnConvert.parse(der, schema, { berOptions });
    } catch (error) {
      throw error instanceof AsnSchemaValidationError ? new InputError(MISSING_PART, { cause: error }) : error;
    }
  });
}

/**
 * Throws on encodings that `parseDer` lets through and @peculiar/asn1-schema mishandles. That library descends into a
 * SEQUENCE that is marked as primitive, takes quadratic time over a long BOOLEAN, and reads a long ENUMERATED as 0.
 */
function expectDerForms({ tag, value, subs }: ASN1Obj): void {
  if (tag.isUniversal()) {
    const isCollection = tag.number === TAG.sequence || tag.number === TAG.set;
    const isOneByte = tag.number === TAG.boolean || tag.number === TAG.enumerated;
    if (tag.constructed !== isCollection || (isOneByte && value.length !== 1))
      throw new InputError('a part of it is not valid DER');
  }
  if (tag.constructed) subs.forEach(expectDerForms);
}

/**
 * Returns a copy of a @peculiar/asn1-* schema in which the given fields are read differently. The order of the fields
 * stays.
 */
export function override<Fields>(
  base: Schema<object>,
  fields: { [Name in keyof Fields]?: FieldOptions },
): Schema<Fields> {
  class Derived extends base {}
  for (const [name, options] of Object.entries(fields))
    asn1Schema().AsnProp(options as FieldOptions)(Derived.prototype, name);
  return Derived as Schema<Fields>;
}

/** Returns the schema of a SET OF `itemType`. */
export function setOf<Item>(itemType: FieldOptions['type']): Schema<Item[]> {
  const { AsnArray, AsnSetType } = asn1Schema();
  class SetOf extends AsnArray<Item> {}
  AsnSetType({ itemType })(SetOf);
  return SetOf;
}

/** Returns the bytes of a field. Throws an InputError if the field is absent or NULL. */
export function bytesOf(field: Raw | undefined): Buffer {
  if (!field) throw new InputError(MISSING_PART);
  return Buffer.from(field);
}

/** Parses a field that its schema kept as bytes. Throws an InputError if the field is absent or NULL. */
export function parseRaw(field: Raw | undefined): ASN1Obj {
  return parseDer(bytesOf(field));
}

export function toAlgorithm({ algorithm, parameters }: AlgorithmIdentifier): Algorithm {
  return { oid: algorithm, parameters: parameters ? parseRaw(parameters) : undefined };
}
