import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../../concurrency/timing.ts';
import { describeLimit, LIMITS } from '../../support/limits.ts';
import { getOrCreate } from '../../support/maps.ts';
import { invalidPolicy, type LoadedPolicy, type Policy } from '../policy.ts';
import type { PolicySource } from '../read/source.ts';
import { type Labels, type PolicyInForce, type PolicyProvider, PolicySet } from './policy-set.ts';

export interface PolicyVersion {
  readonly source: PolicySource;
  /** Tells an edit from a new policy under an old name, which inherits no last good version. */
  readonly uid: string;
  /** `inForce` is the last good version, where `loaded` is invalid and there is one. */
  readonly onLoaded?: (loaded: LoadedPolicy, inForce: LoadedPolicy) => void;
}

interface Entry {
  uid?: string;
  inForce?: LoadedPolicy;
  isOutdated: boolean;
  next?: PolicyVersion | undefined;
  /** The version that was loaded last. */
  latest?: PolicyVersion;
}

/** The policies of one namespace, or of the cluster. */
interface Group {
  readonly entries: Map<string, Entry>;
  /** Each settles when the version that it stands for, or a newer one, is in force. */
  readonly loads: Set<Promise<void>>;
  inForce: readonly LoadedPolicy[];
}

const CLUSTER = '';
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 300_000;

/** The policies in force. A request that arrives while one of its policies is loading waits for the new version. */
export class ActivePolicies implements PolicyProvider {
  /** Undefined labels mean that they cannot be known, and then every selector applies. */
  labelsOf: (namespace: string) => Promise<Labels | undefined> = () => Promise.resolve(undefined);
  /** Starts on what a policy needs from outside, such as its keys. Undefined if it needs nothing. It must not reject. */
  prepare: (policy: Policy) => Promise<unknown> | undefined = () => undefined;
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

  /** Set while the cluster policies would refuse pods for want of a policy, whatever their images. */
  get whyAllIsRefused(): string | undefined {
    if (this.clusterPolicies.length === 0) return 'no cluster policy is installed';
    const invalid = this.clusterPolicies.find(({ valid, mode }) => !valid && mode === 'enforce');
    return invalid && `the policy ${invalid.name} is invalid`;
  }

  get policies(): LoadedPolicy[] {
    return [...this.#groups.values()].flatMap(({ inForce }) => inForce);
  }

  /** `outdated` policies serve their last good version, and `invalid` ones have none. */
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
    // A policy may have been replaced meanwhile by one that is still loading.
    return this.policiesFor(namespace);
  }

  update(key: string, version: PolicyVersion): void {
    const group = getOrCreate(this.#groups, version.source.namespace ?? CLUSTER, emptyGroup);
    const entry = getOrCreate(group.entries, key, () => ({ isOutdated: false }));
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

  /** Of edits that pile up during a load, only the newest is loaded. */
  async #load(group: Group, entry: Entry): Promise<void> {
    for (let version = entry.next; version; version = entry.next) {
      const isSurplus =
        group !== this.#cluster && !entry.inForce?.valid && group.entries.size > LIMITS.policiesPerNamespace;
      const loaded = isSurplus ? invalidPolicy(version.source, TOO_MANY) : await this.#compile(version.source);
      if (entry.next === version) entry.next = undefined;
      entry.latest = version;
      this.#accept(group, entry, version, loaded);
      if (!loaded.valid && loaded.isUnfinished) void this.#retry(group, entry, version);
    }
  }

  /** Loads a version again until it is known to be valid or invalid, or has been replaced. No review waits for this. */
  async #retry(group: Group, entry: Entry, version: PolicyVersion): Promise<void> {
    const isWanted = (): boolean => entry.latest === version && [...group.entries.values()].includes(entry);
    for (let attempt = 0; isWanted(); attempt++) {
      await sleep(backoffMs(attempt, FIRST_RETRY_MS, LONGEST_RETRY_MS), undefined, { ref: false });
      const loaded = isWanted() && (await this.#compile(version.source));
      if (!loaded || (!loaded.valid && loaded.isUnfinished)) continue;
      if (isWanted()) this.#accept(group, entry, version, loaded);
      return;
    }
  }

  #accept(group: Group, entry: Entry, version: PolicyVersion, loaded: LoadedPolicy): void {
    const preparing = loaded.valid ? this.prepare(loaded) : undefined;
    // An edit that names a new key takes effect once that has been read. Meanwhile the old version answers.
    if (preparing && entry.inForce?.valid) void preparing.then(() => this.#putInForce(group, entry, version, loaded));
    else this.#putInForce(group, entry, version, loaded);
  }

  #putInForce(group: Group, entry: Entry, version: PolicyVersion, loaded: LoadedPolicy): void {
    if (entry.latest !== version) return;
    const lastGood = !loaded.valid && entry.uid === version.uid && entry.inForce?.valid ? entry.inForce : undefined;
    const inForce = lastGood ?? loaded;
    Object.assign(entry, { uid: version.uid, inForce, isOutdated: lastGood !== undefined });
    this.#publish(group);
    version.onLoaded?.(loaded, inForce);
  }

  #publish(group: Group): void {
    const inForce = [...group.entries.values()].flatMap((entry) => entry.inForce ?? []);
    if (group === this.#cluster) this.#set = new PolicySet(inForce);
    const isOverfull = group !== this.#cluster && inForce.length > LIMITS.policiesPerNamespace;
    group.inForce = isOverfull ? [invalidPolicy({ name: '', namespace: inForce[0]?.namespace }, TOO_MANY)] : inForce;
  }
}

const TOO_MANY = `the namespace is past ${describeLimit('policiesPerNamespace')}; delete some, and apply the refused ones again`;

function emptyGroup(): Group {
  return { entries: new Map(), loads: new Set(), inForce: [] };
}
