// CEL's operators, over the values of values.ts.
import { isDeepStrictEqual } from 'node:util';
import { DOCKER_HUB, looksLikeHost } from '../../../image/reference.ts';
import { InputError } from '../../../support/errors.ts';
import {
  composed,
  constant,
  hasEveryPartOf,
  isCel,
  joined,
  not,
  type Test,
  textOf,
  toTest,
  type Value,
} from './values.ts';

export const IMAGE_LISTS = ['containers', 'initContainers', 'ephemeralContainers'];
const MIRRORED = new Map(Object.entries({ '<': '>', '<=': '>=', '>': '<', '>=': '<=' }));

export function negated(value: Value): Value {
  if (value.kind === 'every' || value.kind === 'some')
    return { kind: value.kind === 'every' ? 'some' : 'every', test: not(value.test) };
  if (value.kind === 'constant' && typeof value.value === 'boolean') return constant(!value.value);
  return isCel(value) ? composed([value], (cel) => `(!${cel})`) : { kind: 'test', test: not(toTest(value)) };
}

/** `&&` for `all`, and `||` for `any`. */
export function combined(kind: 'all' | 'any', values: readonly Value[]): Value {
  const neutral = kind === 'all';
  const parts = values.filter((value) => value.kind !== 'constant' || value.value !== neutral);
  const [first, second] = parts;
  if (!first || !second) return first ?? constant(neutral);
  if (parts.some((part) => part.kind === 'every' || part.kind === 'some')) return combinedOverPod(kind, parts);
  const attestations = new Set(parts.flatMap((part) => (part.kind === 'cel' ? (part.attestation ?? []) : [])));
  if (parts.every(isCel) && attestations.size <= 1)
    return composed(parts, (...cels) => `(${cels.join(neutral ? ' && ' : ' || ')})`);
  return { kind: 'test', test: joined(kind, parts.map(toTest)) };
}

/** Countersign judges each image alone. "All are signed by A, or all by B" cannot be said so. */
function combinedOverPod(kind: 'all' | 'any', parts: readonly Value[]): Value {
  const [first, second, third] = parts;
  // "The list is empty, or all in it pass" says no more than its second half.
  const isChoiceOfTwo = kind === 'any' && first?.kind === 'every' && second?.kind === 'every' && !third;
  if (isChoiceOfTwo && hasEveryPartOf('any', second.test, first.test)) return second;
  const wanted = kind === 'all' ? 'every' : 'some';
  const tests = parts.map((part) => {
    if (part.kind === wanted) return part.test;
    throw new InputError("it is not a demand on each of the pod's images; put the choice inside all()");
  });
  return { kind: wanted, test: joined(kind, tests) };
}

export function applied(operator: string, left: Value, right: Value): Value {
  if (operator === '+') return added(left, right);
  if (operator === 'in') return contained(left, right);
  if (isCel(left) && isCel(right)) return composed([left, right], (a, b) => `(${a} ${operator} ${b})`);
  if (left.kind === 'constant') return applied(MIRRORED.get(operator) ?? operator, right, left);
  if (operator === '!=') return negated(applied('==', left, right));
  const compared = right.kind === 'constant' ? comparedWith(operator, left, right.value) : undefined;
  if (compared) return compared;
  throw new InputError(`this use of ${operator} is not translated`);
}

function comparedWith(operator: string, left: Value, value: unknown): Value | undefined {
  if (typeof value === 'bigint') return comparedCount(operator, left, Number(value));
  if (operator !== '==') return undefined;
  if (typeof value === 'boolean') return value ? left : negated(left);
  if (typeof value !== 'string') return undefined;
  if (left.kind === 'image') return named(value, '');
  // Kyverno's name for Docker Hub is index.docker.io, so no image has the registry docker.io.
  return left.kind === 'registry' && value !== DOCKER_HUB && looksLikeHost(value) ? named(`${value}/`, '*') : undefined;
}

function comparedCount(operator: string, left: Value, number: number): Value | undefined {
  const atLeast = (count: number): Value => {
    if (count <= 0) return constant(true);
    if (left.kind === 'count') return { kind: 'test', test: { kind: 'verified', count, call: left.call } };
    if (left.kind === 'size' && count === 1) return { kind: 'some', test: left.filter };
    throw new InputError('this comparison with a number is not translated');
  };
  if (operator === '>' || operator === '>=') return atLeast(operator === '>' ? number + 1 : number);
  if (operator === '<' || operator === '<=') return negated(atLeast(operator === '<' ? number : number + 1));
  if (operator !== '==') return undefined;
  if (number === 0) return negated(atLeast(1));
  return left.kind === 'count' && number === left.call.attestors.length ? atLeast(number) : undefined;
}

/** Returns the test that the image's name is `literal` and then `rest`, which is a glob. */
export function named(literal: string, rest: '' | '*'): Value {
  if (/[*?[{\\]/.test(literal)) throw new InputError('no image has a wildcard in its name');
  const test: Test = { kind: 'named', glob: literal + rest };
  return { kind: 'test', test };
}

function added(left: Value, right: Value): Value {
  if (left.kind === 'list' && right.kind === 'list') return { kind: 'list', items: [...left.items, ...right.items] };
  if (left.kind === 'per image' && right.kind === 'per image') {
    if (!isDeepStrictEqual(left.item, right.item)) throw new InputError('it adds lists of two kinds');
    return { ...left, filter: joined('any', [left.filter, right.filter]) };
  }
  const texts = [textOf(left), textOf(right)];
  return texts.includes(undefined) ? composed([left, right], (a, b) => `(${a} + ${b})`) : constant(texts.join(''));
}

function contained(item: Value, holder: Value): Value {
  if (holder.kind === 'builtin' && holder.name === 'images') return constant(IMAGE_LISTS.includes(textOf(item) ?? ''));
  if (isCel(item) || holder.kind !== 'list') return composed([item, holder], (a, b) => `(${a} in ${b})`);
  return combined(
    'any',
    holder.items.map((each) => applied('==', item, each)),
  );
}
