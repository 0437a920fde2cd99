import { z } from 'zod';
import { isBare, parseReference, type Repository } from '../../image/reference.ts';
import { FULCIO_EXTENSIONS } from '../../signature/sigstore/fulcio-extensions.ts';
import type { PublicKey } from '../../signature/sigstore/public-key.ts';
import type { TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import { at, InputError } from '../../support/errors.ts';
import { compilePattern } from '../expressions/pattern.ts';
import type { CertificateRule } from '../keys/certificate-rule.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { pathField, publicKeyFields } from '../schema/key-fields.ts';
import { fields, oneOf, text } from '../schema/validate.ts';

/** What `cosignSigned` and `attested` share. */
export interface CosignSigner {
  /** Empty when the signer is keyless. */
  readonly keys: readonly PublicKey[];
  readonly certificate?: CertificateRule | undefined;
  /** Unset when no log, timestamp or certificate needs checking. */
  readonly trustedRoot?: TrustedRoot | 'public' | undefined;
  readonly requireTlog: boolean;
  readonly annotations: Readonly<Record<string, string>>;
  readonly signatureRepository?: Repository | undefined;
}

export interface CosignSigned extends CosignSigner {
  readonly type: 'cosignSigned';
}

export const cosignSignerFields = {
  ...publicKeyFields,
  keyless: fields({
    issuer: text.describe('The OIDC issuer, exactly'),
    subject: text.optional().describe("The certificate's email or URI, exactly"),
    subjectRegExp: text.optional().describe('An RE2 pattern that must match the whole subject'),
    extensions: fields(
      Object.fromEntries(Object.keys(FULCIO_EXTENSIONS).map((name) => [name, text.optional()])),
    ).optional(),
  })
    .check(oneOf(['subject', 'subjectRegExp']))
    .optional(),
  trustedRootPath: pathField.optional(),
  requireTlog: z.boolean().optional().describe('True by default for keyless, false for keys'),
  annotations: z.record(z.string(), z.string()).optional(),
  signatureRepository: text.optional().describe("Where signatures are stored, like cosign's COSIGN_REPOSITORY"),
};
export const oneSigner = oneOf([...Object.keys(publicKeyFields), 'keyless']);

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
  const { keyless, requireTlog = keyless !== undefined, annotations = {}, signatureRepository: repository } = written;
  const pattern = keyless?.subjectRegExp;
  if (pattern !== undefined) at('keyless.subjectRegExp', () => compilePattern(pattern));
  const root = trust.trustedRoot(written) ?? 'public';
  return {
    keys: trust.publicKeys(written, 'key'),
    certificate: keyless,
    trustedRoot: keyless !== undefined || requireTlog || needsTime ? root : undefined,
    requireTlog,
    annotations,
    signatureRepository:
      repository === undefined ? undefined : at('signatureRepository', () => bareRepository(repository)),
  };
}

function bareRepository(written: string): Repository {
  const reference = parseReference(written);
  if (!isBare(reference)) throw new InputError('name a repository, with no tag or digest');
  return reference;
}
