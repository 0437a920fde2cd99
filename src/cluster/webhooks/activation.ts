// The chart installs the webhooks with no rules, so they intercept nothing, and puts the wanted rules in an annotation.
// A replica copies them into the webhooks only after a probe shows that the API server can reach a replica. A broken
// install therefore never blocks pods.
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
  /** The name shared by the validating and the mutating webhook configuration. */
  readonly name: string;
  /** Returns why this replica would wrongly refuse pods, or undefined if it is safe to activate the webhooks. */
  readonly obstacle: () => string | undefined;
}

/**
 * The state of one webhook that Countersign activates. The chart installs it with no `rules`, and puts them in an
 * annotation.
 */
interface Registration {
  readonly configuration: WebhookConfiguration;
  readonly index: number;
  readonly wanted: readonly unknown[];
  readonly actual: readonly unknown[];
  /**
   * Indexes of the other webhooks that should also have the `wanted` rules, but do not yet. The `alsoFor` field of the
   * countersign.dev/rules annotation names the webhooks that share these rules.
   */
  readonly lagging: readonly number[];
  /**
   * The time at which the webhook last changed phase (off, starting, on or ending), by `performance.now()`. -Infinity
   * if it already had the wanted rules when first seen, and has not changed phase since.
   */
  readonly since: number;
}

const RULES_ANNOTATION = 'countersign.dev/rules';
const PROBE_WEBHOOK = 'probe.countersign.dev';
const CHECK_MS = 250;
/** How long new webhook rules take to reach every replica and API server, and in-flight admissions take to finish. */
const SETTLE_MS = 5000;

export class Activation {
  /** Resolves once the validating and mutating webhook configurations have first been listed, even if absent. */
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

  /** The Unix time at which the validating webhook configuration was created. Infinity while there is none. */
  get registeredAt(): number {
    return Date.parse(this.#registrations.get(VALIDATING)?.configuration.metadata?.creationTimestamp ?? '') || Infinity;
  }

  /**
   * True if every Pod is sure to have passed through /mutate, so that /validate may require pins. It turns true
   * `SETTLE_MS` after a replica activates the mutating webhook by adding its `rules`, and false before it is
   * deactivated. Undefined if the cluster has no such webhook.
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
      // Activate the mutating webhook first, so that pods are pinned by the time they are validated.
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

  /**
   * Throws unless this replica is ready and the API server can reach some replica. It creates a dry-run Event that the
   * probe webhook must deny, which tests the Service, the network and TLS at once.
   */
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
    // Only a denial proves that a replica responded: the request also succeeds if no webhook was called.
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

/**
 * Returns edits that copy the caBundle of the webhook at `index` to the `lagging` ones, which are about to get the same
 * rules. A webhook added by an upgrade has no caBundle yet, so calls to it fail, and with `failurePolicy: Ignore` it
 * would admit everything.
 */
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
