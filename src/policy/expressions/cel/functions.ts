// Every function that an expression can call, and the choice among a function's overloads by its arguments' types.
import { getOrCreate } from '../../../support/maps.ts';
import { CONVERSIONS } from './conversions.ts';
import { chargeForText } from './cost.ts';
import { noSuchOverload } from './operators.ts';
import type { Overloads } from './overload.ts';
import { countCodePoints, STRING_FUNCTIONS } from './strings.ts';
import { TIME_FUNCTIONS } from './time.ts';
import { CelError, type CelMap, Duration, isList, isMap, keysOf, numberIn, Optional, Type, typeOf } from './values.ts';

/** What stands before the dot in the name of a function that is no method. */
const NAMESPACES = ['optional', 'strings'];

const SIZES: Overloads = {
  string: countCodePoints,
  bytes: (bytes: Uint8Array) => BigInt(bytes.length),
  list: (list: unknown[]) => BigInt(list.length),
  map: (map: CelMap) => BigInt(keysOf(map).length),
};

const FUNCTIONS: Overloads = {
  ...CONVERSIONS,
  ...STRING_FUNCTIONS,
  ...TIME_FUNCTIONS,
  ...Object.fromEntries(Object.entries(SIZES).map(([type, size]) => [`size(${type}): int`, size])),
  ...Object.fromEntries(Object.entries(SIZES).map(([type, size]) => [`${type}.size(): int`, size])),
  'dyn(dyn): dyn': (value: unknown) => value,
  'type(dyn): type': (value: unknown) => new Type(typeOf(value)),
  'optional.none(): optional<T>': () => new Optional(),
  'optional.of(A): optional<A>': (value: unknown) => new Optional(value),
  'optional.ofNonZeroValue(A): optional<A>': (value: unknown) => new Optional(isZero(value) ? undefined : value),
  'optional<A>.hasValue(): bool': ({ value }: Optional) => value !== undefined,
  'optional<A>.value(): A': ({ value }: Optional) => {
    if (value === undefined) throw new CelError('the optional has no value');
    return value;
  },
};

function isZero(value: unknown): boolean {
  if (isMap(value)) return keysOf(value).length === 0;
  if (isList(value) || value instanceof Uint8Array) return value.length === 0;
  return !(value instanceof Duration ? value.nanos : (numberIn(value) ?? value));
}

interface Overload {
  readonly signature: string;
  /** A method's name begins with a dot, as in `.trim`. A function's may have a namespace, as in `optional.of`. */
  readonly name: string;
  /** The types of the arguments, a method's receiver first. `dyn` takes any value. */
  readonly types: readonly string[];
  readonly run: (...args: unknown[]) => unknown;
}

export const OVERLOADS = new Map<string, Overload[]>();
for (const [signature, run] of Object.entries(FUNCTIONS)) {
  const [, before = '', word = '', parameters = ''] = /^(?:(.+)\.)?(\w+)\((.*)\):/.exec(signature) ?? [];
  const isMethod = before !== '' && !NAMESPACES.includes(before);
  const name = isMethod ? `.${word}` : [before, word].filter(Boolean).join('.');
  const types = [isMethod ? before : '', ...parameters.split(', ')].filter(Boolean).map(toRuntimeType);
  getOrCreate(OVERLOADS, name, () => []).push({ signature, name, types, run: run as Overload['run'] });
}

/** At run time a list does not know the type of its items, and a type variable such as `A` takes any value. */
function toRuntimeType(written: string): string {
  return written
    .replace(/<.*>/, '')
    .replace(/^[A-Z]$/, 'dyn')
    .replace(/^optional$/, 'optional_type');
}

export function call(name: string, args: readonly unknown[]): unknown {
  const given = args.map(typeOf);
  const overload = OVERLOADS.get(name)?.find(
    ({ types }) =>
      types.length === given.length && types.every((type, index) => type === given[index] || type === 'dyn'),
  );
  if (!overload) {
    const receiver = name.startsWith('.') ? (given.shift() ?? '') : '';
    return noSuchOverload(`${receiver}${name}(${given.join(', ')})`);
  }
  // Most functions go over their arguments once. Those that do more charge for the rest themselves.
  const share = name.endsWith('size') ? 0.1 : 1;
  for (const arg of args) if (typeof arg === 'string' || arg instanceof Uint8Array) chargeForText(share * arg.length);
  return overload.run(...args);
}
