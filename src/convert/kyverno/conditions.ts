// Converts Kyverno's attestation conditions to CEL. Each compares a value from the predicate with a literal. Kyverno
// converts between text, numbers, durations and quantities first, so a condition is translated only where the CEL
// passes no more than Kyverno does.
import { tryParseJson } from '../../parse/values.ts';
import { InputError } from '../../support/errors.ts';
import { celDiffers, celLiteral, celText } from '../cel-text.ts';
import type { Fields } from '../fields.ts';
import { wildcardPattern } from '../requirements.ts';
import { type Operand, translateKey } from './jmespath.ts';

interface Condition {
  readonly expression: string;
  readonly message?: string | undefined;
}

const NUMBER = String.raw`(?:\d+\.?\d*|\.\d+)`;
const PLAIN_NUMBER = new RegExp(`^-?${NUMBER}$`);
const AMOUNT = String.raw`[+-]?${NUMBER}(?:[KMGTPE]i?|[numk]|[eE][+-]?\d+)?`;
/**
 * Matches text that Kyverno compares as a quantity, such as `2`, `1.5Gi` or `1e3`, or as a range that starts with one,
 * such as `1-5` or `1!-5`.
 */
const QUANTITY = new RegExp(`^${AMOUNT}(?:!?-.*)?$`);
/** Matches text that Kyverno compares as a duration, such as `1h30m`. */
const DURATION = new RegExp(`^[+-]?(?:${NUMBER}(?:[nuµm]?s|[mh]))+$`);

interface Membership {
  /** If the attested value is a list: whether every item must pass, or just one. */
  readonly needsAll: boolean;
  /** True if an item passes by not being among the condition's values. */
  readonly isOutside: boolean;
}

/** Kyverno's set operators. */
const MEMBERSHIPS = new Map<string, Membership>([
  ['In', { needsAll: true, isOutside: false }],
  ['AllIn', { needsAll: true, isOutside: false }],
  ['AnyIn', { needsAll: false, isOutside: false }],
  ['NotIn', { needsAll: true, isOutside: true }],
  ['AllNotIn', { needsAll: true, isOutside: true }],
  ['AnyNotIn', { needsAll: false, isOutside: true }],
]);
const COMPARISONS = new Map([
  ['GreaterThan', '>'],
  ['GreaterThanOrEquals', '>='],
  ['LessThan', '<'],
  ['LessThanOrEquals', '<='],
]);

export function convertConditions(attestation: Fields): Condition[] {
  return attestation.objects('conditions').flatMap((block) => {
    const all = block.objects('all').map(toCondition);
    const any = block.objects('any');
    if (Array.isArray(block.value.any) && any.length === 0) throw block.untranslatable('it is empty', 'any');
    if (any.length < 2) return [...all, ...any.map(toCondition)];
    // A missing field fails the whole `any` block in Kyverno, but CEL's `||` ignores an error if another operand is
    // true. So first require every key to have a value.
    const present = new Set(
      any.map(keyOf).flatMap(({ cel, type, guards }) => [...guards, `${type === 'any' ? cel : `dyn(${cel})`} != null`]),
    );
    const conditions = any.map(toCondition);
    const alternatives = conditions.map(({ expression }) => `(${expression})`).join(' || ');
    const message = conditions.flatMap((each) => each.message ?? []).join('; ') || undefined;
    return [...all, { expression: [...present, `(${alternatives})`].join(' && '), message }];
  });
}

function toCondition(condition: Fields): Condition {
  const key = keyOf(condition);
  const operator = condition.requiredText('operator');
  const test = condition.reading('value', () => testOf(key, operator, condition.raw('value')));
  const expression = key.guards.length > 0 ? [...key.guards, `(${test})`].join(' && ') : test;
  return { expression, message: condition.text('message') };
}

function keyOf(condition: Fields): Operand {
  return condition.reading('key', () => translateKey(condition.requiredText('key')));
}

