// The `signatureRepository` field, which says where signatures are kept if that is not beside the image. A `*` in it
// stands for the image's path below its scope, so that one scope can serve a whole pull-through cache.
import {
  looksLikeHost,
  parseBareRepository,
  type Reference,
  type Repository,
  tryParseReference,
} from '../../image/reference.ts';
import { at, InputError } from '../../support/errors.ts';
import { hostOfScope } from '../scope-names.ts';
import { text } from '../schema/validate.ts';

export interface SignatureRepository extends Repository {
  /** Set if `path` and `name` have a `*`: the scope that the requirement stands under. */
  readonly scope?: string | undefined;
}

export const signatureRepositoryField = text
  .optional()
  .describe("Where signatures are stored, like cosign's COSIGN_REPOSITORY. A * is the image's path below its scope");

export function compileSignatureRepository(written: string | undefined): SignatureRepository | undefined {
  if (written === undefined) return undefined;
  return at('signatureRepository', () =>
    written.includes('*') ? parseStarred(written) : parseBareRepository(written),
  );
}

function parseStarred(written: string): SignatureRepository {
  const writtenHost = hostOfScope(written);
  // The pod's author chooses what replaces the `*`, and must not be able to choose the host with it.
  if (!looksLikeHost(writtenHost) || writtenHost.includes('*') || written.split('*').length > 2)
    throw new InputError('write a host, and then a path with one "*", as in docker.io/*');
  const { host } = parseBareRepository(written.replace('*', 'x'));
  const path = written.slice(writtenHost.length + 1);
  return { host, path, name: `${host}/${path}` };
}

export function hasStar(repository: SignatureRepository | undefined): repository is SignatureRepository {
  return repository?.path.includes('*') ?? false;
}

/**
 * Returns the repository that holds the signatures of `image`. If the image is the scope itself, a `*` that is a whole
 * part of the path is dropped. Returns undefined if the result is not a valid name, as when only the host is left.
 */
export function signatureRepositoryFor(
  repository: SignatureRepository,
  image: Pick<Reference, 'name'>,
): Repository | undefined {
  const { scope } = repository;
  if (scope === undefined) return repository;
  const below = image.name.slice(scope.length + 1);
  const parts = repository.path.replace('*', below).split('/').filter(Boolean);
  const filled = parts.length === 0 ? undefined : tryParseReference([repository.host, ...parts].join('/'));
  return filled && { host: filled.host, path: filled.path, name: filled.name };
}
