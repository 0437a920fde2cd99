// CEL's values. An int is a bigint, a double is a number, and a list is an array, so parsed JSON is used as it is.
import { UnsignedInt } from '@marcbachmann/cel-js/evaluator';
import { printable, quote } from '../../../support/text.ts';
import { chargeForText } from './cost.ts';

export { UnsignedInt };

/** CEL's own error, which `&&`, `||`, `all` and `exists` pass over if the result does not depend on it. */
export class CelError extends Error {}

export const NANOS_PER_SECOND = 1_000_000_000n;
const FIRST_SECOND = -62_135_596_800n;
const LAST_SECOND = 253_402_300_799n;

export class Timestamp {
  /** Since 1970. */
  readonly nanos: bigint;

  constructor(nanos: bigint) {
    if (nanos < FIRST_SECOND * NANOS_PER_SECOND || nanos >= (LAST_SECOND + 1n) * NANOS_PER_SECOND)
      throw new CelError('the timestamp is outside the years 1 to 9999');
    this.nanos = nanos;
  }

  static of(date: Date): Timestamp {
    return new Timestamp(BigInt(date.getTime()) * 1_000_000n);
  }

  /** The nanoseconds since the last full second. Never negative, even before 1970. */
  get fraction(): bigint {
    return ((this.nanos % NANOS_PER_SECOND) + NANOS_PER_SECOND) % NANOS_PER_SECOND;
  }

  get seconds(): bigint {
    return (this.nanos - this.fraction) / NANOS_PER_SECOND;
  }

  toDate(): Date {
    return new Date(Number(this.seconds) * 1000 + Number(this.fraction / 1_000_000n));
  }
}

export class Duration {
  readonly nanos: bigint;

  constructor(nanos: bigint) {
    if (nanos !== BigInt.asIntN(64, nanos)) throw new CelError('the duration is longer than 292 years');
    this.nanos = nanos;
  }
}

export class Optional {
  /** Undefined if there is none. */
  readonly value: unknown;

  constructor(value?: unknown) {
    this.value = value;
  }
}

/** What `type(x)` gives, and what a name such as `string` stands for. */
export class Type {
  readonly name: string;

  constructor(name: string) {
    this.name = name;
  }
}

/** An object of JSON, or the `Map` of a literal, whose keys need not be strings. */
export type CelMap = Readonly<Record<string, unknown>> | ReadonlyMap<unknown, unknown>;

export const TIMESTAMP = 'google.protobuf.Timestamp';
export const DURATION = 'google.protobuf.Duration';
const SMALL_MAP = 64;
const PRIMITIVES: Record<string, string> = { boolean: 'bool', bigint: 'int', number: 'double', string: 'string' };

export function typeOf(value: unknown): string {
  if (typeof value !== 'object') return PRIMITIVES[typeof value] ?? typeof value;
  if (value === null) return 'null_type';
  if (Array.isArray(value)) return 'list';
  if (Object.getPrototypeOf(value) === Object.prototype) return 'map';
  if (value instanceof UnsignedInt) return 'uint';
  if (value instanceof Uint8Array) return 'bytes';
  if (value instanceof Timestamp) return TIMESTAMP;
  if (value instanceof Duration) return DURATION;
  if (value instanceof Optional) return 'optional_type';
  return value instanceof Type ? 'type' : 'map';
}

export function isList(value: unknown): value is readonly unknown[] {
  return Array.isArray(value);
}

export function isMap(value: unknown): value is CelMap {
  return typeOf(value) === 'map';
}

export function int(value: bigint): bigint {
  if (value !== BigInt.asIntN(64, value)) throw new CelError('integer overflow');
  return value;
}

export function uint(value: bigint): UnsignedInt {
  if (value !== BigInt.asUintN(64, value)) throw new CelError('unsigned integer overflow');
  return new UnsignedInt(value);
}

/** The number in an int, a uint or a double. Undefined for any other value. */
export function numberIn(value: unknown): number | bigint | undefined {
  if (value instanceof UnsignedInt) return value.value;
  return typeof value === 'number' || typeof value === 'bigint' ? value : undefined;
}

