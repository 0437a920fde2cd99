import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../../concurrency/timing.ts';
import { describeLimit, LIMITS } from '../../support/limits.ts';
import { getOrCreate } from '../../support/maps.ts';
import { invalidPolicy, type LoadedPolicy, type Policy } from '../policy.ts';
import type { PolicySource } from '../read/source.ts';
import { type Labels, type PolicyInForce, type PolicyProvider, PolicySet } from './policy-set.ts';

export interface PolicyVersion {
  readonly source: PolicySource;
  /**
   * The ConfigMap's UID, or the path of a policy on disk. It tells an edit from a new policy with the same name: an
   * invalid version falls back to the last valid one only if both have the same `uid`.
   */
  readonly uid: string;
  /** Called after each load. `inForce` is `loaded`, or the last good version if `loaded` is invalid and one exists. */
  readonly onLoaded?: (loaded: LoadedPolicy, inForce: LoadedPolicy) => void;
}

interface Entry {
  uid?: string;
  inForce?: LoadedPolicy;
  isOutdated: boolean;
  next?: PolicyVersion | undefined;
  /** How many versions have been loaded. The versions themselves are not kept, since each holds up to 1 MiB. */
  loadCount: number;
}

interface LoadedVersion extends PolicyVersion {
  readonly isLatest: () => boolean;
}

/** The policies of one namespace, or of the cluster. */
interface Group {
  readonly entries: Map<string, Entry>;
  /** Policy loads in progress. Each settles once the newest version of its policy has been compiled. */
  readonly loads: Set<Promise<void>>;
  inForce: readonly LoadedPolicy[];
}

const CLUSTER = '';
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 300_000;

/** The policies in force. A request that arrives while one of its policies is loading waits for the new version. */
export class ActivePolicies implements PolicyProvider {
  /**
   * Looks up a namespace's labels. Undefined means that they are unknown, and then every policy whose namespace
   * selector might match is applied.
   */
  labelsOf: (namespace: string) => Promise<Labels | undefined> = () => Promise.resolve(undefined);
  /** Starts fetching what a policy needs, such as KMS keys. Returns undefined if it needs nothing. Must not reject. */
  prepare: (policy: Policy) => Promise<unknown> | undefined = () => undefined;
  /** Called with `clusterPolicies` whenever they may have changed. */
  onClusterChange: (policies: readonly LoadedPolicy[]) => void = () => undefined;
  readonly #compile: (source: PolicySource) => Promise<LoadedPolicy>;
  readonly #cluster = emptyGroup();
  readonly #groups = new Map([[CLUSTER, this.#cluster]]);
  #set = new PolicySet([]);

  constructor(compile: (source: PolicySource) => Promise<LoadedPolicy>) {
    this.#compile = compile;
  }

  get clusterPolicies(): readonly LoadedPolicy[] {
    return this.#set.policies;
  }

  /**
   * Says why pods are being refused whatever their images: there is no cluster policy, or an enforced one is invalid.
   * Undefined if neither is the case.
   */
  get whyAllIsRefused(): string | undefined {
    if (this.clusterPolicies.length === 0) return 'no cluster policy is installed';
    const invalid = this.clusterPolicies.find(({ valid, mode }) => !valid && mode === 'enforce');
    return invalid && `the policy ${invalid.name} is invalid`;
  }

