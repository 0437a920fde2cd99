import * as z from 'zod';
import { fields, nonEmptyList, text } from '../schema/validate.ts';
import { compileIdentity, identitySchema } from './signed-identity.ts';

export interface Reject {
  readonly type: 'reject';
  readonly reason?: string;
}

/** Defines a kind of requirement whose compiled form is the same as its written form. */
function asWritten<Schema extends z.ZodObject>(
  schema: Schema,
): { schema: Schema; compile: (written: z.infer<Schema>) => z.infer<Schema> } {
  return { schema, compile: (written) => written };
}

export const insecureAcceptAnything = asWritten(fields({ type: z.literal('insecureAcceptAnything') }));
export const reject = { schema: fields({ type: z.literal('reject') }), compile: (): Reject => ({ type: 'reject' }) };
export const pinnedByDigest = asWritten(fields({ type: z.literal('pinnedByDigest') }));
export const nonRootUser = asWritten(fields({ type: z.literal('nonRootUser') }));
export const tagNotIn = asWritten(
  fields({ type: z.literal('tagNotIn'), tags: nonEmptyList(text.regex(/^\w[\w.-]{0,127}$/, 'this is not a tag')) }),
);

export const signedBaseLayer = {
  schema: fields({ type: z.literal('signedBaseLayer'), baseLayerIdentity: identitySchema }),
  compile({ baseLayerIdentity }: { baseLayerIdentity: z.infer<typeof identitySchema> }): Reject {
    compileIdentity(baseLayerIdentity);
    return { type: 'reject', reason: 'signedBaseLayer rejects every image, as it does in podman' };
  },
};