export function keysOf(map: CelMap): unknown[] {
  const keys = map instanceof Map ? [...(map as Map<unknown, unknown>).keys()] : Object.keys(map);
  // Listing a key is about as much work as reading a character, and a small map takes no more than the step itself.
  chargeForText(Math.max(0, keys.length - SMALL_MAP));
  return keys;
}

/** Undefined if the map lacks the key. Numbers of different types are the same key if they are equal. */
export function lookUp(map: CelMap, key: unknown): unknown {
  if (!(map instanceof Map))
    return typeof key === 'string' && Object.hasOwn(map, key) ? (map as Record<string, unknown>)[key] : undefined;
  if (numberIn(key) === undefined || map.has(key)) return map.get(key);
  return map.get(keysOf(map).find((each) => isEqual(each, key)));
}

/** Values of different types are unequal, except that numbers are compared by their value. */
export function isEqual(left: unknown, right: unknown): boolean {
  if (typeof left === 'string') return left === right;
  if (numberIn(left) !== undefined && numberIn(right) !== undefined) return compare(left, right) === 0;
  if (typeof left !== 'object' || left === null) return left === right;
  return typeOf(left) === typeOf(right) && haveEqualContent(left, right);
}

function haveEqualContent(left: object, right: unknown): boolean {
  if (isList(left) && isList(right)) {
    return left.length === right.length && left.every((item, index) => isEqual(item, right[index]));
  }
  if (isMap(left) && isMap(right)) {
    const keys = keysOf(left);
    return keys.length === keysOf(right).length && keys.every((key) => isEqual(lookUp(left, key), lookUp(right, key)));
  }
  if (left instanceof Optional && right instanceof Optional) return isEqual(left.value, right.value);
  if (left instanceof Type && right instanceof Type) return left.name === right.name;
  return compare(left, right) === 0;
}

/** Negative if `left` comes first, zero if neither does, and NaN if one is NaN. Throws if the two have no order. */
export function compare(left: unknown, right: unknown): number {
  const leftNumber = numberIn(left);
  const rightNumber = numberIn(right);
  if (leftNumber !== undefined && rightNumber !== undefined) {
    // Beside a double, the specification rounds an integer to a double too.
    const isExact = typeof leftNumber === 'bigint' && typeof rightNumber === 'bigint';
    return isExact ? order(leftNumber, rightNumber) : order(Number(leftNumber), Number(rightNumber));
  }
  if (typeOf(left) === typeOf(right)) {
    if (typeof left === 'boolean') return order(Number(left), Number(right));
    if (left instanceof Timestamp || left instanceof Duration) return order(left.nanos, (right as Duration).nanos);
    if (typeof left === 'string' || left instanceof Uint8Array) return compareBytes(left, right as typeof left);
  }
  throw new CelError(`${typeOf(left)} cannot be compared with ${typeOf(right)}`);
}

function order<T extends number | bigint>(left: T, right: T): number {
  if (left === right) return 0;
  if (left < right) return -1;
  return left > right ? 1 : NaN;
}

/** Strings are ordered by code point, as their UTF-8 is. JavaScript's own order is that of UTF-16. */
function compareBytes(left: string | Uint8Array, right: string | Uint8Array): number {
  chargeForText(left.length + right.length);
  return Buffer.compare(Buffer.from(left), Buffer.from(right));
}

/** A key or an index, for a message. */
export function describeKey(key: unknown): string {
  return typeof key === 'string'
    ? printable(key, 80)
    : String(numberIn(key) ?? (key === true || key === false ? key : typeOf(key)));
}

/** Such as `null`, `a string` or `an int`, for a message. */
export function describeType(value: unknown): string {
  const type = typeOf(value);
  return value === null ? 'null' : `${/^[io]/.test(type) ? 'an' : 'a'} ${type}`;
}

/** A value that a function refuses, for a message. */
export function describeValue(value: unknown): string {
  return typeof value === 'string' ? quote(value.slice(0, 40)) : `this ${typeOf(value)}`;
}
