// Fills in the variables that a Kyverno rule's `context` defines, where their values are known without a cluster: a
// literal, or a ConfigMap that is in the input.
import { dig, isObject } from '../../parse/values.ts';
import { InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { configMapIn } from '../config-map-input.ts';
import type { Conversion } from '../conversion.ts';
import { Fields } from '../fields.ts';
import { parseJmesPath, VARIABLE } from './jmespath.ts';

/** Kyverno does not fill variables into these. */
const STATIC_FIELDS = ['image', 'imageReferences', 'skipImageReferences'];
const MAX_PASSES = 8;
const MAX_TEXT_LENGTH = 2 ** 20;

/**
 * Returns a `verifyImages` entry with the variables of the rule's context filled in. Any other variable stays, since in
 * a condition it means a field of the predicate. Throws if one names the context and has no known value.
 */
export function withContext(entry: Fields, rule: Fields, conversion: Conversion): Fields {
  const definitions = new Map(rule.parts('context').map((each) => [each.requiredText('name'), each]));
  if (definitions.size === 0) return entry;
  const valueOf = (expression: string, depth = 0): unknown => {
    if (!rootNamesIn(expression).some((name) => definitions.has(name))) return undefined;
    const [name = '', ...path] = pathOf(parseJmesPath(expression));
    const definition = depth < MAX_PASSES ? definitions.get(name) : undefined;
    const value =
      definition &&
      dig(
        defined(definition, (inner) => valueOf(inner, depth + 1), conversion),
        ...path,
      );
    if (value === undefined) throw new InputError(`the variable ${quote(expression.trim())} has no value`);
    return value;
  };
  const filled = Object.entries(entry.value).map(([key, value]) => [
    key,
    STATIC_FIELDS.includes(key) ? value : entry.reading(key, () => fill(value, valueOf)),
  ]);
  const result = new Fields(Object.fromEntries(filled), entry.place);
  // An inner variable that is still there, such as the request's namespace, kept the one around it from being filled.
  const leftNames = [...JSON.stringify(result.value).matchAll(/\{\{[\s\\"]*([\w-]+)/g)].map(([, name = '']) => name);
  const stuck = leftNames.find((name) => definitions.has(name));
  if (stuck === undefined) return result;
  throw entry.untranslatable(`a variable from ${quote(stuck)} depends on the request; write one rule for each value`);
}

/** Returns the names in an expression that follow no dot. A condition's expression is parsed later, and need not parse yet. */
function rootNamesIn(expression: string): string[] {
  const rest = expression.replace(/'[^']*'|\.\s*(?:\w+|"[^"]*")/g, '');
  return [...rest.matchAll(/"([^"]*)"|[\w-]+/g)].map(([word, quoted]) => quoted ?? word);
}

function fill(value: unknown, valueOf: (expression: string) => unknown): unknown {
  if (Array.isArray(value)) return value.map((each) => fill(each, valueOf));
  if (isObject(value))
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, fill(each, valueOf)]));
  let text = value;
  // A variable may stand inside another, and a value may hold one.
  for (let pass = 0; pass < MAX_PASSES && typeof text === 'string'; pass++) {
    const [whole, expression = ''] = new RegExp(VARIABLE).exec(text) ?? [];
    text = whole === text ? (valueOf(expression) ?? text) : pasteInto(text, valueOf);
    if (typeof text === 'string' && text.length > MAX_TEXT_LENGTH) throw new InputError('a variable holds itself');
  }
  return text;
}

function pasteInto(text: string, valueOf: (expression: string) => unknown): string {
  return text.replace(VARIABLE, (written, expression: string) => {
    const value = valueOf(expression) ?? written;
    return typeof value === 'string' ? value : JSON.stringify(value);
  });
}

function pathOf(node: ReturnType<typeof parseJmesPath>): string[] {
  if (node.type === 'Field') return [node.name];
  if (node.type === 'Subexpression') return [...pathOf(node.left), ...pathOf(node.right)];
  throw new InputError('of a variable from the context, only a plain path is translated');
}

function defined(definition: Fields, valueOf: (expression: string) => unknown, conversion: Conversion): unknown {
  const form = definition.oneOf(['configMap', 'variable', 'apiCall', 'imageRegistry', 'globalReference']);
  const holder = definition.section(form);
  const onlyInCluster = definition.untranslatable(
    'its value is known only in a cluster; write that value in its place',
    form,
  );
  if (form === 'configMap') {
    const reference = { name: holder.requiredText('name'), namespace: holder.text('namespace') ?? 'default' };
    if (JSON.stringify(reference).includes('{{')) throw onlyInCluster;
    return configMapIn(reference, conversion);
  }
  if (form !== 'variable' || (holder.has('jmesPath') && holder.has('value'))) throw onlyInCluster;
  const value = holder.has('jmesPath')
    ? valueOf(holder.requiredText('jmesPath'))
    : (holder.raw('value') ?? holder.raw('default'));
  if (value === undefined) throw onlyInCluster;
  return value;
}
