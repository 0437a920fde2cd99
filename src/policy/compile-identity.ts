import { formatReference, isBare, isHost, isPath, parseReference } from '../image/reference.ts';
import { at, InputError } from '../support/errors.ts';
import type { IdentityRule } from './requirement.ts';
import type { WrittenIdentity } from './schema/policy.ts';
import { foldScope, hostOfScope } from './scopes.ts';

export function compileIdentity(written: WrittenIdentity = { type: 'matchRepoDigestOrExact' }): IdentityRule {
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
  const host = hostOfScope(prefix);
  if (isHost(host) && (prefix === host || isPath(prefix.slice(host.length + 1)))) return prefix;
  throw new InputError('expected a host, optionally with a path, and with no tag, digest or wildcard');
}
