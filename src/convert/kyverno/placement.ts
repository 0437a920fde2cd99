// Works out in which namespaces a Kyverno rule applies, and in which mode. Where a namespace selector cannot express a
// filter, the result errs on the strict side: a `match` covers more pods, and an `exclude` fewer.
import type { LabelRule, Mode } from '../../policy/policy.ts';
import type { Conversion } from '../conversion.ts';
import type { Fields } from '../fields.ts';
import { named, readSelector, type Selector, without } from '../namespaces.ts';
import { isWorkloadKind, NO_PODS } from '../workload-kinds.ts';

export interface Placement {
  readonly mode: Mode;
  readonly selector: Selector;
}

/**
 * Upper and lower bounds on what a filter matches. It matches nothing outside the namespaces of `atMost`, and every pod
 * in those of `atLeast`. A `match` uses the upper bound and an `exclude` the lower, so both err on the strict side.
 */
interface Bounds {
  readonly atMost: Selector;
  /** The namespaces in which the filter is known to match every pod. Undefined if there are none. */
  readonly atLeast: Selector | undefined;
}

interface Filter extends Bounds {
  /** False if it names only kinds that neither are pods nor make them. */
  readonly hasWorkloads: boolean;
}

const USER_FIELDS = ['subjects', 'roles', 'clusterRoles'];
const OBJECT_FIELDS = ['name', 'names', 'selector', 'annotations'];
const POD_KINDS = ['*', 'Pod', 'v1/Pod', '*/Pod'];
/** True if the text has a wildcard or a variable, which could expand to anything. */
const hasWildcard = (text: string): boolean => ['*', '?', '{{'].some((each) => text.includes(each));

export function ruleSelectors(rule: Fields, conversion: Conversion): Selector[] {
  const filters = filtersOf(rule.section('match'), conversion);
  const matches = filters.filter(({ hasWorkloads }) => hasWorkloads).map(({ atMost }) => atMost);
  if (filters.length > 0 && matches.length === 0) {
    conversion.problems.add(`${rule.placeOf('match')}: ${NO_PODS}`);
    return [];
  }
  const isEverywhere = matches.length === 0 || matches.some((selector) => selector.length === 0);
  let selectors = isEverywhere ? [[]] : matches;
  for (const { atLeast } of filtersOf(rule.section('exclude'), conversion))
    if (atLeast) selectors = without(selectors, atLeast);
  // Deduplicate: filters that differ only in dropped fields, such as `kinds`, give the same selector.
  return [...new Map(selectors.map((selector) => [JSON.stringify(selector), selector])).values()];
}

/** Reads a failure action as a mode: `Enforce` gives `enforce`, and `Audit` gives the mode in `lenient`. */
export function actionOf(holder: Fields, key: string, lenient: Mode): Mode | undefined {
  const action = holder.choice(key, ['Enforce', 'Audit', 'enforce', 'audit']);
  return action && (action.toLowerCase() === 'enforce' ? 'enforce' : lenient);
}

/**
 * Returns a policy's mode for each set of namespaces. The first of its `validationFailureActionOverrides` that matches
 * a namespace wins.
 */
export function policyPlacements(spec: Fields, lenient: Mode, conversion: Conversion): Placement[] {
  const placements: Placement[] = [];
  let rest: Selector[] = [[]];
  for (const override of spec.objects('validationFailureActionOverrides')) {
    const mode = actionOf(override, 'action', lenient) ?? 'enforce';
    const { atMost, atLeast } = namespaceBounds(override, conversion);
    override.finish();
    if (!override.has('namespaces') && !override.has('namespaceSelector')) continue;
    const selected = mode === 'enforce' ? atMost : atLeast;
    if (!selected) continue;
    placements.push(...rest.map((selector) => ({ mode, selector: [...selector, ...selected] })));
    rest = without(rest, selected);
  }
  const mode = actionOf(spec, 'validationFailureAction', lenient) ?? lenient;
  return [...rest.map((selector) => ({ mode, selector })), ...placements];
}

