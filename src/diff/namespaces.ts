// Divides the namespaces of a policy by which other policies are sure to apply there too.
import { applies, matchesLabels } from '../policy/in-force/policy-set.ts';
import { type LabelRule, NAME_LABEL, type Placement } from '../policy/policy.ts';

/** Some of a policy's namespaces. */
export interface Region {
  readonly has: (name: string) => boolean;
  readonly hasMoreThan: (count: number) => boolean;
  /** Unset if the region is not limited to a list of names. */
  readonly names: readonly string[] | undefined;
}

export function regionsOf<T extends Placement>(policy: Placement, others: readonly T[]): [Region, T[]][] {
  const named = new Set([policy, ...others].flatMap(namesIn));
  const unnamed = differentFrom([...named]);
  const sureIn = (name: string): T[] => others.filter((other) => surelyApplies(other, policy, name));
  const ours = [...named, unnamed].filter((name) => applies(policy, name, undefined));
  const groups = Map.groupBy(ours, (name) => others.map((other) => surelyApplies(other, policy, name)).join());
  return [...groups.values()].map((names) => {
    const isOpen = names.includes(unnamed);
    const region = {
      has: (name: string) => (named.has(name) ? names.includes(name) : isOpen),
      hasMoreThan: (count: number) => isOpen || names.length > count,
      names: isOpen ? undefined : names,
    };
    return [region, sureIn(names[0] ?? unnamed)];
  });
}

/** True if `other` applies in every namespace that `policy` does. */
export function appliesWherever(other: Placement, policy: Placement): boolean {
  return regionsOf(policy, [other]).every(([, sure]) => sure.length > 0);
}

function namesIn({ namespaces = new Set(), selector = [] }: Placement): string[] {
  return [...namespaces, ...selector.flatMap(({ key, values = [] }) => (key === NAME_LABEL ? values : []))];
}

/** True if `other` applies to the namespace `name`, under any labels that make `policy` apply to it. */
function surelyApplies(other: Placement, policy: Placement, name: string): boolean {
  const followsFromOurs = (rule: LabelRule): boolean => {
    const given = policy.selector?.filter(({ key }) => key === rule.key) ?? [];
    const values = [rule, ...given].flatMap((each) => each.values ?? []);
    const cases = [{}, ...[...values, differentFrom(values)].map((value) => ({ [rule.key]: value }))];
    return (rule.key === NAME_LABEL ? [{ [NAME_LABEL]: name }] : cases)
      .filter((labels) => given.every((each) => matchesLabels(each, labels)))
      .every((labels) => matchesLabels(rule, labels));
  };
  return (other.namespaces?.has(name) ?? true) && (other.selector ?? []).every(followsFromOurs);
}

function differentFrom(texts: readonly string[]): string {
  return `${texts.join('')}?`;
}
