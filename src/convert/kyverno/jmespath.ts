// Translates the JMESPath in the `key` of a Kyverno condition to CEL over the attestation's predicate. Where the two
// languages differ, the CEL fails, and a condition that fails is unmet.
import { compile } from '@jmespath-community/jmespath';
import { compilePattern } from '../../policy/expressions/pattern.ts';
import { InputError, messageOf } from '../../support/errors.ts';
import { printable, quote } from '../../support/text.ts';
import { celField, celLiteral, celText, withinLimit } from '../cel-text.ts';

type Node = ReturnType<typeof compile>;

export interface Operand {
  readonly cel: string;
  /** `any` is whatever the predicate holds. */
  readonly type: 'any' | 'bool' | 'number' | 'duration';
  /** What must hold for `cel` to mean what the JMESPath does. */
  readonly guards: readonly string[];
  /** Set if it is a plain path: the same path, for a field that may be missing. */
  readonly optional?: string;
  /** Set for a projection: CEL that is true if its list is missing. */
  readonly missing?: string;
}

/** An innermost `{{ … }}`. As in Kyverno, it may hold one level of single braces, such as a pattern's `{40}`. */
export const VARIABLE = /(?<!\\)\{\{((?:\{[^{}]*\}|[^{}])*)\}\}/g;
/** Kyverno's own variables, which are not read from the predicate. */
const OTHER_VARIABLES = /^(?:request|images?|element\w*|serviceAccount(?:Name|Namespace)|target|globalContext)$/;
const PREDICATE: Operand = { cel: 'statement.predicate', type: 'any', guards: [], optional: 'statement.predicate' };
/** What JMESPath's `||` passes over. */
const EMPTY_VALUES = "[null, false, '', [], {}]";
const RFC_3339_LAYOUTS = ['', '2006-01-02T15:04:05Z07:00'];

export function parseJmesPath(expression: string): Node {
  // Kyverno's dialect keeps both backslashes, and this parser keeps one.
  if (expression.includes('\\\\')) throw new InputError('a double backslash is not translated');
  try {
    return compile(expression);
  } catch (error) {
    throw new InputError(`this is not JMESPath: ${printable(messageOf(error), 120)}`);
  }
}

/** Throws an `InputError` unless `key` is one variable, made of paths, simple filters and the functions below. */
export function translateKey(key: string): Operand {
  const expression = /^\{\{(.*)\}\}$/s.exec(key.trim())?.[1];
  if (expression === undefined) throw new InputError('it must be one variable, with nothing around it');
  return translate(parseJmesPath(expression), PREDICATE);
}

/** `current` is what the expression is applied to, which JMESPath calls `@`. */
function translate(node: Node, current: Operand): Operand {
  switch (node.type) {
    case 'Current':
    case 'Identity':
      return current;
    case 'Field':
      if (current === PREDICATE && OTHER_VARIABLES.test(node.name))
        throw new InputError(`only a plain path in the predicate is translated, and ${node.name} is not in it`);
      return step(current, celField(node.name), celField(node.name, { optional: true }));
    case 'Index':
      if (node.value < 0) throw new InputError('an index from the end is not translated');
      return step(current, `[${node.value}]`, `[?${node.value}]`);
    case 'Subexpression':
    case 'IndexExpression':
    case 'Pipe':
      return translate(node.right, translate(node.left, current));
    case 'Literal':
      return literalOf(node.value);
    case 'OrExpression':
      return withDefault(translate(node.left, current), translate(node.right, current));
    case 'Projection':
    case 'FilterProjection':
      return project(node, current);
    case 'Function':
      return call(node.name, node.children, current);
    default:
      throw new InputError(`JMESPath's ${node.type} is not translated`);
  }
}

function step({ cel, guards, optional }: Operand, access: string, optionalAccess: string): Operand {
  return {
    cel: cel + access,
    type: 'any',
    guards,
    ...(optional !== undefined && { optional: optional + optionalAccess }),
  };
}

/** Kyverno pastes an inner variable into the text around it, so `'{{ a.b }}'` is the field `a.b`. */
function literalOf(value: unknown): Operand {
  if (typeof value !== 'string' || !value.includes('{{')) return { cel: celLiteral(value), type: 'any', guards: [] };
  return translateKey(value);
}

function withDefault(value: Operand, fallback: Operand): Operand {
  const found = value.optional === undefined ? value.cel : `${value.optional}.orValue(null)`;
  const orMissing = (test: string): string => (value.missing === undefined ? test : `(${value.missing} || ${test})`);
  const cel = `(${orMissing(`${found} in ${EMPTY_VALUES}`)} ? dyn(${fallback.cel}) : ${value.cel})`;
  return { cel: withinLimit(cel), type: 'any', guards: [...value.guards.map(orMissing), ...fallback.guards] };
}

