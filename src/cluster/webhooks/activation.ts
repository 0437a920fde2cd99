// The chart installs the webhooks with no rules, so they intercept nothing, and names the rules in an annotation. A
// replica puts them in force only once the API server has reached a replica. So no install, good or bad, refuses a pod.
import { isDeepStrictEqual } from 'node:util';
import { repeat } from '../../concurrency/timing.ts';
import { dig, digList, tryParseJson } from '../../parse/values.ts';
import { messageOf } from '../../support/errors.ts';
import type { Log } from '../../support/log.ts';
import { isConflict, type KubeApi, resourcePath } from '../api.ts';
import type { KubeEvent, WebhookConfiguration } from '../objects.ts';
import { SupervisedWatch } from '../supervised-watch.ts';
import {
  CONFIGURATION_KINDS,
  type ConfigurationKind,
  configurationPath,
  type Edit,
  editConfiguration,
  MUTATING,
  VALIDATING,
} from './configurations.ts';

export interface ActivationOptions {
  readonly api: KubeApi;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly namespace: string;
  /** Of the validating and the mutating webhook configuration. */
  readonly name: string;
  /** Why this replica would refuse good pods, if it would. */
  readonly obstacle: () => string | undefined;
}

/** The webhook of a configuration that the annotation speaks of. */
interface Registration {
  readonly configuration: WebhookConfiguration;
  readonly index: number;
  readonly wanted: readonly unknown[];
  readonly actual: readonly unknown[];
  /** The indexes of the other webhooks that are to have the same rules, and do not have them yet. */
  readonly lagging: readonly number[];
  /** When it was last seen to gain or lose its rules, or the wish for them. */
  readonly since: number;
}

const RULES_ANNOTATION = 'countersign.dev/rules';
const PROBE_WEBHOOK = 'probe.countersign.dev';
const CHECK_MS = 250;
/** For every replica and API server to see a change, and for the pods that were on their way to be admitted. */
const SETTLE_MS = 5000;

export class Activation {
  /** Settles once both configurations have been looked for. */
  readonly synced: Promise<unknown>;
  readonly #options: ActivationOptions;
  readonly #registrations = new Map<ConfigurationKind, Registration | undefined>();
  #lastProblem: string | undefined;

