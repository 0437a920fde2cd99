// Makes it known when a cluster policy stops enforcing. It goes by the policies that are in force, and not by the
// requests that the webhook saw: a request can still fail afterwards, and a change can be made while the webhook is down.
import type { KubeApi } from '../cluster/api.ts';
import type { EnforcementRecord } from '../cluster/enforcement-record.ts';
import { raiseWarningInBackground } from '../cluster/events.ts';
import type { LoadedPolicy } from '../policy/policy.ts';
import type { Origin } from '../policy/read/source.ts';
import { messageOf } from '../support/errors.ts';
import type { Log } from '../support/log.ts';

export class EnforcementWatch {
  /** For metrics: how often a policy stopped enforcing because it was deleted or unlabelled, or by its mode. */
  readonly losses = { removed: 0, mode: 0 };
  readonly #log: Log;
  readonly #api: () => KubeApi | undefined;
  #policies: readonly LoadedPolicy[] = [];
  /** The enforcing policies that were deleted or unlabelled. They are forgotten once they return, or any policy enforces. */
  readonly #missing = new Set<string>();
  #record: EnforcementRecord | undefined;
  #writing = Promise.resolve();

  constructor(log: Log, api: () => KubeApi | undefined) {
    this.#log = log;
    this.#api = api;
  }

  get enforcing(): LoadedPolicy[] {
    return this.#policies.filter(({ mode }) => mode === 'enforce');
  }

  /** True while nothing enforces because a policy has gone, as opposed to a new install or a choice of mode. */
  get isPolicyMissing(): boolean {
    return this.#missing.size > 0;
  }

  /** Takes the cluster policies that are now in force. */
  update(policies: readonly LoadedPolicy[]): void {
    const before = this.enforcing;
    this.#policies = policies;
    for (const old of before) {
      // The chart's default policy is meant to give way to another that enforces.
      const hasGivenWay = isPlaceholder(old) && !this.#find(old.name) && this.enforcing.length > 0;
      if (!hasGivenWay)
        this.#reportIfStopped(old.name, old.valid ? old.origin : { uid: undefined, resourceVersion: '' });
    }
    this.#remember();
  }

  /** Reports what was lost before this replica started, and keeps `record` current. Call it once the policies have loaded. */
  async resume(record: EnforcementRecord): Promise<void> {
    try {
      const { policies, resourceVersion } = await record.read();
      for (const name of policies) this.#reportIfStopped(name, { uid: undefined, resourceVersion });
    } catch (error) {
      this.#log.warn({ problem: messageOf(error) }, 'cannot read which policies were enforcing');
    }
    this.#record = record;
    this.#remember();
  }

  #find(name: string): LoadedPolicy | undefined {
    return this.#policies.find((policy) => policy.name === name);
  }

  #remember(): void {
    const { enforcing } = this;
    for (const name of this.#missing) if (enforcing.length > 0 || this.#find(name)) this.#missing.delete(name);
    const names = [...enforcing.flatMap((policy) => (isPlaceholder(policy) ? [] : policy.name)), ...this.#missing];
    const record = this.#record;
    // One write at a time, so that an older list cannot overwrite a newer one.
    this.#writing = this.#writing
      .then(() => record?.write(names))
      .catch((error: unknown) => this.#log.warn({ problem: messageOf(error) }, 'cannot record which policies enforce'));
  }

  /** `origin` is the policy's last enforcing version. It is unset for one on disk, which no Event could be about. */
  #reportIfStopped(policy: string, origin: Origin | undefined): void {
    const current = this.#find(policy);
    if (current?.mode === 'enforce') return;
    if (!current) this.#missing.add(policy);
    this.losses[current ? 'mode' : 'removed']++;
    const cause = current ? `its mode is now ${current.mode}` : 'it was deleted, or lost its label';
    const enforcing = this.enforcing.map(({ name }) => name);
    this.#log.warn({ policy, cause, enforcing }, 'a cluster policy no longer enforces');

    const api = this.#api();
    const [, namespace, name] = /^([\w-]+)\/([\w.-]+)$/.exec(policy) ?? [];
    if (!api || !origin || namespace === undefined || name === undefined) return;
    const warning = {
      about: { apiVersion: 'v1', kind: 'ConfigMap', namespace, name, uid: origin.uid },
      reason: 'EnforcementStopped',
      message: `The policy ${policy} no longer enforces, since ${cause}. ${this.#describeWhatIsLeft(enforcing)}`,
      occasion: `stopped after ${origin.resourceVersion ?? ''}`,
    };
    raiseWarningInBackground(api, this.#log, { policy }, warning);
  }

  #describeWhatIsLeft(enforcing: readonly string[]): string {
    if (enforcing.length > 0) return `These still do: ${enforcing.join(', ')}.`;
    return this.#policies.length > 0
      ? 'No cluster policy does, so the cluster is not protected.'
      : 'No cluster policy is left, so every new pod is refused.';
  }
}

function isPlaceholder(policy: LoadedPolicy): boolean {
  return policy.valid && policy.isPlaceholder;
}