function testOf(key: Operand, operator: string, value: unknown): string {
  if (/\{\{|\$[({]/.test(JSON.stringify(value ?? null)))
    throw new InputError('only a literal is translated, and no variable');
  // The operators that begin with `Duration` are older names of the same comparisons.
  const comparison = COMPARISONS.get(key.type === 'duration' ? operator.replace(/^Duration/, '') : operator);
  // Against a number that is written as text, as a ConfigMap's are, Kyverno also reads the key as a number.
  const compared = key.type === 'any' && typeof value === 'string' ? `double(${key.cel})` : key.cel;
  if (comparison !== undefined) return `${compared} ${comparison} ${boundOf(key, value)}`;
  if (key.type === 'duration') throw new InputError('a duration is translated only with LessThan and its like');
  if (operator === 'Equals' || operator === 'Equal') return equals(key, value);
  if (operator === 'NotEquals' || operator === 'NotEqual') return differs(key, value);
  const membership = MEMBERSHIPS.get(operator);
  if (!membership || key.type !== 'any') throw new InputError(`it is not translated with the operator ${operator}`);

  return membershipTest(key, operator, membership, value);
}

function membershipTest(key: Operand, operator: string, membership: Membership, value: unknown): string {
  const texts = textsOf(value);
  // Here Kyverno takes a wildcard for one only with some kinds of key.
  if (!membership.isOutside && texts.some(hasWildcard) && (operator === 'In' || !Array.isArray(value)))
    throw new InputError('a wildcard is translated only in a YAML list, with AnyIn or AllIn');
  // Kyverno also treats the value from the attestation as a wildcard, so one with `*` or `?` might match an item of the
  // list. Such a value must therefore fail a "not in" test.
  const test = (item: string): string =>
    membership.isOutside ? `!(${isAmong(item, texts)}) && !${item}.matches('[*?]')` : isAmong(item, texts);
  const ofList = membership.needsAll
    ? `size(${key.cel}) > 0 && ${key.cel}.all(item, ${test('item')})`
    : `${key.cel}.exists(item, ${test('item')})`;
  return `type(${key.cel}) == list ? ${ofList} : ${test(key.cel)}`;
}

function boundOf({ type }: Operand, value: unknown): string {
  if (type === 'duration' && typeof value === 'string' && DURATION.test(value)) return `duration(${celText(value)})`;
  if (type === 'duration' && Number.isInteger(value)) return `duration('${String(value)}s')`;
  const number = type === 'number' || type === 'any' ? numberOf(value) : undefined;
  if (number === undefined) throw new InputError('only a number is translated, or a duration after time_since');
  return celLiteral(number);
}

function numberOf(value: unknown): number | undefined {
  if (typeof value === 'string' && PLAIN_NUMBER.test(value)) return Number(value);
  return typeof value === 'number' && Number.isFinite(value) ? value : undefined;
}

function equals(key: Operand, value: unknown): string {
  if (key.type === 'bool' && typeof value === 'boolean') return value ? key.cel : `!${key.cel}`;
  if (key.type === 'any' && typeof value === 'string' && PLAIN_NUMBER.test(value))
    return `${key.cel} in ${celLiteral(withNumbers([value]))}`;
  if (typeof value !== 'string' || !hasWildcard(value)) return `${key.cel} == ${scalarOf(key, value)}`;
  // Kyverno compares a key that reads as a quantity by its value, and then no wildcard matches.
  const notQuantity = /^[*?\d.+-]/.test(value) ? ` && !${key.cel}.matches(${celText(`^${AMOUNT}$`)})` : '';
  return matchesWildcard(key.cel, value) + notQuantity;
}

function differs(key: Operand, value: unknown): string {
  if (
    typeof value === 'string' &&
    key.type === 'any' &&
    (QUANTITY.test(value) || DURATION.test(value) || hasWildcard(value))
  )
    throw new InputError('with NotEquals, only a literal is translated, with no wildcard, duration or quantity');
  const literal = scalarOf(key, value);
  return key.type === 'any' ? celDiffers(key.cel, literal) : `${key.cel} != ${literal}`;
}

function scalarOf({ type }: Operand, written: unknown): string {
  const value = type === 'number' ? numberOf(written) : written;
  const types = { any: ['string', 'number', 'boolean'], bool: ['boolean'], number: ['number'], duration: [] };
  if (!(types[type] as string[]).includes(typeof value))
    throw new InputError("only a literal of the key's own type is translated");
  return celLiteral(value);
}

/** A list may also be one text, or be written as JSON in a text, which is how a ConfigMap holds one. */
function textsOf(value: unknown): string[] {
  if (typeof value === 'string' && /^[a-z][\w./:@-]*$/i.test(value)) return [value];
  const list = typeof value === 'string' ? tryParseJson(value) : value;
  if (Array.isArray(list) && list.every((each) => typeof each === 'string')) return list;
  throw new InputError('only a list of text is translated');
}

function isAmong(item: string, texts: readonly string[]): string {
  const patterns = texts.filter(hasWildcard).map((each) => matchesWildcard(item, each));
  return [`${item} in ${celLiteral(withNumbers(texts.filter((each) => !hasWildcard(each))))}`, ...patterns].join(
    ' || ',
  );
}

/** Adds the numbers that Kyverno would print as one of `texts`. */
function withNumbers(texts: readonly string[]): unknown[] {
  return [...texts, ...texts.filter((text) => /^-?(?:0|[1-9]\d{0,5})$/.test(text)).map(Number)];
}

function hasWildcard(text: string): boolean {
  return /[*?]/.test(text);
}

function matchesWildcard(value: string, wildcard: string): string {
  return `${value}.matches(${celText(`(?s)^${wildcardPattern(wildcard)}$`)})`;
}
