import { X509Certificate } from 'node:crypto';
import * as z from 'zod';
import { parseSubject, type Subject } from '../../signature/notation/subject.ts';
import type { NotationTrust } from '../../signature/notation/verify.ts';
import { at, InputError } from '../../support/errors.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { dataField, pathField } from '../schema/key-fields.ts';
import { fields, nonEmptyList, oneOf, text } from '../schema/validate.ts';
import {
  compileSignatureRepository,
  type SignatureRepository,
  signatureRepositoryField,
} from './signature-repository.ts';

export interface NotationSigned {
  readonly type: 'notationSigned';
  readonly trust: NotationTrust;
  /** The trusted X.509 subjects. With neither this nor `awsProfiles`, any certificate under the roots is trusted. */
  readonly subjects?: readonly Subject[] | undefined;
  readonly awsProfiles?: readonly string[] | undefined;
  readonly checksRevocation: boolean;
  readonly annotations: Readonly<Record<string, string>>;
  readonly signatureRepository?: SignatureRepository | undefined;
}

const AWS_PROFILE = /^arn:aws[a-z-]*:signer:[a-z0-9-]+:\d{12}:\/signing-profiles\/\w+(?:\/\w+)?$/i;

const schema = fields({
  type: z.literal('notationSigned'),
  caRootsPath: pathField.optional(),
  caRootsData: dataField.optional(),
  signingAuthorityRootsPath: pathField.optional(),
  signingAuthorityRootsData: dataField.optional(),
  subjects: nonEmptyList(text).optional().describe('X.509 subjects such as "C=US, ST=WA, O=Example"'),
  anySubject: z.literal(true).optional().describe('Trust every certificate under the roots'),
  awsSigningProfiles: nonEmptyList(
    text.regex(AWS_PROFILE, 'expected arn:aws:signer:REGION:ACCOUNT:/signing-profiles/NAME'),
  ).optional(),
  timestampRootsPath: pathField.optional(),
  timestampRootsData: dataField.optional(),
  verifyTimestamp: z
    .enum(['always', 'afterCertExpiry'])
    .optional()
    .describe('When a timestamp is required; always by default'),
  revocation: z.enum(['enforce', 'skip']).optional().describe('Whether to ask about revocation; enforce by default'),
  annotations: z.record(z.string(), z.string()).optional(),
  signatureRepository: signatureRepositoryField,
})
  .check(oneOf(['caRootsPath', 'caRootsData', 'signingAuthorityRootsPath', 'signingAuthorityRootsData']))
  .check(oneOf(['subjects', 'anySubject', 'awsSigningProfiles']))
  .check(oneOf(['timestampRootsPath', 'timestampRootsData'], { optional: true }));

export const notationSigned = { schema, compile };

function compile(written: z.infer<typeof schema>, loader: TrustLoader): NotationSigned {
  const { type, awsSigningProfiles: awsProfiles, verifyTimestamp = 'always', annotations = {} } = written;
  const kind = (written.caRootsPath ?? written.caRootsData) === undefined ? 'signingAuthority' : 'ca';
  const roots = loader.certificates(written, `${kind}Roots`);
  const timestampRoots = loader.certificates(written, 'timestampRoots');
  if (awsProfiles && kind === 'ca')
    throw new InputError('awsSigningProfiles needs signingAuthorityRootsPath, in place of caRootsPath');
  if (timestampRoots.length > 0 && kind !== 'ca')
    throw new InputError('a signing authority vouches for the time itself, so it takes no timestampRootsPath');
  if (written.verifyTimestamp && timestampRoots.length === 0)
    throw new InputError('verifyTimestamp needs timestampRootsPath');
  for (const root of roots.map((der) => new X509Certificate(der))) {
    if (!root.ca && !root.verify(root.publicKey)) throw new InputError('each root must be a CA, or else self-signed');
  }
  return {
    type,
    trust: { kind, roots, timestampRoots, verifyTimestamp },
    subjects: written.subjects?.map((subject, index) => at(`subjects[${index}]`, () => parseSubject(subject))),
    awsProfiles,
    checksRevocation: written.revocation !== 'skip',
    annotations,
    signatureRepository: compileSignatureRepository(written.signatureRepository),
  };
}
