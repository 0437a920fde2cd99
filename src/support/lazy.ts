import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

/** Returns a synchronous lazy import of a library, so that a replica whose policies never use it saves the memory. */
// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- only the caller can name the library's type
export function lazily<Library>(name: string): () => Library {
  let library: Library | undefined;
  return () => (library ??= require(name) as Library);
}