  constructor(options: ActivationOptions) {
    this.#options = options;
    const watches = CONFIGURATION_KINDS.map(
      (kind) =>
        new SupervisedWatch<WebhookConfiguration>({
          ...options,
          resource: configurationPath(kind),
          query: { fieldSelector: `metadata.name=${options.name}` },
          onChange: (_, configuration) => this.#record(kind, configuration),
          onRemove: () => this.#registrations.delete(kind),
        }),
    );
    this.synced = Promise.all(watches.map(({ synced }) => synced));
    repeat(() => this.#check(), options.signal);
  }

  /** Whether pods are being sent to /validate. */
  get isActive(): boolean {
    return (this.#registrations.get(VALIDATING)?.actual.length ?? 0) > 0;
  }

  /**
   * Whether every Pod is sure to have passed through /mutate, and so can be held to its pins. This starts after the
   * mutating webhook does, and ends before it. Undefined if the cluster has no such webhook.
   */
  get pinsEveryPod(): boolean | undefined {
    const mutating = this.#registrations.get(MUTATING);
    return mutating && mutating.wanted.length > 0 && mutating.actual.length > 0 && hasSettled(mutating);
  }

  #record(kind: ConfigurationKind, configuration: WebhookConfiguration): void {
    const before = this.#registrations.get(kind);
    const now = readRegistration(configuration);
    if (!before || !now)
      this.#registrations.set(kind, now && { ...now, since: isInSync(now) ? -Infinity : performance.now() });
    else
      this.#registrations.set(kind, {
        ...now,
        since: phaseOf(before) === phaseOf(now) ? before.since : performance.now(),
      });
  }

  async #check(): Promise<number> {
    try {
      // Pods are pinned before they are judged.
      for (const kind of [MUTATING, VALIDATING] as const) await this.#syncRules(kind);
      this.#lastProblem = undefined;
    } catch (error) {
      const problem = messageOf(error);
      if (isConflict(error) || problem === this.#lastProblem) return CHECK_MS;
      this.#lastProblem = problem;
      this.#options.log.warn({ problem }, 'the webhooks are waiting for their rules');
    }
    return CHECK_MS;
  }

  async #syncRules(kind: ConfigurationKind): Promise<void> {
    const { api, name, log } = this.#options;
    const registration = this.#registrations.get(kind);
    if (!registration || (isInSync(registration) && registration.lagging.length === 0)) return;
    const { configuration, index, wanted, actual, lagging } = registration;
    if (wanted.length === 0 && !hasSettled(registration)) return;
    if (actual.length === 0) await this.#probe();
    const behind = isInSync(registration) ? lagging : [index, ...lagging];
    const edits = [...behind.map((each) => ruleEdit(each, wanted)), ...caBundleEdits(registration)];
    await editConfiguration(api, configurationPath(kind, name), configuration, edits);
    log.info({ kind, rules: wanted.length }, 'webhook rules set');
  }

  /** Has the API server call a replica about a dry-run Event. That tests the Service, the network and TLS at once. */
  async #probe(): Promise<void> {
    const { api, namespace, name, obstacle } = this.#options;
    const problem = obstacle();
    if (problem !== undefined) throw new Error(problem);
    const body: KubeEvent = {
      apiVersion: 'v1',
      kind: 'Event',
      metadata: { namespace, name: `${name}.probe`, labels: { 'countersign.dev/probe': 'true' } },
      involvedObject: { apiVersion: 'v1', kind: 'Service', namespace, name },
    };
    const outcome = await api
      .call(resourcePath('/api/v1', namespace, 'events'), { method: 'POST', query: { dryRun: 'All' }, body })
      .then(() => `the API server did not call ${PROBE_WEBHOOK}`, messageOf);
    // Only a refusal proves that a replica answered: a webhook that was never called admits too.
    if (!outcome.includes(`"${PROBE_WEBHOOK}" denied the request`)) throw new Error(outcome);
  }
}

type Rules = Pick<Registration, 'wanted' | 'actual'>;

function readRegistration(configuration: WebhookConfiguration): Omit<Registration, 'since'> | undefined {
  const annotation = tryParseJson(configuration.metadata?.annotations?.[RULES_ANNOTATION] ?? '');
  const webhooks = configuration.webhooks ?? [];
  const index = webhooks.findIndex((webhook) => webhook.name === dig(annotation, 'webhook'));
  if (index < 0) return undefined;
  const wanted = digList(annotation, 'rules');
  const lagging = webhooks.flatMap((webhook, at) => {
    const isNamed = digList(annotation, 'alsoFor').includes(webhook.name);
    return isNamed && !isDeepStrictEqual(webhook.rules ?? [], wanted) ? at : [];
  });
  return { configuration, index, wanted, actual: webhooks[index]?.rules ?? [], lagging };
}

function ruleEdit(index: number, rules: readonly unknown[]): Edit {
  const path = `/webhooks/${index}/rules`;
  return rules.length > 0 ? { op: 'add', path, value: rules } : { op: 'remove', path };
}

/** A webhook that an upgrade has just added trusts no CA yet. If it fails open, it would admit everything until it does. */
function caBundleEdits({ configuration, index, lagging }: Registration): Edit[] {
  const value = configuration.webhooks?.[index]?.clientConfig.caBundle;
  return value ? lagging.map((each) => ({ op: 'add', path: `/webhooks/${each}/clientConfig/caBundle`, value })) : [];
}

function isInSync({ wanted, actual }: Rules): boolean {
  return isDeepStrictEqual(wanted, actual);
}

function phaseOf({ wanted, actual }: Rules): 'off' | 'starting' | 'on' | 'ending' {
  if (wanted.length > 0) return actual.length > 0 ? 'on' : 'starting';
  return actual.length > 0 ? 'ending' : 'off';
}

function hasSettled({ since }: Registration): boolean {
  return performance.now() - since >= SETTLE_MS;
}
