// CEL's type conversions. JavaScript's own read "" as 0 and 30 February as 2 March, so with them a damaged scan report
// could pass as a clean one.
import { isUtf8 } from 'node:buffer';
import type { Overloads } from './overload.ts';
import { formatDuration, formatTimestamp, parseDuration, parseTimestamp } from './time.ts';
import {
  CelError,
  describeValue,
  Duration,
  DURATION,
  int,
  NANOS_PER_SECOND,
  numberIn,
  Timestamp,
  TIMESTAMP,
  uint,
  UnsignedInt,
} from './values.ts';

const DECIMAL = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
const TRUE_WORDS = ['1', 't', 'true', 'TRUE', 'True'];
const FALSE_WORDS = ['0', 'f', 'false', 'FALSE', 'False'];

/** `convert` returns undefined for a value that it does not take, and throws for one that is out of range. */
function conversion(name: string, convert: (value: unknown) => unknown): (value: unknown) => unknown {
  return (value) => {
    let cause = '';
    try {
      const result = convert(value);
      if (result !== undefined) return result;
    } catch (error) {
      if (!(error instanceof CelError)) throw error;
      cause = `: ${error.message}`;
    }
    throw new CelError(`${name}() cannot convert ${describeValue(value)}${cause}`);
  };
}

export const CONVERSIONS: Overloads = {
  'int(dyn): int': conversion('int', toInt),
  'uint(dyn): uint': conversion('uint', toUint),
  'double(dyn): double': conversion('double', toDouble),
  'string(dyn): string': conversion('string', toText),
  'bool(dyn): bool': conversion('bool', toBool),
  'bytes(dyn): bytes': conversion('bytes', toBytes),
  [`timestamp(dyn): ${TIMESTAMP}`]: conversion('timestamp', toTimestamp),
  [`duration(dyn): ${DURATION}`]: conversion('duration', toDuration),
};

function toInt(value: unknown): bigint | undefined {
  if (value instanceof Timestamp) return value.seconds;
  if (typeof value === 'string') return /^[+-]?0*\d{1,19}$/.test(value) ? int(BigInt(value)) : undefined;
  const number = numberIn(value);
  if (typeof number === 'number') return Math.abs(number) < 2 ** 63 ? BigInt(Math.trunc(number)) : undefined;
  return number === undefined ? undefined : int(number);
}

function toUint(value: unknown): UnsignedInt | undefined {
  if (typeof value === 'string') return /^0*\d{1,20}$/.test(value) ? uint(BigInt(value)) : undefined;
  const number = numberIn(value);
  if (number === undefined || !(number >= 0 && number < 2 ** 64)) return undefined;
  return uint(typeof number === 'number' ? BigInt(Math.trunc(number)) : number);
}

function toDouble(value: unknown): number | undefined {
  if (typeof value !== 'string') return numberIn(value) === undefined ? undefined : Number(numberIn(value));
  if (/^nan$/i.test(value)) return NaN;
  if (/^[+-]?inf(?:inity)?$/i.test(value)) return value.startsWith('-') ? -Infinity : Infinity;
  return DECIMAL.test(value) && Number.isFinite(Number(value)) ? Number(value) : undefined;
}

export function toText(value: unknown): string | undefined {
  if (value instanceof Timestamp) return formatTimestamp(value);
  if (value instanceof Duration) return formatDuration(value);
  if (value instanceof Uint8Array) return isUtf8(value) ? Buffer.from(value).toString() : undefined;
  if (value === Infinity) return '+Inf';
  if (value === -Infinity) return '-Inf';
  if (typeof value === 'string' || typeof value === 'boolean') return String(value);
  return numberIn(value)?.toString();
}

function toBool(value: unknown): boolean | undefined {
  if (typeof value !== 'string') return typeof value === 'boolean' ? value : undefined;
  if (TRUE_WORDS.includes(value)) return true;
  return FALSE_WORDS.includes(value) ? false : undefined;
}

function toBytes(value: unknown): Uint8Array | undefined {
  if (typeof value === 'string') return Buffer.from(value);
  return value instanceof Uint8Array ? value : undefined;
}

function toTimestamp(value: unknown): Timestamp | undefined {
  if (typeof value === 'string') return parseTimestamp(value);
  if (typeof value === 'bigint') return new Timestamp(value * NANOS_PER_SECOND);
  return value instanceof Timestamp ? value : undefined;
}

function toDuration(value: unknown): Duration | undefined {
  if (typeof value === 'string') return parseDuration(value);
  return value instanceof Duration ? value : undefined;
}
