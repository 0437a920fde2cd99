// Finds the exceptions that cover an image without reading them all. A policy may have tens of thousands, and a pod 256
// images.
import type { Reference } from '../image/reference.ts';
import { getOrCreate } from '../support/maps.ts';
import type { ImageSelection } from './policy.ts';
import { scopeCandidates, starrableText } from './scope-names.ts';

type Selection = ImageSelection & { readonly until?: number };

/** The positions, in the policy's list, of the first match that is in force and of the one that lapsed last. */
export interface Matches {
  readonly inForce: number | undefined;
  readonly lapsed: number | undefined;
}

/** The selections that share one scope or prefix. */
interface Bucket {
  readonly positions: number[];
  /** A bucket can be long too, and each image of a pod asks it the same question. */
  lastAnswer?: Matches & { readonly namespace: string; readonly from: number; readonly until: number };
}

const indexes = new WeakMap<readonly Selection[], SelectionIndex>();

/** Returns the index of a policy's `exceptions` or `pinExceptions`. It is built on first use. */
export function indexOfSelections(selections: readonly Selection[]): SelectionIndex {
  return getOrCreate(indexes, selections, () => new SelectionIndex(selections));
}

class SelectionIndex {
  readonly #selections: readonly Selection[];
  readonly #byScope = new Map<string, Bucket>();
  readonly #byPrefix = new Map<string, Bucket>();
  readonly #byRepositoryOfDigest = new Map<string, Bucket>();
  readonly #prefixLengths: readonly number[];

  constructor(selections: readonly Selection[]) {
    this.#selections = selections;
    for (const [position, { scopes, prefixes }] of selections.entries()) {
      for (const prefix of prefixes) add(this.#byPrefix, prefix, position);
      for (const scope of scopes) {
        add(this.#byScope, scope, position);
        if (scope.includes('@')) add(this.#byRepositoryOfDigest, scope.slice(0, scope.indexOf('@')), position);
      }
    }
    this.#prefixLengths = [...new Set(this.#byPrefix.keys().map(({ length }) => length))].sort((a, b) => a - b);
  }

  /** Finds the selections that cover any of `references`, which must each have a tag or a digest, and not both. */
  covering(references: readonly Reference[], namespace = ''): Matches {
    const buckets = this.#selections.length === 0 ? [] : references.flatMap((each) => this.#bucketsOf(each));
    return this.#matchesIn(buckets, namespace);
  }

  /** Finds the selections that name exactly `repository@digest` or, with no `digest`, any digest of the repository. */
  naming(repository: string, digest: string | undefined, namespace = ''): Matches {
    const bucket =
      digest === undefined ? this.#byRepositoryOfDigest.get(repository) : this.#byScope.get(`${repository}@${digest}`);
    return this.#matchesIn(bucket ? [bucket] : [], namespace);
  }

  #bucketsOf(reference: Reference): Bucket[] {
    const buckets = ['', ...scopeCandidates(reference)].flatMap((scope) => this.#byScope.get(scope) ?? []);
    const text = starrableText(reference);
    for (const length of this.#prefixLengths) {
      if (length > text.length) break;
      const bucket = this.#byPrefix.get(text.slice(0, length));
      if (bucket) buckets.push(bucket);
    }
    return buckets;
  }

  #matchesIn(buckets: readonly Bucket[], namespace: string): Matches {
    const now = Date.now();
    const positions = buckets.flatMap((bucket) => {
      const { inForce, lapsed } = this.#answerOf(bucket, namespace, now);
      return [inForce, lapsed].filter((position) => position !== undefined);
    });
    return this.#choose(
      positions.sort((a, b) => a - b),
      now,
    );
  }

  #answerOf(bucket: Bucket, namespace: string, now: number): Matches {
    const last = bucket.lastAnswer;
    if (last?.namespace === namespace && last.from <= now && now < last.until) return last;
    const own = bucket.positions.filter((position) => this.#selections[position]?.namespaces?.has(namespace) ?? true);
    // The answer holds until the next of them lapses.
    const until = own.map((each) => this.#untilOf(each)).reduce((a, b) => (b > now && b < a ? b : a), Infinity);
    bucket.lastAnswer = { ...this.#choose(own, now), namespace, from: now, until };
    return bucket.lastAnswer;
  }

  /** `positions` must be in ascending order. */
  #choose(positions: readonly number[], now: number): Matches {
    let inForce: number | undefined;
    let lapsed: number | undefined;
    for (const position of positions) {
      const until = this.#untilOf(position);
      if (now < until) inForce ??= position;
      else if (lapsed === undefined || until > this.#untilOf(lapsed)) lapsed = position;
    }
    return { inForce, lapsed };
  }

  #untilOf(position: number): number {
    return this.#selections[position]?.until ?? Infinity;
  }
}

function add(buckets: Map<string, Bucket>, key: string, position: number): void {
  const bucket = buckets.get(key);
  if (bucket) bucket.positions.push(position);
  else buckets.set(key, { positions: [position] });
}
