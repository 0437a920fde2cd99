// Kyverno's conditions on an attestation, as CEL. Only a plain path against a literal means the same in both.
import type { Fields } from '../fields.ts';
import { celText } from '../requirements.ts';

interface Condition {
  readonly expression: string;
  readonly message?: string | undefined;
}

const PLAIN_PATH = /^\{\{\s*([A-Za-z_]\w*(?:\.[A-Za-z_]\w*|\."[\w ./-]+"|\[\d+\])*)\s*\}\}$/;
const OTHER_VARIABLES = /^(?:request|images?|element\w*|serviceAccount(?:Name|Namespace)|target|globalContext)\b/;
/** Kyverno reads these as wildcards, variables, ranges, durations or quantities, and not as text. */
const SPECIAL_TEXT =
  /[*?]|\{\{|\$\(|^[+-]?[\d.]+(?:[KMGTPE]i?|[numk]|[eE][+-]?\d+)?(?:!?-.*)?$|^[+-]?(?:[\d.]+(?:[nuµm]?s|[mh]))+$/;
const COMPARISONS = new Map([
  ['GreaterThan', '>'],
  ['GreaterThanOrEquals', '>='],
  ['LessThan', '<'],
  ['LessThanOrEquals', '<='],
]);

export function convertConditions(attestation: Fields): Condition[] {
  return attestation.objects('conditions').flatMap((block) => {
    const [all, any] = [block.objects('all').map(toCondition), block.objects('any')];
    if (Array.isArray(block.value.any) && any.length === 0) throw block.untranslatable('it is empty', 'any');
    if (any.length < 2) return [...all, ...any.map(toCondition)];
    // A missing field fails in Kyverno, while CEL's `||` would pass over it.
    const present = [...new Set(any.map(pathOf))].map((path) => `${path} != null`);
    const alternatives = any.map((each) => `(${toCondition(each).expression})`).join(' || ');
    return [...all, { expression: [...present, `(${alternatives})`].join(' && ') }];
  });
}

function toCondition(condition: Fields): Condition {
  return { expression: expressionOf(condition), message: condition.text('message') };
}

function pathOf(condition: Fields): string {
  const path = PLAIN_PATH.exec(condition.requiredText('key').trim())?.[1];
  if (path === undefined || OTHER_VARIABLES.test(path))
    throw condition.untranslatable('only a plain path in the predicate is translated, with no function', 'key');
  return `statement.predicate.${path.replace(/\."([^"]+)"/g, "['$1']")}`;
}

function expressionOf(condition: Fields): string {
  const [path, operator, value] = [pathOf(condition), condition.requiredText('operator'), condition.raw('value')];
  const comparison = COMPARISONS.get(operator);
  if (comparison !== undefined && typeof value === 'number')
    return `${path} ${comparison} ${literalOf(value, condition)}`;
  if (/^Equals?$/.test(operator)) return `${path} == ${literalOf(value, condition)}`;
  if (/^NotEquals?$/.test(operator)) {
    // To CEL, a value of another type always differs. Kyverno would convert it first.
    const literal = literalOf(value, condition);
    return `type(${path}) == type(${literal}) && ${path} != ${literal}`;
  }
  const [isMembership, quantifier, negation] = /^(Any|All)?(Not)?In$/.exec(operator) ?? [];
  if (!isMembership || !Array.isArray(value) || !value.every((each) => typeof each === 'string'))
    throw condition.untranslatable('it is not translated with this value', 'operator');
  const list = `[${value.map((each) => literalOf(each, condition)).join(', ')}]`;
  // Kyverno takes the attested text for a wildcard too.
  const test = (item: string): string =>
    negation ? `!(${item} in ${list}) && !${item}.matches('[*?]')` : `${item} in ${list}`;
  const ofList =
    quantifier === 'Any'
      ? `${path}.exists(item, ${test('item')})`
      : `size(${path}) > 0 && ${path}.all(item, ${test('item')})`;
  return `type(${path}) == list ? ${ofList} : ${test(path)}`;
}

function literalOf(value: unknown, condition: Fields): string {
  if (typeof value === 'boolean') return String(value);
  // Numbers in JSON are doubles to CEL.
  if (typeof value === 'number' && Number.isFinite(value))
    return Number.isInteger(value) ? value.toFixed(1) : String(value);
  if (typeof value === 'string' && !SPECIAL_TEXT.test(value)) return celText(value);
  throw condition.untranslatable('only a literal is translated, with no wildcard, duration or quantity', 'value');
}