/** Translates `list[*].field`, `list[].field` and `list[?name == 'text'].field`, for a plain list of objects. */
function project(node: Node & { readonly left: Node; readonly right: Node }, current: Operand): Operand {
  const list = translate(node.left.type === 'Flatten' ? node.left.child : node.left, current);
  const item: Operand = { cel: 'each', type: 'any', guards: [], optional: 'each' };
  const field = translate(node.right, item);
  if (list.optional === undefined || field.optional === undefined)
    throw new InputError('a list inside a list is not translated');
  const tests = [
    ...(node.type === 'FilterProjection' ? [filterOf(node.condition, item)] : []),
    ...(field === item ? [] : [`${field.optional}.orValue(null) != null`]),
  ];
  const kept = tests.length > 0 ? `${list.cel}.filter(each, ${tests.join(' && ')})` : list.cel;
  return {
    cel: field === item ? `dyn(${kept})` : `dyn(${kept}.map(each, ${field.cel}))`,
    type: 'any',
    missing: `${list.optional}.orValue(null) == null`,
    guards: [...list.guards, `type(${list.cel}) == list && ${list.cel}.all(each, type(each) == map)`],
  };
}

function filterOf(node: Node, item: Operand): string {
  if (node.type === 'AndExpression' || node.type === 'OrExpression')
    return `(${filterOf(node.left, item)} ${node.type === 'AndExpression' ? '&&' : '||'} ${filterOf(node.right, item)})`;
  if (node.type === 'Comparator' && (node.name === 'EQ' || node.name === 'NE') && node.right.type === 'Literal') {
    const { optional } = translate(node.left, item);
    const operator = node.name === 'EQ' ? '==' : '!=';
    if (optional !== undefined) return `${optional}.orValue(null) ${operator} ${literalOf(node.right.value).cel}`;
  }
  throw new InputError('a filter is translated only if it compares fields with literals, by == or !=');
}

function call(name: string, args: readonly Node[], current: Operand): Operand {
  const operands = args.map((each) => argumentOf(name, each, current));
  const [first = '', second = ''] = operands.map(({ cel }) => cel);
  const result = (type: Operand['type'], cel: string): Operand => ({
    cel: withinLimit(cel),
    type,
    guards: operands.flatMap(({ guards }) => guards),
  });
  switch (`${name}/${args.length}`) {
    case 'regex_match/2':
      return result('bool', `${second}.matches(${celText(patternOf(args[0]))})`);
    case 'time_since/3':
      return result('duration', timeSince(args, operands));
    case 'time_now/0':
    case 'time_now_utc/0':
      return result('any', 'now');
    case 'length/1':
      return result('number', `double(size(${first}))`);
    case 'starts_with/2':
      return result('bool', `${first}.startsWith(${second})`);
    case 'ends_with/2':
      return result('bool', `${first}.endsWith(${second})`);
    case 'contains/2':
      return result(
        'bool',
        `(type(${first}) == list ? ${second} in dyn(${first}) : dyn(${first}).contains(${second}))`,
      );
    default:
      throw new InputError(`the function ${quote(name)} is not translated; write the condition in CEL`);
  }
}

/** Kyverno would paste a list into quotes as its JSON, and then count or search that text. */
function argumentOf(name: string, node: Node, current: Operand): Operand {
  const operand = translate(node, current);
  const isPasted = node.type === 'Literal' && operand.optional !== undefined;
  if (!isPasted || !['length', 'contains'].includes(name)) return operand;
  return { ...operand, guards: [...operand.guards, `type(${operand.cel}) == string`] };
}

function textOf(node: Node | undefined): string | undefined {
  return node?.type === 'Literal' && typeof node.value === 'string' && !node.value.includes('{{')
    ? node.value
    : undefined;
}

function patternOf(node: Node | undefined): string {
  const pattern = textOf(node);
  if (pattern === undefined) throw new InputError("regex_match's pattern must be a literal");
  compilePattern(pattern);
  return pattern;
}

/** `time_since(layout, from, until)`, where an empty `until` is now. */
function timeSince([layout, , until]: readonly Node[], [, start, end]: readonly Operand[]): string {
  if (!RFC_3339_LAYOUTS.some((each) => each === textOf(layout)))
    throw new InputError("time_since is translated only for RFC 3339, which is the layout ''");
  return `${textOf(until) === '' ? 'now' : `timestamp(${end?.cel ?? ''})`} - timestamp(${start?.cel ?? ''})`;
}
