import * as z from 'zod';
import { InputError } from '../../support/errors.ts';
import { didYouMean } from '../../support/suggest.ts';
import { listSome, quote } from '../../support/text.ts';

export type Path = readonly PropertyKey[];

export const text = z.string().min(1, 'must not be empty');

/** A date, which `parseMoment` reads. YAML reads one such as 20300131 as a number. */
export const moment = z.union([text, z.int()], 'expected a date, such as 2030-01-31 or 2030-01-31T18:00:00Z');

export function nonEmptyList<T extends z.ZodType>(item: T): z.ZodArray<T> {
  return z.array(item).min(1, 'the list must not be empty');
}

/** An object that refuses unknown fields, and suggests the known field that was meant. */
export function fields<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? listSome(issue.keys.map((key) => `unknown field ${quote(key)}${didYouMean(key, Object.keys(shape))}`))
        : undefined,
  });
}

/** A check that exactly one, or at most one, of `names` is set. */
export function oneOf(names: readonly string[], { optional = false } = {}): z.core.$ZodCheck<object> {
  const rule = `set ${optional ? 'at most' : 'exactly'} one of ${names.join(', ')}`;
  return z.refine<object>((value) => {
    const count = names.filter((name) => name in value).length;
    return count === 1 || (optional && count === 0);
  }, rule);
}

/**
 * Returns `value` as parsed by `schema`. Throws an `InputError` that lists the first few problems with their paths. A
 * `__proto__` key is refused at any depth. `value` must come from a parser that limits nesting.
 */
export function validate<T>(schema: z.ZodType<T>, value: unknown): T {
  refuseProtoKey(value);
  const result = schema.safeParse(value, { error: explain });
  if (result.success) return result.data;
  // List unknown fields first: a misspelt field is also reported as missing, and the misspelling is the cause.
  const isUnknownKey = ({ code }: z.core.$ZodIssue): number => Number(code === 'unrecognized_keys');
  const issues = result.error.issues.toSorted((a, b) => isUnknownKey(b) - isUnknownKey(a));
  const described = issues.map(({ path, message }) => (path.length > 0 ? `${formatPath(path)}: ${message}` : message));
  throw new InputError(listSome(described, 4, '; '));
}

/** Throws if any object in `value` has a `__proto__` key, which zod would silently ignore. */
function refuseProtoKey(value: unknown): void {
  if (typeof value !== 'object' || value === null) return;
  if (Object.hasOwn(value, '__proto__')) throw new InputError('unknown field "__proto__"');
  Object.values(value).forEach(refuseProtoKey);
}

function explain(issue: z.core.$ZodRawIssue): string | undefined {
  const { input } = issue;
  if (issue.code === 'invalid_type') {
    if (input === undefined) return 'this field is required';
    const needsQuotes = issue.expected === 'string' && (typeof input === 'number' || typeof input === 'boolean');
    const found = input === null ? 'null' : Array.isArray(input) ? 'array' : typeof input;
    return `expected ${issue.expected.replace('record', 'object')}, found ${found}${needsQuotes ? '; put it in quotes' : ''}`;
  }
  if (issue.code === 'invalid_value') return unknownChoice(input, issue.values);
  if (issue.code === 'invalid_union' && 'options' in issue && Array.isArray(issue.options)) {
    return unknownChoice((input as { type?: unknown }).type, issue.options);
  }
  return undefined;
}

function unknownChoice(given: unknown, choices: readonly unknown[]): string {
  const names = choices.map(String);
  const expected = `expected one of ${names.join(', ')}`;
  return typeof given === 'string'
    ? `unknown value ${quote(given)}${didYouMean(given, names) || `; ${expected}`}`
    : expected;
}

export function formatPath(path: Path): string {
  const segment = (key: PropertyKey): string =>
    typeof key !== 'string' ? `[${String(key)}]` : /^[a-z][\w-]*$/i.test(key) ? `.${key}` : `[${quote(key)}]`;
  return path.map(segment).join('').replace(/^\./, '');
}

/** Warns of each key that the schema lacks. For registries.conf and registries.d, where podman ignores unknown keys. */
export function warnOfUnknownKeys(value: object, { shape }: z.ZodObject, warn: (message: string) => void): void {
  const known = Object.keys(shape);
  for (const key of Object.keys(value)) {
    if (!known.includes(key)) warn(`the unknown key ${quote(key)} is ignored${didYouMean(key, known)}`);
  }
}