/**
 * For each filter in a `match` or `exclude` block, returns the namespaces that it matches at most and at least. The
 * block matches if any of the returned filters does, so the filters under `all` are merged into one.
 */
function filtersOf(block: Fields, conversion: Conversion): Filter[] {
  const read = (filter: Fields): Filter[] => filterBounds(filter, conversion);
  const any = block.objects('any').flatMap(read);
  const all = block.objects('all').flatMap(read);
  const own = read(block);
  // An unknown field might change which namespaces are meant.
  block.finish();
  if ([any, all, own].filter(({ length }) => length > 0).length > 1)
    throw block.untranslatable('expected only one of any, all and resources');
  if (all.length === 0) return [...any, ...own];
  const isKnown = all.length === block.objects('all').length && all.every(({ atLeast }) => atLeast);
  return [
    {
      hasWorkloads: all.every(({ hasWorkloads }) => hasWorkloads),
      atMost: all.flatMap(({ atMost }) => atMost),
      atLeast: isKnown ? all.flatMap(({ atLeast }) => atLeast ?? []) : undefined,
    },
  ];
}

/**
 * Returns the namespaces that a `match` or `exclude` filter matches at most and at least, as a list of one item. The
 * list is empty if the filter is empty.
 */
function filterBounds(filter: Fields, conversion: Conversion): Filter[] {
  const resources = filter.section('resources');
  conversion.leaveOut(filter, USER_FIELDS);
  conversion.leaveOut(resources, OBJECT_FIELDS);
  const kinds = resources.texts('kinds');
  const operations = resources.texts('operations');
  const hasPods = kinds.length === 0 || kinds.some((kind) => POD_KINDS.includes(kind));
  const hasWrites = operations.length === 0 || ['CREATE', 'UPDATE'].every((each) => operations.includes(each));
  const hasWorkloads = hasPods || kinds.some(isWorkloadKind);
  if (!hasWorkloads) conversion.warn(resources.placeOf('kinds'), 'Countersign does not see these kinds');
  else if (!hasPods) conversion.leaveOut(resources, ['kinds']);
  if (!hasWrites) conversion.leaveOut(resources, ['operations']);
  const { atMost, atLeast } = namespaceBounds(resources, conversion);
  const hasUsers = USER_FIELDS.some((key) => filter.has(key));
  if (!hasUsers && !filter.has('resources')) return [];
  const isByNamespace = hasPods && hasWrites && !hasUsers && !OBJECT_FIELDS.some((key) => resources.has(key));
  return [{ hasWorkloads, atMost, atLeast: isByNamespace ? atLeast : undefined }];
}

function namespaceBounds(holder: Fields, conversion: Conversion): Bounds {
  const written = holder.texts('namespaces');
  const names = written.includes('*') ? [] : written;
  const plainNames = names.filter((name) => !hasWildcard(name));
  const rules = readSelector(holder.section('namespaceSelector'));
  const plainRules = rules.filter(({ key, values = [] }) => ![key, ...values].some(hasWildcard));
  const areNamesPlain = plainNames.length === names.length;
  const areRulesPlain = plainRules.length === rules.length;
  const stricter = 'a wildcard has no equivalent, so the policy holds in more namespaces; list them by name';
  if (!areNamesPlain)
    conversion.warn(holder.placeOf('namespaces'), `${stricter} in place of ${names.filter(hasWildcard).join(', ')}`);
  if (!areRulesPlain) conversion.warn(holder.placeOf('namespaceSelector'), stricter);
  const byName: LabelRule[] = plainNames.length > 0 ? [named(plainNames)] : [];
  return {
    atMost: [...(areNamesPlain ? byName : []), ...plainRules],
    atLeast: areRulesPlain && (areNamesPlain || byName.length > 0) ? [...byName, ...rules] : undefined,
  };
}
