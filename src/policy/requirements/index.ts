import type * as z from 'zod';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { attested } from './attested.ts';
import { cosignSigned } from './cosign-signed.ts';
import { notationSigned } from './notation-signed.ts';
import { signedBy } from './signed-by.ts';
import { sigstoreSigned } from './sigstore-signed.ts';
import { insecureAcceptAnything, nonRootUser, pinnedByDigest, reject, signedBaseLayer, tagNotIn } from './simple.ts';

/** The schema and the compiler of each kind of requirement, except the groups (`atLeast`, `anyOf`, `allOf`). */
export const REQUIREMENT_KINDS = {
  insecureAcceptAnything,
  reject,
  signedBaseLayer,
  pinnedByDigest,
  tagNotIn,
  nonRootUser,
  signedBy,
  sigstoreSigned,
  cosignSigned,
  attested,
  notationSigned,
};

type Kinds = typeof REQUIREMENT_KINDS;
type Written = { [Type in keyof Kinds]: z.infer<Kinds[Type]['schema']> };

export type WrittenLeaf = Written[keyof Kinds];
/**
 * A compiled requirement that contains no other requirements. Adding a kind to `REQUIREMENT_KINDS` extends this union,
 * and the type checker then reports each switch and table that lacks the new kind.
 */
export type Leaf = Awaited<ReturnType<Kinds[keyof Kinds]['compile']>>;

export async function compileLeaf<Type extends keyof Kinds>(
  written: Written[Type] & { type: Type },
  trust: TrustLoader,
): Promise<Leaf> {
  const kinds: { [T in keyof Kinds]: { compile: (written: Written[T], trust: TrustLoader) => Leaf | Promise<Leaf> } } =
    REQUIREMENT_KINDS;
  return kinds[written.type].compile(written, trust);
}
