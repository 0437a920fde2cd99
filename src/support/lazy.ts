import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

/** Loads a library when synchronous code first needs it, so that a replica whose policy has no use for it stays small. */
// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- only the caller can name the library's type
export function lazily<Library>(name: string): () => Library {
  let library: Library | undefined;
  return () => (library ??= require(name) as Library);
}