  get policies(): LoadedPolicy[] {
    return [...this.#groups.values()].flatMap(({ inForce }) => inForce);
  }

  /**
   * Counts the policies by state. Both `outdated` and `invalid` mean that the newest version failed to load: an
   * `outdated` policy fell back to its last valid version, and an `invalid` one had none to fall back to.
   */
  get counts(): { valid: number; outdated: number; invalid: number } {
    const counts = { valid: 0, outdated: 0, invalid: 0 };
    for (const { inForce, isOutdated } of [...this.#groups.values()].flatMap(({ entries }) => [...entries.values()])) {
      if (inForce) counts[isOutdated ? 'outdated' : inForce.valid ? 'valid' : 'invalid']++;
    }
    return counts;
  }

  async policiesFor(namespace: string): Promise<readonly PolicyInForce[]> {
    const labels = this.#set.needsLabels ? await this.labelsOf(namespace) : undefined;
    const own = namespace === CLUSTER ? undefined : this.#groups.get(namespace);
    if (this.#cluster.loads.size === 0 && !own?.loads.size) return this.#set.select(namespace, labels, own?.inForce);
    await Promise.all([...this.#cluster.loads, ...(own?.loads ?? [])]);
    // Check again, because another load may have started during the wait.
    return this.policiesFor(namespace);
  }

  update(key: string, version: PolicyVersion): void {
    const group = getOrCreate(this.#groups, version.source.namespace ?? CLUSTER, emptyGroup);
    const entry = getOrCreate(group.entries, key, () => ({ isOutdated: false, loadCount: 0 }));
    const isLoading = entry.next !== undefined;
    entry.next = version;
    if (isLoading) return;
    const load = this.#load(group, entry).finally(() => group.loads.delete(load));
    group.loads.add(load);
  }

  remove(key: string, namespace = CLUSTER): void {
    const group = this.#groups.get(namespace);
    if (!group?.entries.delete(key)) return;
    if (group.entries.size === 0 && namespace !== CLUSTER) this.#groups.delete(namespace);
    this.#publish(group);
  }

  async settled(): Promise<void> {
    await Promise.all([...this.#groups.values()].flatMap(({ loads }) => [...loads]));
  }

  async clusterSettled(): Promise<void> {
    await Promise.all(this.#cluster.loads);
  }

  /**
   * Compiles one policy's pending version, `entry.next`. If several edits arrive while one is being compiled, only the
   * newest is compiled next.
   */
  async #load(group: Group, entry: Entry): Promise<void> {
    for (let version = entry.next; version; version = entry.next) {
      const isSurplus =
        group !== this.#cluster && !entry.inForce?.valid && group.entries.size > LIMITS.policiesPerNamespace;
      const loaded = isSurplus ? invalidPolicy(version.source, TOO_MANY) : await this.#compile(version.source);
      if (entry.next === version) entry.next = undefined;
      const loadCount = ++entry.loadCount;
      const load = { ...version, isLatest: () => entry.loadCount === loadCount };
      this.#accept(group, entry, load, loaded);
      if (!loaded.valid && loaded.isUnfinished) void this.#retry(group, entry, load);
    }
  }

  /**
   * Retries, with backoff, a policy whose compilation timed out or hit an internal error. Stops once it compiles to a
   * result, valid or not, or the version is replaced. Admission requests do not wait for these retries.
   */
  async #retry(group: Group, entry: Entry, version: LoadedVersion): Promise<void> {
    const isWanted = (): boolean => version.isLatest() && [...group.entries.values()].includes(entry);
    for (let attempt = 0; isWanted(); attempt++) {
      await sleep(backoffMs(attempt, FIRST_RETRY_MS, LONGEST_RETRY_MS), undefined, { ref: false });
      const loaded = isWanted() && (await this.#compile(version.source));
      if (!loaded || (!loaded.valid && loaded.isUnfinished)) continue;
      if (isWanted()) this.#accept(group, entry, version, loaded);
      return;
    }
  }

  #accept(group: Group, entry: Entry, version: LoadedVersion, compiled: LoadedPolicy): void {
    const loaded = hasRoomFor(compiled, group, entry) ? compiled : invalidPolicy(compiled, TOO_LARGE, compiled);
    const preparing = loaded.valid ? this.prepare(loaded) : undefined;
    // An edit that names a new key takes effect once that key has been fetched. Until then the old version applies.
    if (preparing && entry.inForce?.valid) void preparing.then(() => this.#putInForce(group, entry, version, loaded));
    else this.#putInForce(group, entry, version, loaded);
  }

  #putInForce(group: Group, entry: Entry, version: LoadedVersion, loaded: LoadedPolicy): void {
    if (!version.isLatest()) return;
    const lastGood = !loaded.valid && entry.uid === version.uid && entry.inForce?.valid ? entry.inForce : undefined;
    const inForce = lastGood ?? loaded;
    Object.assign(entry, { uid: version.uid, inForce, isOutdated: lastGood !== undefined });
    this.#publish(group);
    version.onLoaded?.(loaded, inForce);
  }

  #publish(group: Group): void {
    // A namespace may hold any number of surplus policies, and one is enough to show that.
    const most = group === this.#cluster ? Infinity : LIMITS.policiesPerNamespace + 1;
    const inForce = [
      ...group.entries
        .values()
        .flatMap(({ inForce }) => (inForce ? [inForce] : []))
        .take(most),
    ];
    if (group === this.#cluster) this.#set = new PolicySet(inForce);
    const isOverfull = group !== this.#cluster && inForce.length > LIMITS.policiesPerNamespace;
    group.inForce = isOverfull ? [invalidPolicy({ name: '', namespace: inForce[0]?.namespace }, TOO_MANY)] : inForce;
    if (group === this.#cluster) this.onClusterChange(this.clusterPolicies);
  }
}

const TOO_MANY = `the namespace is past ${describeLimit('policiesPerNamespace')}; delete some, and apply the refused ones again`;
const TOO_LARGE = `the namespace's policies are together past ${describeLimit('policyBytesPerNamespace')}; make them smaller, and apply this one again`;

/** True if the group can hold `policy` in the place of `entry`. Only a namespace's policies have a size. */
function hasRoomFor(policy: LoadedPolicy, { entries }: Group, entry: Entry): boolean {
  const bytesOf = (each: LoadedPolicy | undefined): number => (each?.valid ? (each.bytes ?? 0) : 0);
  if (bytesOf(policy) === 0) return true;
  const others = entries.values().filter((other) => other !== entry);
  return others.reduce((sum, { inForce }) => sum + bytesOf(inForce), bytesOf(policy)) <= LIMITS.policyBytesPerNamespace;
}

function emptyGroup(): Group {
  return { entries: new Map(), loads: new Set(), inForce: [] };
}
