// The ASN.1 structures of an OCSP response (RFC 6960, 4.2.1). They are those of @peculiar/asn1-ocsp, with some fields
// kept as bytes.
import type * as Ocsp from '@peculiar/asn1-ocsp';
import { type Asn1Packages, asn1Packages, asn1Schema, override, type Raw, type Schema, type With } from './asn1.ts';

export const asn1Ocsp = (): Asn1Packages['ocsp'] => asn1Packages().ocsp;

export type BasicResponse = With<Ocsp.BasicOCSPResponse, { tbsResponseData: Raw; certs?: Raw[] }>;
export type SingleResponse = With<
  Ocsp.SingleResponse,
  { certStatus: Raw; thisUpdate: Raw; nextUpdate?: Raw; singleExtensions?: Raw }
>;
type ResponseData = With<
  Ocsp.ResponseData,
  { responderID: Raw; producedAt: Raw; responses: SingleResponse[]; responseExtensions?: Raw }
>;

interface OcspSchemas {
  readonly BasicResponse: Schema<BasicResponse>;
  readonly ResponseData: Schema<ResponseData>;
}

let schemas: OcspSchemas | undefined;

/** Returns the schemas. The first call imports the packages. */
export function ocspSchemas(): OcspSchemas {
  return (schemas ??= defineSchemas());
}

function defineSchemas(): OcspSchemas {
  const ocsp = asn1Ocsp();
  const raw = { type: asn1Schema().AsnPropTypes.Any };
  // Parse nothing that the status does not depend on. A response that fails to parse is skipped for the next responder
  // or the CRL, so an oddly encoded date or name could otherwise hide a revocation.
  const SingleResponse = override<SingleResponse>(ocsp.SingleResponse, {
    certStatus: raw,
    thisUpdate: raw,
    nextUpdate: { ...raw, context: 0, optional: true },
    singleExtensions: { ...raw, context: 1, optional: true },
  });
  return {
    // Signatures cover `tbsResponseData` and the contents of `certs`, so keep their bytes: re-encoding could alter
    // them.
    BasicResponse: override<BasicResponse>(ocsp.BasicOCSPResponse, {
      tbsResponseData: raw,
      certs: { ...raw, repeated: 'sequence', context: 0, optional: true },
    }),
    ResponseData: override<ResponseData>(ocsp.ResponseData, {
      responderID: raw,
      producedAt: raw,
      responses: { type: SingleResponse, repeated: 'sequence' },
      responseExtensions: { ...raw, context: 1, optional: true },
    }),
  };
}
