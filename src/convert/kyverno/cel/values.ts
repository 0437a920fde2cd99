// What an ImageValidatingPolicy's CEL stands for, when it is evaluated with no pod at hand. The pod's images are one
// unknown image, and each question about that image is kept as a `Test`, to be turned into requirements later.
import { isDeepStrictEqual } from 'node:util';
import { InputError } from '../../../support/errors.ts';
import { celLiteral, withinLimit } from '../../cel-text.ts';

/** Something that is true or false of one image. */
export type Test =
  /** At least `count` of the attestors signed the image, or else the attestation. */
  | { readonly kind: 'verified'; readonly count: number; readonly call: Verification }
  /** A CEL expression over `statement`, which is the attestation's payload. */
  | { readonly kind: 'payload'; readonly attestation: string; readonly cel: string }
  /** The image, as the pod writes it, matches a glob. */
  | { readonly kind: 'named'; readonly glob: string }
  /** The image is in this list of the pod's, such as `initContainers`. */
  | { readonly kind: 'listed'; readonly list: string }
  /** The pod writes the image with a digest. */
  | { readonly kind: 'pinned' }
  | { readonly kind: 'not'; readonly of: Test }
  | { readonly kind: 'all' | 'any'; readonly of: readonly Test[] };

export interface Verification {
  readonly attestors: readonly string[];
  readonly attestation: string | undefined;
}

export type Value =
  | { readonly kind: 'constant'; readonly value: unknown; readonly cel: string }
  | { readonly kind: 'list'; readonly items: readonly Value[] }
  /** One of Kyverno's objects, such as `images`, `attestors` or `resource`. */
  | { readonly kind: 'builtin'; readonly name: string }
  | { readonly kind: 'attestor' | 'attestation'; readonly name: string }
  /** The unknown image, that image parsed by `image()`, and its `registry()`. */
  | { readonly kind: 'image' | 'parsed image' | 'registry' }
  /** A list that has `item` for each image that passes `filter`. */
  | { readonly kind: 'per image'; readonly filter: Test; readonly item: Value }
  /** The length of such a list. */
  | { readonly kind: 'size'; readonly filter: Test }
  /** How many of the attestors signed. */
  | { readonly kind: 'count'; readonly call: Verification }
  | { readonly kind: 'test'; readonly test: Test }
  /** True if `test` holds for every image of the pod, or for some image. */
  | { readonly kind: 'every' | 'some'; readonly test: Test }
  /** CEL that is left for the converted policy to evaluate. */
  | { readonly kind: 'cel'; readonly cel: string; readonly attestation: string | undefined };

export const TRUE: Test = { kind: 'all', of: [] };
const FALSE: Test = { kind: 'any', of: [] };

export function isFalse(test: Test): boolean {
  return test.kind === 'any' && test.of.length === 0;
}

export function constant(value: unknown): Value {
  return { kind: 'constant', value, cel: celLiteral(value) };
}

export function textOf(value: Value | undefined): string | undefined {
  return value?.kind === 'constant' && typeof value.value === 'string' ? value.value : undefined;
}

export function not(test: Test): Test {
  if (test.kind === 'not') return test.of;
  if (test.kind !== 'all' && test.kind !== 'any') return { kind: 'not', of: test };
  return { kind: test.kind === 'all' ? 'any' : 'all', of: test.of.map(not) };
}

export function joined(kind: 'all' | 'any', tests: readonly Test[]): Test {
  const of = tests.flatMap((test) => partsOf(kind, test));
  return of.length === 1 && of[0] ? of[0] : { kind, of };
}

/**
 * Returns `test` with each leaf replaced by what `settle` knows of it, which is true, false or nothing. `isNegated` says
 * that the leaf stands under a `not`.
 */
export function settled(test: Test, settle: (leaf: Test, isNegated: boolean) => boolean | undefined): Test {
  if (test.kind !== 'all' && test.kind !== 'any') {
    const isNegated = test.kind === 'not';
    const truth = settle(isNegated ? test.of : test, isNegated);
    if (truth === undefined) return test;
    return truth === isNegated ? FALSE : TRUE;
  }
  const parts = test.of.map((part) => settled(part, settle));
  const deciding = test.kind === 'all' ? 'any' : 'all';
  return parts.find((part) => part.kind === deciding && part.of.length === 0) ?? joined(test.kind, parts);
}

export function partsOf(kind: 'all' | 'any', test: Test): readonly Test[] {
  return test.kind === kind ? test.of : [test];
}

export function hasEveryPartOf(kind: 'all' | 'any', test: Test, other: Test): boolean {
  return partsOf(kind, other).every((part) => partsOf(kind, test).some((own) => isDeepStrictEqual(part, own)));
}

export function toTest(value: Value): Test {
  if (value.kind === 'test') return value.test;
  if (value.kind === 'constant' && typeof value.value === 'boolean') return value.value ? TRUE : FALSE;
  if (value.kind === 'cel' && value.attestation !== undefined)
    return { kind: 'payload', attestation: value.attestation, cel: value.cel };
  throw new InputError('it tests something other than the name, the signatures and the attestations of each image');
}

/** True if the value can be written as CEL for the converted policy. */
export function isCel(value: Value): boolean {
  return value.kind === 'list' ? value.items.every(isCel) : value.kind === 'cel' || value.kind === 'constant';
}

/** Returns CEL that `write` makes of the CEL of `parts`. They may read the payload of one attestation between them. */
export function composed(parts: readonly Value[], write: (...cels: string[]) => string): Value {
  const [attestation, other] = new Set(parts.flatMap(attestationsIn));
  if (other !== undefined) throw new InputError('one condition reads two attestations');
  return { kind: 'cel', cel: withinLimit(write(...parts.map(celOf))), attestation };
}

function celOf(value: Value): string {
  if (value.kind === 'cel' || value.kind === 'constant') return value.cel;
  if (value.kind === 'list') return `[${value.items.map(celOf).join(', ')}]`;
  const what = value.kind === 'builtin' ? value.name : 'an image or a signer';
  throw new InputError(`this use of ${what} is not translated`);
}

function attestationsIn(value: Value): string[] {
  if (value.kind === 'list') return value.items.flatMap(attestationsIn);
  return value.kind === 'cel' && value.attestation !== undefined ? [value.attestation] : [];
}
