import * as z from 'zod';
import { formatReference, isBare, parseReference } from '../../image/reference.ts';
import { at, InputError } from '../../support/errors.ts';
import { fields, text } from '../schema/validate.ts';
import { foldScope, isPlainScope } from '../scope-names.ts';

/** podman's `signedIdentity`, with every name in its canonical spelling. */
export type IdentityRule =
  | { readonly type: 'matchExact' | 'matchRepoDigestOrExact' | 'matchRepository' }
  | { readonly type: 'exactReference'; readonly reference: string }
  | { readonly type: 'exactRepository'; readonly repository: string }
  | { readonly type: 'remapIdentity'; readonly prefix: string; readonly signedPrefix: string };

export const identitySchema = z.discriminatedUnion('type', [
  fields({ type: z.literal('matchExact') }),
  fields({ type: z.literal('matchRepoDigestOrExact') }),
  fields({ type: z.literal('matchRepository') }),
  fields({ type: z.literal('exactReference'), dockerReference: text }),
  fields({ type: z.literal('exactRepository'), dockerRepository: text }),
  fields({ type: z.literal('remapIdentity'), prefix: text, signedPrefix: text }),
]);
export const signedIdentity = identitySchema
  .optional()
  .describe('Which signed name counts; matchRepoDigestOrExact by default');

export function compileIdentity(
  written: z.infer<typeof identitySchema> = { type: 'matchRepoDigestOrExact' },
): IdentityRule {
  const { type } = written;
  switch (type) {
    case 'exactReference':
      return { type, reference: at('signedIdentity.dockerReference', () => exactReference(written.dockerReference)) };
    case 'exactRepository':
      return {
        type,
        repository: at('signedIdentity.dockerRepository', () => parseReference(written.dockerRepository).name),
      };
    case 'remapIdentity':
      return {
        type,
        prefix: at('signedIdentity.prefix', () => remapPrefix(written.prefix)),
        signedPrefix: at('signedIdentity.signedPrefix', () => remapPrefix(written.signedPrefix)),
      };
    default:
      return { type };
  }
}

function exactReference(written: string): string {
  const reference = parseReference(written);
  if (isBare(reference)) throw new InputError('it needs a tag or a digest');
  return formatReference(reference);
}

function remapPrefix(written: string): string {
  const prefix = foldScope(written);
  if (isPlainScope(prefix)) return prefix;
  throw new InputError('expected a host, optionally with a path, and with no tag, digest or wildcard');
}
