// Sets of namespaces, as label selectors. A namespace's name is also a label, so a selector can hold a list of names.
import { type LabelRule, NAME_LABEL } from '../policy/policy.ts';
import type { WrittenSettings } from '../policy/schema/settings.ts';
import { InputError } from '../support/errors.ts';
import type { Fields } from './fields.ts';

/** Selects the namespaces that match every rule. An empty selector selects all namespaces. */
export type Selector = readonly LabelRule[];

const OPPOSITES = { In: 'NotIn', NotIn: 'In', Exists: 'DoesNotExist', DoesNotExist: 'Exists' } as const;
const MAX_SELECTORS = 64;

export function named(names: readonly string[]): LabelRule {
  return { key: NAME_LABEL, operator: 'In', values: names };
}

export function readSelector(selector: Fields): LabelRule[] {
  const exact = Object.entries(selector.textMap('matchLabels'));
  const expressions = selector.objects('matchExpressions').map((rule): LabelRule => {
    const operator = rule.choice('operator', ['In', 'NotIn', 'Exists', 'DoesNotExist']);
    const values = rule.texts('values');
    if (!operator || operator.endsWith('In') !== values.length > 0)
      throw rule.untranslatable('In and NotIn need values; Exists and DoesNotExist take none');
    return { key: rule.requiredText('key'), operator, ...(values.length > 0 && { values }) };
  });
  return [...exact.map(([key, value]): LabelRule => ({ key, operator: 'In', values: [value] })), ...expressions];
}

/**
 * Returns selectors for the namespaces that match any of `selectors` but do not match `excluded`. A namespace escapes
 * `excluded` by failing any one of its rules, and a selector has no OR. So each selector is copied once for each rule,
 * with that rule negated. Throws if that makes more than `MAX_SELECTORS`.
 */
export function without(selectors: readonly Selector[], excluded: Selector): Selector[] {
  const rest = selectors.flatMap((selector) =>
    excluded.map((rule) => [...selector, { ...rule, operator: OPPOSITES[rule.operator] }]),
  );
  if (rest.length > MAX_SELECTORS) throw new InputError(`its namespaces would take over ${MAX_SELECTORS} policies`);
  return rest;
}

/** Returns the namespace names that a selector is limited to, or undefined if it has no `In` rule on the name. */
export function namesOf(selector: Selector): string[] | undefined {
  const rules = selector.filter(isByName);
  const isSelected = (name: string): boolean =>
    rules.every(({ operator, values = [] }) => values.includes(name) === (operator === 'In'));
  return rules.find(({ operator }) => operator === 'In')?.values?.filter(isSelected);
}

export function placementSettings(selector: Selector): Pick<WrittenSettings, 'namespaces' | 'namespaceSelector'> {
  const namespaces = namesOf(selector);
  const matchLabels = new Map<string, string>();
  const matchExpressions = [];
  for (const { key, operator, values } of selector.filter((rule) => !namespaces || !isByName(rule))) {
    const [value, other] = values ?? [];
    if (operator === 'In' && value !== undefined && other === undefined && !matchLabels.has(key))
      matchLabels.set(key, value);
    else matchExpressions.push({ key, operator, values: values && [...values] });
  }
  const namespaceSelector = {
    ...(matchLabels.size > 0 && { matchLabels: Object.fromEntries(matchLabels) }),
    ...(matchExpressions.length > 0 && { matchExpressions }),
  };
  return { namespaces, ...(Object.keys(namespaceSelector).length > 0 && { namespaceSelector }) };
}

function isByName({ key, operator }: LabelRule): boolean {
  return key === NAME_LABEL && operator.endsWith('In');
}
