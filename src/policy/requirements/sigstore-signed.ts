import * as z from 'zod';
import type { PodmanTrust } from '../../signature/sigstore/podman.ts';
import { InputError } from '../../support/errors.ts';
import type { CertificateRule } from '../keys/certificate-rule.ts';
import { compilePki, pkiField } from '../keys/own-ca.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { dataField, pathField, publicKeyFields } from '../schema/key-fields.ts';
import { fields, nonEmptyList, oneOf, text } from '../schema/validate.ts';
import { compileIdentity, type IdentityRule, signedIdentity } from './signed-identity.ts';

export interface SigstoreSigned {
  readonly type: 'sigstoreSigned';
  readonly trust: PodmanTrust;
  readonly certificate?: CertificateRule | undefined;
  readonly identity: IdentityRule;
}

const rekorKeys = {
  rekorPublicKeyPath: pathField.optional(),
  rekorPublicKeyPaths: nonEmptyList(pathField).optional(),
  rekorPublicKeyData: dataField.optional(),
  rekorPublicKeyDatas: nonEmptyList(dataField).optional(),
};

const schema = fields({
  type: z.literal('sigstoreSigned'),
  ...publicKeyFields,
  fulcio: fields({ caPath: pathField.optional(), caData: dataField.optional(), oidcIssuer: text, subjectEmail: text })
    .check(oneOf(['caPath', 'caData']))
    .optional(),
  pki: pkiField.optional(),
  ...rekorKeys,
  signedIdentity,
})
  .check(oneOf([...Object.keys(publicKeyFields), 'fulcio', 'pki']))
  .check(oneOf(Object.keys(rekorKeys), { optional: true }))
  .refine((each) => !each.fulcio || hasRekorKey(each), 'fulcio needs a Rekor key, such as rekorPublicKeyPath')
  .refine((each) => !each.pki || !hasRekorKey(each), 'pki cannot be combined with a Rekor key');

export const sigstoreSigned = { schema, compile };

function hasRekorKey(requirement: object): boolean {
  return Object.keys(rekorKeys).some((name) => name in requirement);
}

function compile(written: z.infer<typeof schema>, loader: TrustLoader): SigstoreSigned {
  const { type, fulcio, pki } = written;
  const identity = compileIdentity(written.signedIdentity);
  const rekorKeys = loader.publicKeys(written, 'rekorPublicKey');
  if (rekorKeys.some((key) => key.type !== 'ec')) throw new InputError('a Rekor key must be ECDSA');
  if (fulcio) {
    const trust: PodmanTrust = {
      kind: 'fulcio',
      anchors: loader.certificates(fulcio, 'ca'),
      intermediates: [],
      rekorKeys,
    };
    return { type, identity, trust, certificate: { issuer: fulcio.oidcIssuer, email: fulcio.subjectEmail } };
  }
  if (pki) {
    const { ca, certificate } = compilePki(pki, loader);
    return { type, identity, trust: { kind: 'pki', ...ca, rekorKeys }, certificate };
  }
  return { type, identity, trust: { kind: 'keys', keys: loader.publicKeys(written, 'key'), rekorKeys } };
}
