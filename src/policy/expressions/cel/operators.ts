// The operators that evaluate all their operands. Those that may skip one are in evaluate.ts.
import type { BinaryOperator } from '@marcbachmann/cel-js';
import { charge, chargeForText } from './cost.ts';
import {
  CelError,
  compare,
  describeKey,
  describeType,
  Duration,
  int,
  isEqual,
  isList,
  isMap,
  lookUp,
  numberIn,
  Optional,
  Timestamp,
  typeOf,
  uint,
  UnsignedInt,
} from './values.ts';

export function applyBinary(operator: BinaryOperator, left: unknown, right: unknown): unknown {
  switch (operator) {
    case '==':
      return isEqual(chargedBySize(left), right);
    case '!=':
      return !isEqual(chargedBySize(left), right);
    case '<':
      return compare(left, right) < 0;
    case '<=':
      return compare(left, right) <= 0;
    case '>':
      return compare(left, right) > 0;
    case '>=':
      return compare(left, right) >= 0;
    case 'in':
      return isIn(left, right);
    default:
      return calculate(operator, left, right) ?? noSuchOverload(`${typeOf(left)} ${operator} ${typeOf(right)}`);
  }
}

/** Only the top level counts. The timeout stops the comparison of values that are huge further in. */
function chargedBySize(value: unknown): unknown {
  if (isList(value)) charge(value.length);
  if (typeof value === 'string') chargeForText(value.length);
  return value;
}

export function noSuchOverload(written: string): never {
  throw new CelError(`no such overload: ${written}`);
}

export function negate(value: unknown): unknown {
  if (typeof value === 'bigint') return int(-value);
  return typeof value === 'number' ? -value : noSuchOverload(`-${typeOf(value)}`);
}

function isIn(wanted: unknown, container: unknown): boolean {
  if (isMap(container)) return lookUp(container, wanted) !== undefined;
  if (!isList(container)) return noSuchOverload(`${typeOf(wanted)} in ${typeOf(container)}`);
  charge(container.length);
  return container.some((item) => isEqual(wanted, item));
}

type Arithmetic = '+' | '-' | '*' | '/' | '%';

/** Undefined if the operator does not take these types. CEL never converts one kind of number to another by itself. */
function calculate(operator: Arithmetic, left: unknown, right: unknown): unknown {
  if (typeof left === 'number' && typeof right === 'number') return calculateDoubles(operator, left, right);
  if (typeof left === 'bigint' && typeof right === 'bigint') return int(calculateIntegers(operator, left, right));
  if (left instanceof UnsignedInt && right instanceof UnsignedInt)
    return uint(calculateIntegers(operator, left.value, right.value));
  if (operator === '+') return concatenate(left, right) ?? addTimes(left, right) ?? addTimes(right, left);
  return operator === '-' ? subtractTimes(left, right) : undefined;
}

function calculateDoubles(operator: Arithmetic, left: number, right: number): number | undefined {
  return { '+': left + right, '-': left - right, '*': left * right, '/': left / right, '%': undefined }[operator];
}

function calculateIntegers(operator: Arithmetic, left: bigint, right: bigint): bigint {
  if (operator === '+') return left + right;
  if (operator === '-') return left - right;
  if (operator === '*') return left * right;
  if (right === 0n) throw new CelError(operator === '/' ? 'division by zero' : 'modulus by zero');
  return operator === '/' ? left / right : left % right;
}

function concatenate(left: unknown, right: unknown): unknown {
  if (isList(left) && isList(right)) {
    charge(left.length + right.length);
    return left.concat(right);
  }
  if (typeof left === 'string' && typeof right === 'string') {
    chargeForText(left.length + right.length);
    return left + right;
  }
  if (!(left instanceof Uint8Array && right instanceof Uint8Array)) return undefined;
  chargeForText(left.length + right.length);
  return Buffer.concat([left, right]);
}

function addTimes(left: unknown, right: unknown): unknown {
  if (!(right instanceof Duration)) return undefined;
  if (left instanceof Duration) return new Duration(left.nanos + right.nanos);
  return left instanceof Timestamp ? new Timestamp(left.nanos + right.nanos) : undefined;
}

function subtractTimes(left: unknown, right: unknown): unknown {
  if (left instanceof Timestamp && right instanceof Duration) return new Timestamp(left.nanos - right.nanos);
  const areAlike = (left instanceof Timestamp || left instanceof Duration) && typeOf(left) === typeOf(right);
  return areAlike ? new Duration(left.nanos - (right as Duration).nanos) : undefined;
}

/** `container.key` or `container[key]`. Once a chain has an optional step, the steps after it are optional too. */
export function select(container: unknown, key: unknown): unknown {
  if (container instanceof Optional) return selectOptional(container, key);
  const value = find(container, key);
  if (value !== undefined) return value;
  throw new CelError(`${isList(container) ? 'No such index' : 'No such key'}: ${describeKey(key)}`);
}

/** `container.?key` or `container[?key]`. */
export function selectOptional(container: unknown, key: unknown): Optional {
  if (!(container instanceof Optional)) return new Optional(find(container, key));
  return container.value === undefined ? container : selectOptional(container.value, key);
}

/**
 * Undefined if the list or map has nothing there. Anything else is an error, even under `has()` and `.?`: a guard that
 * took null or text for an empty map would take a blank scan for a clean one.
 */
function find(container: unknown, key: unknown): unknown {
  if (isMap(container)) return lookUp(container, key);
  const index = Number(numberIn(key));
  if (isList(container) && Number.isInteger(index)) return container[index];
  throw new CelError(`cannot read ${describeKey(key)} from ${describeType(container)}`);
}
