// Converts Kyverno's attestation conditions to CEL. Only a comparison of a plain field path, such as `{{ a.b[0] }}`,
// with a literal is supported, because no other condition means the same in Kyverno and in CEL.
import type { Fields } from '../fields.ts';
import { celText } from '../requirements.ts';

interface Condition {
  readonly expression: string;
  readonly message?: string | undefined;
}

const NAME = String.raw`[A-Za-z_]\w*`;
const QUOTED_NAME = String.raw`"[\w ./-]+"`;
/** Matches a Kyverno variable that is only a field path, such as `{{ scanner."result-v2".findings[0] }}`. */
const PLAIN_PATH = new RegExp(String.raw`^\{\{\s*(${NAME}(?:\.${NAME}|\.${QUOTED_NAME}|\[\d+\])*)\s*\}\}$`);
/** Kyverno's own variables, which are not read from the predicate. */
const OTHER_VARIABLES = /^(?:request|images?|element\w*|serviceAccount(?:Name|Namespace)|target|globalContext)\b/;

const NUMBER = String.raw`(?:\d+\.?\d*|\.\d+)`;
/**
 * Matches text that Kyverno compares as a quantity, such as `2`, `1.5Gi` or `1e3`, or as a range that starts with one,
 * such as `1-5` or `1!-5`.
 */
const QUANTITY = new RegExp(String.raw`^[+-]?${NUMBER}(?:[KMGTPE]i?|[numk]|[eE][+-]?\d+)?(?:!?-.*)?$`);
/** Matches text that Kyverno compares as a duration, such as `1h30m`. */
const DURATION = new RegExp(`^[+-]?(?:${NUMBER}(?:[nuµm]?s|[mh]))+$`);
const WILDCARDS_AND_VARIABLES = ['*', '?', '{{', '$('];

/**
 * Kyverno's set operators. If the attested value is a list, `needsAll` says whether every item must pass or just one.
 * `isOutside` means that an item passes by not being among the condition's values.
 */
const MEMBERSHIPS = new Map([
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
    // true. So first require every field to be present.
    const present = [...new Set(any.map(pathOf))].map((path) => `${path} != null`);
    const conditions = any.map(toCondition);
    const alternatives = conditions.map(({ expression }) => `(${expression})`).join(' || ');
    const message = conditions.flatMap((each) => each.message ?? []).join('; ') || undefined;
    return [...all, { expression: [...present, `(${alternatives})`].join(' && '), message }];
  });
}

function toCondition(condition: Fields): Condition {
  return { expression: expressionOf(condition), message: condition.text('message') };
}

function pathOf(condition: Fields): string {
  const path = PLAIN_PATH.exec(condition.requiredText('key').trim())?.[1];
  if (path === undefined || OTHER_VARIABLES.test(path))
    throw condition.untranslatable('only a plain path in the predicate is translated, with no function', 'key');
  // JMESPath's `."a-b"` is CEL's `['a-b']`.
  return `statement.predicate.${path.replace(/\."([^"]+)"/g, "['$1']")}`;
}

function expressionOf(condition: Fields): string {
  const path = pathOf(condition);
  const operator = condition.requiredText('operator');
  const value = condition.raw('value');
  const comparison = COMPARISONS.get(operator);
  if (comparison !== undefined && typeof value === 'number')
    return `${path} ${comparison} ${literalOf(value, condition)}`;
  if (operator === 'Equals' || operator === 'Equal') return `${path} == ${literalOf(value, condition)}`;
  if (operator === 'NotEquals' || operator === 'NotEqual') {
    // In CEL, values of different types are always unequal, but Kyverno coerces them first and may find them equal.
    // Also require the same type, so that the result never passes where Kyverno would fail.
    const literal = literalOf(value, condition);
    return `type(${path}) == type(${literal}) && ${path} != ${literal}`;
  }
  const membership = MEMBERSHIPS.get(operator);
  if (!membership || !Array.isArray(value) || !value.every((each) => typeof each === 'string'))
    throw condition.untranslatable('it is not translated with this value', 'operator');
  const list = `[${value.map((each) => literalOf(each, condition)).join(', ')}]`;
  // Kyverno also treats the value from the attestation as a wildcard, so one with `*` or `?` might match an item of the
  // list. Such a value must therefore fail a "not in" test.
  const test = (item: string): string =>
    membership.isOutside ? `!(${item} in ${list}) && !${item}.matches('[*?]')` : `${item} in ${list}`;
  const ofList = membership.needsAll
    ? `size(${path}) > 0 && ${path}.all(item, ${test('item')})`
    : `${path}.exists(item, ${test('item')})`;
  return `type(${path}) == list ? ${ofList} : ${test(path)}`;
}

/** True if Kyverno compares the text literally, and not as a quantity, duration, wildcard or variable. */
function isPlainText(text: string): boolean {
  return !QUANTITY.test(text) && !DURATION.test(text) && !WILDCARDS_AND_VARIABLES.some((each) => text.includes(each));
}

function literalOf(value: unknown, condition: Fields): string {
  if (typeof value === 'boolean') return String(value);
  // Numbers in JSON are doubles to CEL.
  if (typeof value === 'number' && Number.isFinite(value))
    return Number.isInteger(value) ? value.toFixed(1) : String(value);
  if (typeof value === 'string' && isPlainText(value)) return celText(value);
  throw condition.untranslatable('only a literal is translated, with no wildcard, duration or quantity', 'value');
}
