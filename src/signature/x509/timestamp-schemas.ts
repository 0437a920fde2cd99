// The ASN.1 structures of a timestamp token (RFC 3161, 2.4.2 and RFC 5652, 5). They are those of @peculiar/asn1-tsp and
// asn1-cms, except for the fields that must be kept as received and those that these packages cannot read.
import type * as Cms from '@peculiar/asn1-cms';
import type * as Tsp from '@peculiar/asn1-tsp';
import {
  type Asn1Packages,
  asn1Packages,
  asn1Schema,
  override,
  type Raw,
  type Schema,
  setOf,
  type With,
} from './asn1.ts';

export const asn1Cms = (): Asn1Packages['cms'] => asn1Packages().cms;
export const asn1Tsp = (): Asn1Packages['tsp'] => asn1Packages().tsp;

export type SignerInfo = With<Cms.SignerInfo, { sid: Raw; signedAttrs: Raw }>;
type SignedData = With<Cms.SignedData, { certificates?: Raw[]; crls?: Raw[]; signerInfos: Raw[] }>;
export type Accuracy = { [Part in keyof Tsp.Accuracy]?: ArrayBuffer };
type TstInfo = With<Tsp.TSTInfo, { genTime: Raw; accuracy?: Accuracy; tsa?: Raw }>;

interface TimestampSchemas {
  readonly SignedData: Schema<SignedData>;
  readonly SignerInfo: Schema<SignerInfo>;
  readonly SignedAttributes: Schema<Cms.Attribute[]>;
  readonly TstInfo: Schema<TstInfo>;
}

let schemas: TimestampSchemas | undefined;

/** Returns the schemas. The first call imports the packages. */
export function timestampSchemas(): TimestampSchemas {
  return (schemas ??= defineSchemas());
}

function defineSchemas(): TimestampSchemas {
  const cms = asn1Cms();
  const raw = { type: asn1Schema().AsnPropTypes.Any };
  const rawSet = { type: setOf<Raw>(raw.type) };
  const { AsnIntegerArrayBufferConverter, AsnPropTypes } = asn1Schema();
  const integerBytes = { type: AsnPropTypes.Integer, converter: AsnIntegerArrayBufferConverter, optional: true };
  // Keep the integers as bytes, so that they can be read as unsigned.
  const Accuracy = override<Accuracy>(asn1Tsp().Accuracy, {
    seconds: integerBytes,
    millis: { ...integerBytes, context: 0, implicit: true },
    micros: { ...integerBytes, context: 1, implicit: true },
  });
  return {
    // Keep these fields as bytes, because @peculiar/asn1-cms fails on a CRL, and on the version 1 attribute certificate
    // that Microsoft adds to its timestamps.
    SignedData: override<SignedData>(cms.SignedData, {
      certificates: { ...rawSet, context: 0, implicit: true, optional: true },
      crls: { ...rawSet, context: 1, implicit: true, optional: true },
      signerInfos: rawSet,
    }),
    // The signature covers the bytes of `signedAttrs`, so keep them: @peculiar/asn1-cms never fills its own
    // `signedAttrsRaw`. `sid` (the signer's identifier) is not read: the signer is whichever certificate's key
    // verifies.
    SignerInfo: override<SignerInfo>(cms.SignerInfo, { sid: raw, signedAttrs: raw }),
    SignedAttributes: setOf<Cms.Attribute>(cms.Attribute),
    // `tsa` is only a hint at the authority's name, and is not read.
    TstInfo: override<TstInfo>(asn1Tsp().TSTInfo, {
      genTime: raw,
      accuracy: { type: Accuracy, optional: true },
      tsa: { ...raw, context: 0, optional: true },
    }),
  };
}
