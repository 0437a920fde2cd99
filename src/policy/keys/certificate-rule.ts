/** The identity that a signing certificate must have. Every field that is set must match. */
export interface CertificateRule {
  readonly issuer?: string | undefined;
  readonly issuerRegExp?: string | undefined;
  readonly subject?: string | undefined;
  readonly subjectRegExp?: string | undefined;
  readonly email?: string | undefined;
  readonly hostname?: string | undefined;
  readonly uri?: string | undefined;
  readonly extensions?: Readonly<Record<string, string | undefined>> | undefined;
  readonly extensionRegExps?: Readonly<Record<string, string | undefined>> | undefined;
}
