import { z } from 'zod';
import { FULCIO_EXTENSIONS } from '../../signature/sigstore/fulcio-extensions.ts';
import { fields, nonEmptyList, oneOf, text } from './validate.ts';

const path = text.describe('A file of the policy, found by its base name; for a directory policy, also a path on disk');
const data = z.string().describe('The content of a file, in base64 or as pasted armored text');

const identity = z.discriminatedUnion('type', [
  fields({ type: z.literal('matchExact') }),
  fields({ type: z.literal('matchRepoDigestOrExact') }),
  fields({ type: z.literal('matchRepository') }),
  fields({ type: z.literal('exactReference'), dockerReference: text }),
  fields({ type: z.literal('exactRepository'), dockerRepository: text }),
  fields({ type: z.literal('remapIdentity'), prefix: text, signedPrefix: text }),
]);
const signedIdentity = identity.optional().describe('Which signed name counts; matchRepoDigestOrExact by default');

const publicKeys = {
  keyPath: path.optional(),
  keyPaths: nonEmptyList(path).optional(),
  keyData: data.optional(),
  keyDatas: nonEmptyList(data).optional(),
};

const signedBy = fields({
  type: z.literal('signedBy'),
  keyType: z.enum(['GPGKeys', 'signedByGPGKeys', 'X509Certificates', 'signedByX509CAs']),
  keyPath: path.optional(),
  keyPaths: z.array(path).optional(),
  keyData: data.optional(),
  fingerprints: nonEmptyList(text).optional().describe('A primary key covers its subkeys; a subkey covers only itself'),
  signedIdentity,
}).check(oneOf(['keyPath', 'keyPaths', 'keyData']));

const rekorKeys = {
  rekorPublicKeyPath: path.optional(),
  rekorPublicKeyPaths: nonEmptyList(path).optional(),
  rekorPublicKeyData: data.optional(),
  rekorPublicKeyDatas: nonEmptyList(data).optional(),
};

const sigstoreSigned = fields({
  type: z.literal('sigstoreSigned'),
  ...publicKeys,
  fulcio: fields({ caPath: path.optional(), caData: data.optional(), oidcIssuer: text, subjectEmail: text })
    .check(oneOf(['caPath', 'caData']))
    .optional(),
  pki: fields({
    caRootsPath: path.optional(),
    caRootsData: data.optional(),
    caIntermediatesPath: path.optional(),
    caIntermediatesData: data.optional(),
    subjectEmail: text.optional(),
    subjectHostname: text.optional(),
  })
    .check(oneOf(['caRootsPath', 'caRootsData']))
    .check(oneOf(['caIntermediatesPath', 'caIntermediatesData'], { optional: true }))
    .refine((pki) => pki.subjectEmail ?? pki.subjectHostname, 'set subjectEmail, subjectHostname or both')
    .optional(),
  ...rekorKeys,
  signedIdentity,
})
  .check(oneOf([...Object.keys(publicKeys), 'fulcio', 'pki']))
  .check(oneOf(Object.keys(rekorKeys), { optional: true }))
  .refine((each) => !each.fulcio || hasRekorKey(each), 'fulcio needs a Rekor key, such as rekorPublicKeyPath')
  .refine((each) => !each.pki || !hasRekorKey(each), 'pki cannot be combined with a Rekor key');

function hasRekorKey(requirement: object): boolean {
  return Object.keys(rekorKeys).some((name) => name in requirement);
}

const cosignSigner = {
  ...publicKeys,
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
  trustedRootPath: path.optional(),
  requireTlog: z.boolean().optional().describe('True by default for keyless, false for keys'),
  annotations: z.record(z.string(), z.string()).optional(),
  signatureRepository: text.optional().describe("Where signatures are stored, like cosign's COSIGN_REPOSITORY"),
};
const oneSigner = oneOf([...Object.keys(publicKeys), 'keyless']);

const cosignSigned = fields({ type: z.literal('cosignSigned'), ...cosignSigner }).check(oneSigner);

const attested = fields({
  type: z.literal('attested'),
  ...cosignSigner,
  predicateType: text.describe("A URI, or one of cosign's short names"),
  conditions: z.array(fields({ expression: text.describe('CEL'), message: text.optional() })).optional(),
  maxAge: text.optional().describe('A duration such as 168h, counted from the verified time'),
}).check(oneSigner);

const plainRequirements = [
  fields({ type: z.literal('insecureAcceptAnything') }),
  fields({ type: z.literal('reject') }),
  fields({ type: z.literal('signedBaseLayer'), baseLayerIdentity: identity }),
  fields({ type: z.literal('pinnedByDigest') }),
  fields({ type: z.literal('tagNotIn'), tags: nonEmptyList(text.regex(/^\w[\w.-]{0,127}$/, 'this is not a tag')) }),
  fields({ type: z.literal('nonRootUser') }),
  signedBy,
  sigstoreSigned,
  cosignSigned,
  attested,
] as const;

export type WrittenIdentity = z.infer<typeof identity>;
export type WrittenRequirement =
  z.infer<(typeof plainRequirements)[number]> | { type: 'atLeast'; count: number; of: WrittenRequirement[] };
export type Written<Type extends WrittenRequirement['type']> = Extract<WrittenRequirement, { type: Type }>;

const requirements: z.ZodType<WrittenRequirement[]> = nonEmptyList(
  z.discriminatedUnion('type', [
    ...plainRequirements,
    fields({ type: z.literal('atLeast'), count: z.int().min(1), of: z.lazy(() => requirements) }),
  ]),
).meta({ id: 'requirements', description: 'All of these must hold' });

export const policySchema = fields({
  default: requirements,
  transports: z.record(z.string(), z.record(z.string(), requirements)).optional(),
}).meta({ title: 'Countersign policy' });

export type WrittenPolicy = z.infer<typeof policySchema>;
