import * as z from 'zod';
import { fields, moment, nonEmptyList, oneOf, text } from './validate.ts';

const NAMESPACE_NAME = /^[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?$/;
export const namespaceField = text.regex(NAMESPACE_NAME, 'this is not a namespace name');
const namespaces = nonEmptyList(namespaceField);

export function isNamespaceName(name: string): boolean {
  return NAMESPACE_NAME.test(name);
}

const labelRule = fields({
  key: text,
  operator: z.enum(['In', 'NotIn', 'Exists', 'DoesNotExist']),
  values: z.array(z.string()).optional(),
}).refine(
  ({ operator, values = [] }) => operator.endsWith('In') === values.length > 0,
  'In and NotIn need values; Exists and DoesNotExist take none',
);

export const digestField = z
  .string()
  .regex(/^sha256:[0-9a-f]{64}$/, 'write the digest alone, as sha256: and 64 hex digits in lower case');

const imageSelection = {
  images: nonEmptyList(z.string()).describe('Scopes, as in the policy'),
  namespaces: namespaces.optional(),
};

export const settingsSchema = fields({
  mode: z.enum(['enforce', 'warn', 'audit']).optional().describe('What a refusal does; enforce by default'),
  namespaces: namespaces.optional().describe('A cluster policy applies only to these'),
  namespaceSelector: fields({
    matchLabels: z.record(text, z.string()).optional(),
    matchExpressions: z.array(labelRule).optional(),
  })
    .optional()
    .describe('A cluster policy applies only to namespaces with these labels'),
  bans: z
    .array(
      fields({
        digest: digestField,
        reason: text.optional().describe('Shown in each refusal'),
      }),
    )
    .optional()
    .describe('Builds that may not run under any name, whatever else allows them'),
  exceptions: z
    .array(
      fields({
        ...imageSelection,
        until: moment.optional().describe('When it lapses, such as 2030-01-31 or 2030-01-31T18:00:00Z'),
        reason: text.optional(),
      }),
    )
    .optional(),
  pinExceptions: z
    .array(fields(imageSelection))
    .optional()
    .describe('Images that are verified as usual, but for which this policy asks no pin'),
  onError: z.enum(['deny', 'allow']).optional().describe('allow admits, with a warning, while a registry is down'),
  platforms: nonEmptyList(
    text.regex(/^[\w.-]+\/[\w.-]+(?:\/[\w.-]+)?$/, 'write a platform as linux/amd64 or linux/arm/v7'),
  )
    .optional()
    .describe('The platforms of a multi-arch image that must be signed; all by default'),
  registryCAs: z
    .array(
      fields({ host: text.optional(), caPath: text.optional(), caData: text.optional() }).check(
        oneOf(['caPath', 'caData']),
      ),
    )
    .optional()
    .describe('More certificate authorities for registries and lookaside servers'),
}).meta({ title: 'Countersign settings' });

export type WrittenSettings = z.infer<typeof settingsSchema>;
