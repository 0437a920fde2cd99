// A *trust* is one signer that a policy could trust: a requirement as it would be written, with the files that it names.
// `policy draft`, `inspect` and the audit put it on trial first, and offer it only if an image verifies under it.
import { isObject } from '../parse/values.ts';
import { contentId } from '../support/bytes.ts';
import type { WrittenRequirement } from './schema/policy.ts';

export interface Trust {
  readonly requirement: WrittenRequirement;
  readonly files: ReadonlyMap<string, Uint8Array>;
  /** The server that holds its GPG signatures, unless the policy names one for the image. */
  readonly lookaside?: string | undefined;
}

export interface NamedFile {
  readonly name: string;
  readonly bytes: Uint8Array;
}

export function filesOf(...files: readonly (NamedFile | undefined)[]): Map<string, Uint8Array> {
  return new Map(files.flatMap((file) => (file ? [[file.name, file.bytes] as const] : [])));
}

export function idOfTrust({ requirement, files, lookaside = '' }: Trust): string {
  return contentId(JSON.stringify(requirement), lookaside, ...files.values());
}

/** Returns `trust` under a private Sigstore's root, if it is keyless and there is such a root. */
export function underRoot<T extends Trust>(trust: T, root: NamedFile | undefined): T {
  if (!root || !Object.hasOwn(trust.requirement, 'keyless')) return trust;
  const requirement = { ...trust.requirement, trustedRootPath: root.name };
  return { ...trust, requirement, files: new Map([...trust.files, [root.name, root.bytes]]) };
}

/** Returns a copy of a policy or a requirement in which `rename` has replaced the file in each `…Path` field. */
export function withPaths<T>(written: T, rename: (file: string, field: string) => string): T {
  if (Array.isArray(written)) return written.map((item: unknown) => withPaths(item, rename)) as T;
  if (!isObject(written)) return written;
  const entries = Object.entries(written).map(([field, value]) => {
    if (field === 'annotations' || value === undefined) return [field, value];
    if (typeof value === 'string' && field.endsWith('Path')) return [field, rename(value, field)];
    if (!Array.isArray(value) || !field.endsWith('Paths')) return [field, withPaths(value, rename)];
    return [field, value.map((file: string) => rename(file, field))];
  });
  return Object.fromEntries(entries) as T;
}

/** Returns requirements that any one of `alternatives` meets. */
export function anyOfThese(alternatives: readonly WrittenRequirement[]): WrittenRequirement[] {
  return alternatives.length === 1 ? [...alternatives] : [{ type: 'anyOf', of: [...alternatives] }];
}
