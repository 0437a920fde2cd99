// Writes values and field names as CEL.
import { isObject } from '../parse/values.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';

const RESERVED_WORDS = new Set(
  'as break const continue else false for function if import in let loop namespace null package return true var void while'.split(
    ' ',
  ),
);

export function celText(text: string): string {
  const isPrintableAscii = /^[ -~]*$/.test(text);
  return isPrintableAscii && !text.includes("'") && !text.includes('\\') ? `'${text}'` : JSON.stringify(text);
}

/** Writes a value of JSON, whose numbers are doubles to CEL. */
export function celLiteral(value: unknown): string {
  if (typeof value === 'string') return celText(value);
  if (typeof value === 'number') return Number.isSafeInteger(value) ? value.toFixed(1) : String(value);
  if (Array.isArray(value)) return `[${value.map(celLiteral).join(', ')}]`;
  if (!isObject(value)) return String(value);
  return `{${Object.entries(value)
    .map(([key, each]) => `${celText(key)}: ${celLiteral(each)}`)
    .join(', ')}}`;
}

/** Returns what follows a value to select one of its fields: `.name`, or `['a-b']` for a name that CEL cannot spell. */
export function celField(name: string, { optional = false } = {}): string {
  const mark = optional ? '?' : '';
  return /^[A-Za-z_]\w*$/.test(name) && !RESERVED_WORDS.has(name) ? `.${mark}${name}` : `[${mark}${celText(name)}]`;
}

/** A translation that repeats its operand doubles at each step, so it is stopped as soon as no policy could hold it. */
export function withinLimit(cel: string): string {
  if (cel.length > LIMITS.expressionLength) throw new PastLimitError('expressionLength', 'its translation');
  return cel;
}

/** In CEL, values of different types are unequal. The source tools convert them first, or fail. */
export function celDiffers(value: string, literal: string): string {
  return `type(${value}) == type(${literal}) && ${value} != ${literal}`;
}
