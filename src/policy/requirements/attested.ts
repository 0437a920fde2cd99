import * as z from 'zod';
import { PREDICATE_SHORT_NAMES } from '../../signature/predicate.ts';
import { at, InputError } from '../../support/errors.ts';
import { didYouMean } from '../../support/suggest.ts';
import { quote } from '../../support/text.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { fields, text } from '../schema/validate.ts';
import { compileSigner, type CosignSigner, cosignSignerFields, oneSigner } from './cosign-signed.ts';

export interface Condition {
  readonly expression: string;
  readonly message?: string | undefined;
}

export interface Attested extends CosignSigner {
  readonly type: 'attested';
  readonly predicateType: string;
  readonly conditions: readonly Condition[];
  readonly readsClock: boolean;
  readonly select: 'any' | 'newest' | 'all';
  readonly signedManifests?: boolean | undefined;
}

const schema = fields({
  type: z.literal('attested'),
  ...cosignSignerFields,
  predicateType: text.describe("A URI, or one of cosign's short names"),
  conditions: z
    .array(
      fields({
        expression: text.describe('CEL over predicate, statement, findings, image and now'),
        message: text.optional(),
      }),
    )
    .optional(),
  select: z
    .enum(['any', 'newest', 'all'])
    .optional()
    .describe("Which of the signer's attestations must pass; any by default"),
  signedManifests: z
    .boolean()
    .optional()
    .describe('Also read statements in attached manifests that the signer signed as if they were images'),
}).check(oneSigner);

export const attested = { schema, compile };

async function compile(written: z.infer<typeof schema>, trust: TrustLoader): Promise<Attested> {
  const { compileExpression } = await import('../expressions/cel.ts');
  const { type, conditions = [], select = 'any' } = written;
  const programs = conditions.map(({ expression }, index) =>
    at(`conditions[${index}].expression`, () => compileExpression(expression)),
  );
  return {
    type,
    ...compileSigner(written, trust, select === 'newest'),
    predicateType: at('predicateType', () => predicateUri(written.predicateType)),
    conditions,
    readsClock: programs.some(({ readsClock }) => readsClock),
    select,
    signedManifests: written.signedManifests,
  };
}

function predicateUri(written: string): string {
  const uri = PREDICATE_SHORT_NAMES.get(written) ?? written;
  if (/[:/]/.test(uri)) return uri;
  const names = [...PREDICATE_SHORT_NAMES.keys()];
  throw new InputError(
    `${quote(written)} is no URI or short name${didYouMean(written, names) || ` (${names.join(', ')})`}`,
  );
}
