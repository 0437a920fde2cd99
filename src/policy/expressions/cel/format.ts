// `'%s has %d'.format([name, count])`, as the specification's strings extension defines it.
import { toText } from './conversions.ts';
import { charge, chargeForText } from './cost.ts';
import { CelError, describeType, compare, isList, isMap, keysOf, lookUp, numberIn, Type } from './values.ts';

const CLAUSE = /%(?:\.(\d+))?(.?)/gs;
const DEFAULT_PRECISION = 6;
const MAX_PRECISION = 100;
/** Formatting a number with a fixed precision takes about as long as this many steps. */
const ROUNDING_COST = 200;

export function format(template: string, args: readonly unknown[]): string {
  charge(4 * template.length);
  let used = 0;
  const result = template.replace(CLAUSE, (clause, precision: string | undefined, verb: string) => {
    if (clause === '%%') return '%';
    if (used >= args.length) throw new CelError(`format() has no argument for ${clause}`);
    const value = args[used++];
    const text = formatClause(verb, value, Number(precision ?? DEFAULT_PRECISION));
    if (text === undefined) throw new CelError(`format() cannot write ${describeType(value)} as ${clause}`);
    chargeForText(text.length);
    return text;
  });
  if (used < args.length) throw new CelError('format() has more arguments than clauses');
  return result;
}

/** Undefined if the verb is unknown, or does not take this value. */
function formatClause(verb: string, value: unknown, precision: number): string | undefined {
  const number = numberIn(value);
  switch (verb) {
    case 's':
      return formatValue(value);
    case 'd':
      return typeof number === 'number' ? inDecimals(number) : number?.toString();
    case 'f':
    case 'e':
      return number === undefined || precision > MAX_PRECISION ? undefined : round(Number(number), verb, precision);
    case 'b':
      return inBase(2, typeof value === 'boolean' ? BigInt(value) : number);
    case 'o':
      return inBase(8, number);
    case 'x':
      return toHex(value);
    case 'X':
      return toHex(value)?.toUpperCase();
    default:
      return undefined;
  }
}

function inBase(base: number, number: number | bigint | undefined): string | undefined {
  return typeof number === 'bigint' ? number.toString(base) : undefined;
}

function toHex(value: unknown): string | undefined {
  const isText = typeof value === 'string' || value instanceof Uint8Array;
  return isText ? Buffer.from(value).toString('hex') : inBase(16, numberIn(value));
}

/** A tie goes to the even digit, which `toFixed` does not do. */
function round(number: number, verb: 'f' | 'e', digits: number): string {
  if (!Number.isFinite(number)) return String(number);
  charge(ROUNDING_COST);
  // Intl would round the shortest decimal form of a number, in which 2.675 is a tie. Its exact value is not.
  const rounded = new Intl.NumberFormat('en-US', {
    notation: verb === 'e' ? 'scientific' : 'standard',
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
    roundingMode: 'halfEven',
    useGrouping: false,
  }).format(number.toExponential(MAX_PRECISION) as `${number}`);
  return rounded.replace(
    /E(-?)(\d+)$/,
    (_, minus: string, power: string) => `e${minus || '+'}${power.padStart(2, '0')}`,
  );
}

/** As `String` does, but never with an exponent. */
function inDecimals(number: number): string {
  if (!String(number).includes('e')) return String(number);
  charge(ROUNDING_COST);
  return number.toLocaleString('en-US', { useGrouping: false, maximumSignificantDigits: 21 });
}

function formatValue(value: unknown): string {
  const text = isList(value) || isMap(value) ? formatItems(value) : formatScalar(value);
  charge(1);
  chargeForText(text.length);
  return text;
}

function formatItems(value: unknown): string {
  if (!isMap(value)) return `[${(value as unknown[]).map(formatValue).join(', ')}]`;
  const entries = keysOf(value).map((key) => [formatValue(key), formatValue(lookUp(value, key))]);
  entries.sort(([left], [right]) => compare(left, right));
  return `{${entries.map((entry) => entry.join(': ')).join(', ')}}`;
}

function formatScalar(value: unknown): string {
  if (typeof value === 'number') return inDecimals(value);
  if (value === null) return 'null';
  if (value instanceof Type) return value.name;
  const text = value instanceof Uint8Array ? Buffer.from(value).toString() : toText(value);
  if (text === undefined) throw new CelError(`format() cannot write ${describeType(value)} as %s`);
  return text;
}
