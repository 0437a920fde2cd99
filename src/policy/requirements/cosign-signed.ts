import * as z from 'zod';
import type { PublicKey } from '../../signature/sigstore/public-key.ts';
import type { TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import type { ChainTrust } from '../../signature/x509/chain.ts';
import { FULCIO_EXTENSIONS } from '../../signature/x509/fulcio-extensions.ts';
import { at } from '../../support/errors.ts';
import { compilePattern } from '../expressions/pattern.ts';
import type { CertificateRule } from '../keys/certificate-rule.ts';
import { type KeyRef, parseKeyRef } from '../keys/key-ref.ts';
import { compilePki, pkiField } from '../keys/own-ca.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { pathField, publicKeyFields } from '../schema/key-fields.ts';
import { fields, nonEmptyList, oneOf, text } from '../schema/validate.ts';
import {
  compileSignatureRepository,
  type SignatureRepository,
  signatureRepositoryField,
} from './signature-repository.ts';
import { compileSigningTime, signingTimeFields, type SigningTimeLimits, timeLimitsOf } from './signing-time.ts';

/** What `cosignSigned` and `attested` share. */
export interface CosignSigner extends SigningTimeLimits {
  /** The trusted public keys. Empty if the signer is identified by a certificate. */
  readonly keys: readonly PublicKey[];
  /** References to keys in a KMS or a Secret. At each signature check, the keys fetched from there replace `keys`. */
  readonly keyRefs: readonly KeyRef[];
  readonly certificate?: CertificateRule | undefined;
  /** The user's own CA. Without it, a certificate must come from the trusted root. */
  readonly ca?: ChainTrust | undefined;
  /** The Sigstore trusted root. Unset if no log entry, timestamp or Fulcio certificate needs checking. */
  readonly trustedRoot?: TrustedRoot | 'public' | undefined;
  readonly requireTlog: boolean;
  readonly requireTimestamp: boolean;
  readonly annotations: Readonly<Record<string, string>>;
  readonly signatureRepository?: SignatureRepository | undefined;
}

export interface CosignSigned extends CosignSigner {
  readonly type: 'cosignSigned';
}

const byExtension = fields(Object.fromEntries(Object.keys(FULCIO_EXTENSIONS).map((name) => [name, text.optional()])));

export const cosignSignerFields = {
  ...publicKeyFields,
  keyRef: text.optional().describe("One of cosign's KMS URIs, or k8s://NAMESPACE/NAME. Not in a namespace policy"),
  keyRefs: nonEmptyList(text).optional(),
  keyless: fields({
    issuer: text.optional().describe('The OIDC issuer, exactly'),
    issuerRegExp: text.optional().describe('An RE2 pattern that must match the whole issuer'),
    subject: text.optional().describe("The certificate's email or URI, exactly"),
    subjectRegExp: text.optional().describe('An RE2 pattern that must match the whole subject'),
    extensions: byExtension.optional().describe("Fulcio's extensions, exactly"),
    extensionRegExps: byExtension.optional().describe('RE2 patterns that must each match the whole extension'),
  })
    .check(oneOf(['issuer', 'issuerRegExp']))
    .check(oneOf(['subject', 'subjectRegExp']))
    .optional(),
  pki: pkiField.optional().describe('A certificate from your own CA'),
  trustedRootPath: pathField.optional(),
  requireTlog: z.boolean().optional().describe('True by default for keyless, false otherwise'),
  requireTimestamp: z.boolean().optional().describe('Require a verified RFC 3161 timestamp'),
  annotations: z.record(z.string(), z.string()).optional(),
  signatureRepository: signatureRepositoryField,
  ...signingTimeFields,
};
export const oneSigner = oneOf([...Object.keys(publicKeyFields), 'keyRef', 'keyRefs', 'keyless', 'pki']);

const schema = fields({ type: z.literal('cosignSigned'), ...cosignSignerFields }).check(oneSigner);

export const cosignSigned = {
  schema,
  compile: (written: z.infer<typeof schema>, trust: TrustLoader): CosignSigned => ({
    type: written.type,
    ...compileSigner(written, trust, false),
  }),
};

export function compileSigner(
  written: Omit<z.infer<typeof schema>, 'type'>,
  trust: TrustLoader,
  needsTime: boolean,
): CosignSigner {
  const { keyless, pki, requireTlog = keyless !== undefined, requireTimestamp = false } = written;
  const { annotations = {} } = written;
  if (keyless) checkPatterns(keyless);
  const ownRoot = trust.trustedRoot(written);
  const timeLimits = compileSigningTime(written);
  const needsWitness = [requireTlog, requireTimestamp, needsTime, timeLimitsOf(timeLimits).length > 0].includes(true);
  // With `pki` (the user's own CA), a Sigstore trusted root is optional. If one is given, its logs and timestamp
  // authorities can prove that a certificate which has since expired was valid at signing.
  const needsRoot = keyless !== undefined || needsWitness || (pki && ownRoot);
  return {
    keys: trust.publicKeys(written, 'key'),
    keyRefs: [written.keyRef ?? written.keyRefs ?? []].flat().map((uri) => at('keyRef', () => parseKeyRef(uri))),
    ...(pki ? at('pki', () => compilePki(pki, trust)) : { certificate: keyless }),
    trustedRoot: needsRoot ? (ownRoot ?? 'public') : undefined,
    requireTlog,
    requireTimestamp,
    ...timeLimits,
    annotations,
    signatureRepository: compileSignatureRepository(written.signatureRepository),
  };
}

function checkPatterns(keyless: NonNullable<z.infer<typeof schema>['keyless']>): void {
  for (const field of ['issuerRegExp', 'subjectRegExp'] as const) {
    const pattern = keyless[field];
    if (pattern !== undefined) at(`keyless.${field}`, () => compilePattern(pattern));
  }
  for (const [name, pattern] of Object.entries(keyless.extensionRegExps ?? {})) {
    if (pattern !== undefined) at(`keyless.extensionRegExps.${name}`, () => compilePattern(pattern));
  }
}
