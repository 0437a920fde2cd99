// CEL's type conversions, as strict as the specification requires. cel-js uses JavaScript's, which read "" as 0 and 30
// February as 2 March, so a damaged scan report could pass as a clean one.
import { isUtf8 } from 'node:buffer';
import { type Environment, EvaluationError, parse } from '@marcbachmann/cel-js';
import { parseRfc3339 } from '../../parse/date.ts';
import { quote } from '../../support/text.ts';

const DECIMAL = /^(?:[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)|nan)$/i;
const DURATION = /^[+-]?(?:(?:\d{1,19}(?:\.\d{0,30})?|\.\d{1,30})(?:ns|us|µs|ms|s|m|h)){1,20}$/;
const LONGEST_DURATION_S = 2 ** 63 / 1e9;

type Convert = (value: unknown) => unknown;

/** Each converter takes the value and cel-js's own conversion, and returns undefined if the value is invalid. */
const CONVERSIONS: Record<string, [type: string, (value: unknown, library: Convert) => unknown]> = {
  int: ['int', toInt],
  uint: ['uint', toUint],
  double: ['double', toDouble],
  string: ['string', toText],
  timestamp: ['google.protobuf.Timestamp', toTimestamp],
  duration: ['google.protobuf.Duration', toDuration],
};

/**
 * Returns the name of the strict replacement for a CEL type conversion, such as `intStrict` for `int`. Any other name
 * is returned unchanged. The replacements need their own names because cel-js cannot override built-ins.
 */
export function strictName(name: string): string {
  return Object.hasOwn(CONVERSIONS, name) ? `${name}Strict` : name;
}

export function registerConversions(environment: Environment): void {
  for (const [name, [type, convert]] of Object.entries(CONVERSIONS)) {
    const program = parse(`${name}(value)`);
    environment.registerFunction(`${strictName(name)}(dyn): ${type}`, (value: unknown) => {
      const result = convert(value, (checked) => program({ value: checked }));
      if (result !== undefined) return result;
      throw new EvaluationError(
        `${name}() cannot convert ${typeof value === 'string' ? quote(value.slice(0, 40)) : 'this value'}`,
      );
    });
  }
}

function toInt(value: unknown, library: Convert): unknown {
  if (value instanceof Date) return BigInt(Math.floor(value.getTime() / 1000));
  if (typeof value === 'number' && !(Math.abs(value) < 2 ** 63)) return undefined;
  return typeof value === 'string' && !/^[+-]?\d+$/.test(value) ? undefined : library(value);
}

function toUint(value: unknown, library: Convert): unknown {
  if (typeof value === 'number' && value < 0) return undefined;
  return typeof value === 'string' && !/^\d+$/.test(value) ? undefined : library(value);
}

function toDouble(value: unknown, library: Convert): unknown {
  if (typeof value !== 'string') return library(value);
  const overflows = /\d/.test(value) && !Number.isFinite(Number(value));
  return DECIMAL.test(value) && !overflows ? library(value) : undefined;
}

function toText(value: unknown, library: Convert): unknown {
  if (value instanceof Date) return value.toISOString().replace(/\.?0+Z$/, 'Z');
  return value instanceof Uint8Array && !isUtf8(value) ? undefined : library(value);
}

function toTimestamp(value: unknown, library: Convert): unknown {
  if (typeof value !== 'string') return value instanceof Date ? value : library(value);
  return value.startsWith('0000') ? undefined : parseRfc3339(value);
}

function toDuration(value: unknown, library: Convert): unknown {
  if (typeof value !== 'string' || !(value === '0' || DURATION.test(value))) return undefined;
  const duration = library(value === '0' ? '0s' : value) as { seconds: bigint };
  return Math.abs(Number(duration.seconds)) < LONGEST_DURATION_S ? duration : undefined;
}
