import { contentId } from '../../support/bytes.ts';
import {
  invalidPolicy,
  type InvalidPolicy,
  type LabelRule,
  type LoadedPolicy,
  NAME_LABEL,
  type Placement,
  type Policy,
  versionOf,
} from '../policy.ts';
import { LayeredRegistryConfig, type NamedHosts, toNamedHosts } from './registry-config.ts';

/** A policy together with its registry settings. Its `id` also covers the policies that it inherits from. */
export interface EffectivePolicy extends Policy {
  readonly registryConfig: LayeredRegistryConfig;
  /** The version of the policy itself, whatever it inherits. */
  readonly version: string;
}

/** A policy that applies to a namespace. */
export type PolicyInForce = EffectivePolicy | InvalidPolicy;

export type Labels = Readonly<Record<string, string>>;

export interface PolicyProvider {
  policiesFor(namespace: string): Promise<readonly PolicyInForce[]>;
}

const NO_POLICY = invalidPolicy({ name: '' }, 'no cluster policy is installed');

/**
 * An immutable snapshot of the administrator's policies (cluster ConfigMaps and `--policy` folders), which selects
 * those that apply to a namespace.
 */
export class PolicySet {
  readonly policies: readonly PolicyInForce[];
  readonly needsLabels: boolean;
  readonly #named: NamedHosts;
  /**
   * Caches each namespace policy joined with the mirrors, signature servers and CAs that it inherits from the
   * administrator's policies. `inherited` holds those policies' IDs, to detect a change.
   */
  readonly #effective = new WeakMap<Policy, { inherited: string; policy: EffectivePolicy }>();

  constructor(all: readonly LoadedPolicy[]) {
    const policies = all
      .filter((policy) => !isReplacedPlaceholder(policy, all))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    this.needsLabels = policies.some(({ selector }) => selector !== undefined);
    this.#named = toNamedHosts(policies.flatMap((policy) => (policy.valid ? policy.namedHosts : [])));
    this.policies = policies.map((policy) => (policy.valid ? this.#makeEffective(policy, []) : policy));
  }

  /**
   * Returns the cluster policies that apply to a namespace, followed by `own`, the namespace's own policies. This fails
   * closed: if the namespace or its labels are unknown, every policy that might apply is included. If no cluster policy
   * is installed, returns one invalid policy, which refuses everything.
   */
  select(namespace?: string, labels?: Labels, own: readonly LoadedPolicy[] = []): readonly PolicyInForce[] {
    if (this.policies.length === 0) return [NO_POLICY];
    const selected = this.policies.filter((policy) => applies(policy, namespace, labels));
    if (own.length === 0 && !selected.some(isTeamPolicyFile)) return selected;
    const cluster = selected.filter((policy) => !isTeamPolicyFile(policy));
    const inherited = inheritedFrom(cluster.filter((policy) => policy.valid));
    const teams = [...selected.filter(isTeamPolicyFile), ...own];
    return [...cluster, ...teams.map((policy) => (policy.valid ? this.#inheriting(policy, inherited) : policy))];
  }

  #inheriting(own: Policy, from: readonly Policy[]): EffectivePolicy {
    const inherited = from.map(({ id }) => id).join();
    const known = this.#effective.get(own);
    if (known?.inherited === inherited) return known.policy;
    const policy = this.#makeEffective(own, from);
    this.#effective.set(own, { inherited, policy });
    return policy;
  }

  #makeEffective(policy: Policy, inherited: readonly Policy[]): EffectivePolicy {
    const layers = [policy, ...inherited];
    const registryConfig = new LayeredRegistryConfig(layers, this.#named, policy.namespace);
    return {
      ...policy,
      registryConfig,
      version: versionOf(policy),
      id: contentId(registryConfig.id, ...layers.map(({ id }) => id)),
    };
  }
}

/**
 * Returns those of the cluster policies in a namespace whose registry settings, such as mirrors, its own policies
 * inherit. Those are the enforced ones if there are any, so that a policy in warn or audit mode cannot redirect their
 * registry requests.
 */
function inheritedFrom(cluster: readonly Policy[]): readonly Policy[] {
  const enforcing = cluster.filter(({ mode }) => mode === 'enforce');
  return enforcing.length > 0 ? enforcing : cluster;
}

/** True for a namespace policy that was read from a file, and so came in among the administrator's. */
export function isTeamPolicyFile(policy: LoadedPolicy): boolean {
  return policy.valid && policy.onlyNamespace !== undefined;
}

/**
 * True if `policy` is the Helm chart's default policy (the placeholder), and `all` has a real policy that replaces it.
 * A placeholder in `enforce` mode is replaced only by another enforced policy.
 */
function isReplacedPlaceholder(policy: LoadedPolicy, all: readonly LoadedPolicy[]): boolean {
  const isPlaceholder = (each: LoadedPolicy): boolean => each.valid && each.isPlaceholder;
  if (!isPlaceholder(policy)) return false;
  return all
    .filter((other) => !isPlaceholder(other) && !isTeamPolicyFile(other))
    .some((other) => policy.mode !== 'enforce' || other.mode === 'enforce');
}

export function applies(
  { namespaces, selector }: Placement,
  namespace: string | undefined,
  labels: Labels | undefined,
): boolean {
  if (namespace && namespaces && !namespaces.has(namespace)) return false;
  if (!selector) return true;
  if (labels) return selector.every((rule) => matchesLabels(rule, labels));
  // The namespace's labels are unknown, so assume that each selector rule matches. Only a rule on `NAME_LABEL` can be
  // tested, because that label's value is always the namespace's name.
  return (
    !namespace || selector.every((rule) => rule.key !== NAME_LABEL || matchesLabels(rule, { [NAME_LABEL]: namespace }))
  );
}

export function matchesLabels({ key, operator, values = [] }: LabelRule, labels: Labels): boolean {
  const value = Object.hasOwn(labels, key) ? labels[key] : undefined;
  if (operator === 'Exists' || operator === 'DoesNotExist') return (value !== undefined) === (operator === 'Exists');
  return (value !== undefined && values.includes(value)) === (operator === 'In');
}
