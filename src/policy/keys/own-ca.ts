import * as z from 'zod';
import type { ChainTrust } from '../../signature/x509/chain.ts';
import { dataField, pathField } from '../schema/key-fields.ts';
import { fields, oneOf, text } from '../schema/validate.ts';
import type { CertificateRule } from './certificate-rule.ts';
import type { TrustLoader } from './trust-loader.ts';

/** The `pki` field of podman's `sigstoreSigned`, which `cosignSigned` and `attested` also accept. */
export const pkiField = fields({
  caRootsPath: pathField.optional(),
  caRootsData: dataField.optional(),
  caIntermediatesPath: pathField.optional(),
  caIntermediatesData: dataField.optional(),
  subjectEmail: text.optional(),
  subjectHostname: text.optional(),
  subjectURI: text.optional().describe('A URI among the alternative names, such as a SPIFFE ID. Unknown to podman'),
  anySubject: z.literal(true).optional().describe('Trust every certificate under the roots. Unknown to podman'),
})
  .check(oneOf(['caRootsPath', 'caRootsData']))
  .check(oneOf(['caIntermediatesPath', 'caIntermediatesData'], { optional: true }))
  .refine(
    (pki) => ((pki.subjectEmail ?? pki.subjectHostname ?? pki.subjectURI) === undefined) === (pki.anySubject === true),
    'set subjectEmail, subjectHostname or subjectURI, or else anySubject',
  );

export function compilePki(
  pki: z.infer<typeof pkiField>,
  trust: TrustLoader,
): { ca: ChainTrust; certificate: CertificateRule } {
  return {
    ca: { anchors: trust.certificates(pki, 'caRoots'), intermediates: trust.certificates(pki, 'caIntermediates') },
    certificate: { email: pki.subjectEmail, hostname: pki.subjectHostname, uri: pki.subjectURI },
  };
}
