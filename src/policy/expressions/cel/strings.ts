// The functions on strings and bytes. CEL counts a string's positions in code points, and JavaScript in UTF-16 units.
import { parseBoundedJson } from '../../../parse/bounded-json.ts';
import { compilePattern } from '../pattern.ts';
import { charge, chargeForText } from './cost.ts';
import { format } from './format.ts';
import type { Overloads } from './overload.ts';
import { CelError, describeType } from './values.ts';

const SURROGATE_PAIRS = /[\ud800-\udbff][\udc00-\udfff]/g;
const WHITE_SPACE = /\p{White_Space}/u;
const ESCAPES: Readonly<Record<string, string>> = {
  '\x07': '\\a',
  '\b': '\\b',
  '\f': '\\f',
  '\n': '\\n',
  '\r': '\\r',
  '\t': '\\t',
  '\v': '\\v',
  '\\': '\\\\',
  '"': '\\"',
};

export const STRING_FUNCTIONS: Overloads = {
  'string.contains(string): bool': (text: string, part: string) => searched(text, part).includes(part),
  'string.startsWith(string): bool': (text: string, part: string) => text.startsWith(part),
  'string.endsWith(string): bool': (text: string, part: string) => text.endsWith(part),
  'string.matches(string): bool': matches,
  'matches(string, string): bool': matches,
  'string.charAt(int): string': charAt,
  'string.indexOf(string): int': indexOf,
  'string.indexOf(string, int): int': indexOf,
  'string.lastIndexOf(string): int': lastIndexOf,
  'string.lastIndexOf(string, int): int': lastIndexOf,
  'string.substring(int): string': substring,
  'string.substring(int, int): string': substring,
  'string.lowerAscii(): string': (text: string) => switchCase(text, 'A'),
  'string.upperAscii(): string': (text: string) => switchCase(text, 'a'),
  'string.trim(): string': trim,
  'string.reverse(): string': (text: string) => split(text, '').reverse().join(''),
  'string.replace(string, string): string': replace,
  'string.replace(string, string, int): string': replace,
  'string.split(string): list<string>': split,
  'string.split(string, int): list<string>': split,
  'list<string>.join(): string': joinList,
  'list<string>.join(string): string': joinList,
  'string.format(list): string': format,
  'strings.quote(string): string': quoteText,

  // These are not in the specification. They come from cel-js, and released policies may use them.
  'bytes.string(): string': (bytes: Uint8Array) => Buffer.from(bytes).toString(),
  'bytes.hex(): string': (bytes: Uint8Array) => Buffer.from(bytes).toString('hex'),
  'bytes.base64(): string': (bytes: Uint8Array) => Buffer.from(bytes).toString('base64'),
  'bytes.at(int): int': (bytes: Uint8Array, index: bigint) => BigInt(bytes[Number(index)] ?? outOfRange(index)),
  'bytes.json(): map': json,
};

export function countCodePoints(text: string): bigint {
  let count = text.length;
  for (const [pair] of text.matchAll(SURROGATE_PAIRS)) count -= pair.length - 1;
  return BigInt(count);
}

/** Charges for a search of `text`, and returns it. At worst, a long `part` is compared in full at each position. */
function searched(text: string, part: string): string {
  charge((text.length * Math.max(0, part.length - 64)) / 1024);
  return text;
}

/** Switches the case of the 26 letters from `first` on. A pattern with a callback would take memory for each match. */
function switchCase(text: string, first: 'A' | 'a'): string {
  const units = Buffer.from(text, 'utf16le');
  const lowest = first.charCodeAt(0);
  for (let offset = 0; offset < units.length; offset += 2) {
    const unit = units.readUInt16LE(offset);
    if (unit >= lowest && unit < lowest + 26) units.writeUInt16LE(unit ^ 0x20, offset);
  }
  return units.toString('utf16le');
}

function quoteText(text: string): string {
  charge(4 * text.length);
  return `"${text.replace(/[^ !#-[\]-~]/g, (each) => ESCAPES[each] ?? each)}"`;
}

function outOfRange(index: bigint): never {
  throw new CelError(`the index ${index} is out of range`);
}

/** The UTF-16 offset of the code point at `index`. The end of the text counts as an index too. */
function offsetOf(text: string, index: bigint): number {
  let offset = Number(index);
  for (const pair of text.matchAll(SURROGATE_PAIRS)) {
    if (pair.index >= offset) break;
    offset++;
  }
  return offset >= 0 && offset <= text.length ? offset : outOfRange(index);
}

function indexAt(text: string, offset: number): bigint {
  return offset < 0 ? -1n : countCodePoints(text.slice(0, offset));
}

function charAt(text: string, index: bigint): string {
  const codePoint = text.codePointAt(offsetOf(text, index));
  return codePoint === undefined ? '' : String.fromCodePoint(codePoint);
}

function indexOf(text: string, part: string, from = 0n): bigint {
  return indexAt(text, searched(text, part).indexOf(part, offsetOf(text, from)));
}

function lastIndexOf(text: string, part: string, from?: bigint): bigint {
  return indexAt(text, searched(text, part).lastIndexOf(part, from === undefined ? text.length : offsetOf(text, from)));
}

function substring(text: string, start: bigint, end?: bigint): string {
  if (end !== undefined && end < start) outOfRange(end);
  return text.slice(offsetOf(text, start), end === undefined ? text.length : offsetOf(text, end));
}

/** JavaScript's `trim` has another idea of white space. */
function trim(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && WHITE_SPACE.test(text.charAt(start))) start++;
  while (end > start && WHITE_SPACE.test(text.charAt(end - 1))) end--;
  return text.slice(start, end);
}

function matches(text: string, source: string): boolean {
  const pattern = compilePattern(source);
  charge(((text.length + 1) * pattern.programSize()) / 256);
  return pattern.matcher(text).find();
}

/** Splits into at most `limit` parts, of which the last holds the rest. A negative limit is none. */
function split(text: string, separator: string, limit = -1n): string[] {
  charge(text.length);
  return keepFirst(
    separator === '' ? Array.from(text) : searched(text, separator).split(separator),
    separator,
    Number(limit),
  );
}

function keepFirst(parts: string[], separator: string, limit: number): string[] {
  if (limit < 0 || parts.length <= limit) return parts;
  return limit === 0 ? [] : [...parts.slice(0, limit - 1), parts.slice(limit - 1).join(separator)];
}

/** Replaces the first `limit` occurrences. The empty string occurs before each character, and at the end. */
function replace(text: string, old: string, replacement: string, limit = -1n): string {
  const parts = old === '' ? ['', ...split(text, ''), ''] : split(text, old);
  const kept = keepFirst(parts, old, limit < 0n ? -1 : Number(limit) + 1);
  return join(kept, replacement);
}

function joinList(items: readonly unknown[], separator = ''): string {
  charge(items.length);
  return join(items, separator);
}

function join(items: readonly unknown[], separator: string): string {
  let length = 0;
  for (const item of items) {
    if (typeof item !== 'string')
      throw new CelError(`join() takes only strings, and the list has ${describeType(item)}`);
    length += item.length + separator.length;
  }
  chargeForText(length);
  return items.join(separator);
}

function json(bytes: Uint8Array): unknown {
  charge(bytes.length);
  const value = parseBoundedJson(Buffer.from(bytes), 'statementValues');
  if (value === undefined) throw new CelError('json() cannot read these bytes');
  return value;
}
