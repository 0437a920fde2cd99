import { LRUCache } from 'lru-cache';
import { parseImage, type Reference } from '../image/reference.ts';
import type { BoundPolicy } from '../policy/policy-set.ts';
import type { Policy, Scope } from '../policy/policy.ts';
import { findScope } from '../policy/scopes.ts';
import type { ImageVerdict } from './image-verdict.ts';
import { outrightVerdict } from './outright.ts';
import type { Requested } from './requirements/reference-rules.ts';

/** One reading of an image under one policy, with all that follows from those two alone. */
export interface Reading extends Requested {
  readonly scope: Scope;
  readonly outright: ImageVerdict | undefined;
  /** The cache keys that it last had. Building and hashing them anew would be much of a warm review. */
  keys: CacheKeys | undefined;
}

export interface CacheKeys {
  readonly keychainId: string;
  readonly tag: string;
  verdict?: { readonly digest: string; readonly rootId: string; readonly key: string };
}

/** `repo:tag@digest` has both. */
export type Readings =
  | { readonly byTag: Reading; readonly byDigest?: undefined }
  | { readonly byTag?: Reading | undefined; readonly byDigest: Reading; readonly digest: string };

/** Remembers how recent images read, which saves parsing them and finding their scopes. */
export class ReadingCache {
  readonly #recent = new LRUCache<string, Readings>({
    maxSize: 4 * 2 ** 20,
    sizeCalculation: (_, key) => 1000 + 6 * key.length,
  });

  /** Throws for an invalid reference. `runningDigest` takes the place of a digest that the image names. */
  read(image: string, { id, policy }: BoundPolicy, runningDigest: string | undefined): Readings {
    if (runningDigest !== undefined) return toReadings(image, policy, runningDigest);
    const key = id + image;
    let readings = this.#recent.get(key);
    if (!readings) this.#recent.set(key, (readings = toReadings(image, policy)));
    return readings;
  }
}

function toReadings(image: string, policy: Policy, runningDigest?: string): Readings {
  const written = parseImage(image);
  const read = (reference: Reference): Reading => {
    const requested = { reference, writtenWithDigest: written.digest !== undefined };
    const scope = findScope(policy.scopes, reference);
    return { ...requested, scope, outright: outrightVerdict(policy, scope, requested), keys: undefined };
  };
  if (written.digest === undefined) return { byTag: read(written) };
  const digest = runningDigest ?? written.digest;
  const byTag = written.tag === undefined ? undefined : read({ ...written, digest: undefined });
  return { byTag, byDigest: read({ ...written, tag: undefined, digest }), digest };
}
