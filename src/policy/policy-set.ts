import { contentId } from '../support/bytes.ts';
import { getOrCreate } from '../support/values.ts';
import { type NamedHosts, PolicyAccess, toNamedHosts } from './access.ts';
import {
  type InvalidPolicy,
  invalidPolicy,
  type LabelRule,
  type LoadedPolicy,
  type Placement,
  type Policy,
} from './policy.ts';

export interface BoundPolicy {
  readonly policy: Policy;
  readonly access: PolicyAccess;
  /** Names the policy together with all that it inherits. */
  readonly id: string;
}

/** A policy that applies to a namespace. */
export type Binding = BoundPolicy | { readonly policy: InvalidPolicy; readonly access?: undefined };

export type Labels = Readonly<Record<string, string>>;

/** Where the policies in force come from. A promise means that a change is still being loaded. */
export interface PolicyProvider {
  policiesFor(namespace: string): readonly Binding[] | Promise<readonly Binding[]>;
}

const NO_POLICY: readonly Binding[] = [{ policy: invalidPolicy({ name: '' }, 'no cluster policy is installed') }];

/** One version of the cluster and directory policies. */
export class PolicySet {
  readonly policies: readonly LoadedPolicy[];
  readonly needsLabels: boolean;
  readonly #named: NamedHosts;
  readonly #bindings: readonly Binding[];
  readonly #namespaceBindings = new WeakMap<Policy, { inherited: readonly Policy[]; binding: BoundPolicy }>();

  constructor(all: readonly LoadedPolicy[]) {
    const policies = all.filter((policy) => !standsAside(policy, all));
    this.policies = policies.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    this.needsLabels = policies.some(({ selector }) => selector !== undefined);
    this.#named = toNamedHosts(policies.flatMap((policy) => (policy.valid ? policy.namedHosts : [])));
    this.#bindings = this.policies.map((policy) => (policy.valid ? this.#bind(policy, []) : { policy }));
  }

  /** What is not known cannot exempt: with no namespace or no labels, a policy that might apply does. */
  select(namespace?: string, labels?: Labels, own: readonly LoadedPolicy[] = []): readonly Binding[] {
    if (this.policies.length === 0) return NO_POLICY;
    const selected = this.#bindings.filter(({ policy }) => applies(policy, namespace, labels));
    if (own.length === 0) return selected;
    const valid = selected.flatMap(({ policy }) => (policy.valid ? policy : []));
    // A policy on trial must not redirect the namespace policies that are enforced.
    const enforcing = valid.filter(({ mode }) => mode === 'enforce');
    const inherited = enforcing.length > 0 ? enforcing : valid;
    return [...selected, ...own.map((policy) => (policy.valid ? this.#bindOwn(policy, inherited) : { policy }))];
  }

  #bindOwn(policy: Policy, inherited: readonly Policy[]): BoundPolicy {
    const known = this.#namespaceBindings.get(policy)?.inherited;
    if (known?.length !== inherited.length || known.some((each, index) => each !== inherited[index])) {
      this.#namespaceBindings.delete(policy);
    }
    return getOrCreate(this.#namespaceBindings, policy, () => ({ inherited, binding: this.#bind(policy, inherited) }))
      .binding;
  }

  #bind(policy: Policy, inherited: readonly Policy[]): BoundPolicy {
    const layers = [policy, ...inherited];
    const access = new PolicyAccess(layers, this.#named, policy.namespace);
    return { policy, access, id: contentId(access.id, ...layers.map(({ id }) => id)) };
  }
}

/** The chart's default gives way to any other policy. If it enforces, only to one that enforces too. */
function standsAside(policy: LoadedPolicy, all: readonly LoadedPolicy[]): boolean {
  const isPlaceholder = (each: LoadedPolicy): boolean => each.valid && each.isPlaceholder;
  if (!isPlaceholder(policy)) return false;
  return all.some((other) => !isPlaceholder(other) && (policy.mode !== 'enforce' || other.mode === 'enforce'));
}

function applies(
  { namespaces, selector }: Placement,
  namespace: string | undefined,
  labels: Labels | undefined,
): boolean {
  if (namespace && namespaces && !namespaces.has(namespace)) return false;
  return !selector || !labels || selector.every((rule) => matches(rule, labels));
}

function matches({ key, operator, values = [] }: LabelRule, labels: Labels): boolean {
  const value = Object.hasOwn(labels, key) ? labels[key] : undefined;
  if (operator === 'Exists' || operator === 'DoesNotExist') return (value !== undefined) === (operator === 'Exists');
  return (value !== undefined && values.includes(value)) === (operator === 'In');
}
