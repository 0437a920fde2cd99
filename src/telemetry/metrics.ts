import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { Review } from '../admission/admission.ts';
import type { CacheStats } from '../concurrency/loading-cache.ts';
import { ASSURANCES } from '../image/assurance.ts';
import { printable } from '../support/text.ts';

/** Callbacks that run at each scrape. A metric whose callback returns undefined is omitted. */
export interface Readings {
  readonly caches: () => Record<string, CacheStats>;
  readonly isActive: () => boolean | undefined;
  readonly backlog: () => number;
  readonly droppedLogLines: () => number;
  readonly policyCounts: () => Record<string, number>;
  readonly watchAgeSeconds: () => number | undefined;
  readonly trustRootAgeSeconds: () => number | undefined;
  readonly certificateExpiry: () => number | undefined;
  readonly audit: () => { hasFailed: boolean; finishedAt: number; lapsed: number; undecided: number } | undefined;
  readonly receipts: () => { stored: number; refused: number; failedWrites: number } | undefined;
  readonly keyRefStates: () => string[];
  readonly keyExpiries: () => { policy: NamedPolicy; expiresAt: number }[];
}

/** What protects the cluster, and what is let through. The callbacks run at each scrape. */
export interface ProtectionReadings {
  readonly enforcingPolicies: () => number | undefined;
  readonly isPolicyMissing: () => boolean;
  readonly enforcementLosses: () => Record<string, number>;
  readonly openBreakGlass: () => readonly { namespace: string; reason: string }[] | undefined;
  readonly breakGlassCounts: () => Record<string, number> | undefined;
  readonly endingExceptions: () => { policy: NamedPolicy; count: number }[];
  readonly auditCoverage: () => Readonly<Record<string, number>> | undefined;
}

interface NamedPolicy {
  readonly name: string;
  readonly namespace?: string | undefined;
}

type Sample = readonly [labels: Record<string, string>, value: number | undefined];

const MAX_POLICY_LABELS = 100;
const MAX_BREAK_GLASS_LABELS = 20;
const SECONDS = [0.0005, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];

/**
 * Prometheus metrics. Label cardinality is bounded: no label holds an image or host, and all namespace policies share
 * one value. Only the series of open break-glass entries name a namespace, and there are at most `MAX_BREAK_GLASS_LABELS`.
 */
export class Metrics {
  readonly registry = new Registry();
  readonly #policyLabels = new Set<string>();
  readonly #decisions = this.#counter('decisions_total', 'Verdicts on images, one for each policy that applied', [
    'verdict',
    'code',
    'mode',
    'policy',
  ]);
  readonly #admittedImages = this.#counter('admitted_images_total', 'Images of admitted Pods, by assurance', [
    'assurance',
  ]);
  readonly #missedBanChecks = this.#counter('ban_checks_failed_total', 'Allows whose look-up for bans failed', []);
  readonly #policyErrors = this.#counter('policy_errors_total', 'Versions of policies that did not load', ['policy']);
  readonly #admissions = this.#histogram('admission_duration_seconds', 'Time to answer a review', ['route', 'allowed']);
  readonly #registryRequests = this.#histogram(
    'registry_request_duration_seconds',
    'Time for one request to a registry, token service or lookaside',
    ['outcome'],
  );

  constructor() {
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 100 });
    // A series must exist before its first event, or Prometheus's increase() misses that event.
    for (const assurance of ASSURANCES) this.#admittedImages.inc({ assurance }, 0);
  }

  countReview({ route, request, response, findings, assurances = [] }: Review, milliseconds: number): void {
    this.#admissions.observe({ route, allowed: String(response.allowed) }, milliseconds / 1000);
    for (const assurance of assurances) if (!request.dryRun) this.#admittedImages.inc({ assurance });
    for (const { policy, verdict, code, warning } of findings) {
      // /validate evaluates the enforcing policies again, so counting them here would count them twice.
      if (route === 'mutate' && policy.mode === 'enforce') continue;
      if (warning !== undefined) this.#missedBanChecks.inc();
      this.#decisions.inc({
        verdict,
        code: code ?? '',
        mode: policy.mode,
        policy: this.#labelOf(policy),
      });
    }
  }

  countPolicyError(policy: NamedPolicy): void {
    this.#policyErrors.inc({ policy: this.#labelOf(policy) });
  }

  countRegistryRequest(outcome: string, seconds: number): void {
    this.#registryRequests.observe({ outcome }, seconds);
  }

  expose(readings: Readings): void {
    const secondsUntil = (time: number | undefined): number | undefined =>
      time === undefined ? undefined : (time - Date.now()) / 1000;
    const caches = (): [string, CacheStats][] => Object.entries(readings.caches());
    this.#sampled(
      Counter,
      ['cache_requests_total', 'Cache look-ups; a stale answer counts as a miss too'],
      ['cache', 'result'],
      () =>
        caches().flatMap(([cache, stats]) =>
          (['hit', 'miss', 'stale'] as const).map((result): Sample => [{ cache, result }, stats[result]]),
        ),
    );
    this.#sampled(Gauge, ['cache_bytes', 'Estimated size of each cache'], ['cache'], () =>
      caches().map(([cache, { bytes }]) => [{ cache }, bytes]),
    );
    this.#sampled(
      Gauge,
      ['policies', 'Policies that are valid, outdated (serving their last good version) or invalid'],
      ['state'],
      () => byLabel('state', readings.policyCounts()),
    );
    this.#sampled(Gauge, ['key_expiry_seconds', 'Time until the next GPG key of a policy expires'], ['policy'], () => {
      // Policies can share a `policy` label, as all namespace policies do. The last sample with a label wins, so put
      // the earliest expiry last.
      const latestFirst = readings.keyExpiries().sort((a, b) => b.expiresAt - a.expiresAt);
      return latestFirst.map(({ policy, expiresAt }) => [{ policy: this.#labelOf(policy) }, secondsUntil(expiresAt)]);
    });
    this.#sampled(
      Gauge,
      ['key_refs', 'Keys in a KMS that are current, outdated (as last read), gone or unread'],
      ['state'],
      () =>
        [...Map.groupBy(readings.keyRefStates(), (state) => state)].map(([state, { length }]) => [{ state }, length]),
    );
    this.#sampled(Counter, ['log_lines_dropped_total', 'Log lines lost because nothing read them'], [], () => [
      [{}, readings.droppedLogLines()],
    ]);
    const single = (name: string, help: string, read: () => number | undefined): void =>
      this.#sampled(Gauge, [name, help], [], () => [[{}, read()]]);
    single('webhook_active', 'Whether the API server sends pods to be judged', () => {
      const isActive = readings.isActive();
      return isActive === undefined ? undefined : Number(isActive);
    });
    single('receipts', 'Receipts in the cluster, void ones included', () => readings.receipts()?.stored);
    this.#sampled(
      Counter,
      ['receipt_failures_total', 'Receipts that found no room, and writes that failed'],
      ['cause'],
      () => [
        [{ cause: 'full' }, readings.receipts()?.refused],
        [{ cause: 'write' }, readings.receipts()?.failedWrites],
      ],
    );
    this.#sampled(
      Gauge,
      ['audit_running_workloads', 'Workloads whose running images the last audit denied, or could not judge'],
      ['verdict'],
      () => [
        [{ verdict: 'deny' }, readings.audit()?.lapsed],
        [{ verdict: 'error' }, readings.audit()?.undecided],
      ],
    );
    const audit = (read: (status: NonNullable<ReturnType<Readings['audit']>>) => number) => (): number | undefined => {
      const status = readings.audit();
      return status && read(status);
    };
    single(
      'audit_failed',
      'Whether the last audit failed',
      audit(({ hasFailed }) => Number(hasFailed)),
    );
    single(
      'audit_age_seconds',
      'Time since an audit last finished',
      audit(({ finishedAt }) => (Date.now() - finishedAt) / 1000),
    );
    single('verifications_in_progress', 'Tag look-ups and verifications under way', readings.backlog);
    single(
      'policy_watch_age_seconds',
      'Time since the API server last confirmed the policies',
      readings.watchAgeSeconds,
    );
    single(
      'trust_root_age_seconds',
      'Time since TUF confirmed the public root, or since start',
      readings.trustRootAgeSeconds,
    );
    single('certificate_expiry_seconds', 'Time until the serving certificate expires', () =>
      secondsUntil(readings.certificateExpiry()),
    );
  }

  exposeProtection(readings: ProtectionReadings): void {
    this.#sampled(Gauge, ['enforcing_policies', 'Cluster policies in enforce mode'], [], () => [
      [{}, readings.enforcingPolicies()],
    ]);
    this.#sampled(
      Counter,
      ['enforcement_losses_total', 'Times that a cluster policy stopped enforcing'],
      ['cause'],
      () => byLabel('cause', readings.enforcementLosses()),
    );
    this.#sampled(Gauge, ['enforcing_policy_missing', 'Whether nothing enforces because a policy has gone'], [], () => [
      [{}, Number(readings.isPolicyMissing())],
    ]);
    this.#sampled(Gauge, ['break_glass_open', 'Break-glass entries that are open'], [], () => [
      [{}, readings.openBreakGlass()?.length],
    ]);
    // The label is not `namespace`, which Prometheus gives to the namespace of the scraped pod.
    this.#sampled(Gauge, ['break_glass_info', 'Where and why a break-glass is open'], ['for_namespace', 'reason'], () =>
      (readings.openBreakGlass() ?? [])
        .slice(0, MAX_BREAK_GLASS_LABELS)
        .map(({ namespace, reason }) => [{ for_namespace: namespace, reason: printable(reason) }, 1]),
    );
    this.#sampled(
      Counter,
      ['break_glass_total', 'Break-glass entries opened, and requests that used one'],
      ['event'],
      () => byLabel('event', readings.breakGlassCounts()),
    );
    this.#sampled(Gauge, ['exceptions_ending', 'Exceptions that lapse within seven days'], ['policy'], () =>
      [...Map.groupBy(readings.endingExceptions(), ({ policy }) => this.#labelOf(policy))].map(([policy, own]) => [
        { policy },
        own.reduce((sum, { count }) => sum + count, 0),
      ]),
    );
    this.#sampled(Gauge, ['audit_workloads', 'Workloads in the last audit, by coverage'], ['coverage'], () =>
      byLabel('coverage', readings.auditCoverage()),
    );
  }

  #labelOf({ name, namespace }: NamedPolicy): string {
    if (namespace !== undefined) return '(namespace)';
    if (this.#policyLabels.size < MAX_POLICY_LABELS) this.#policyLabels.add(name);
    return this.#policyLabels.has(name) ? name : '(other)';
  }

  #counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ name: `countersign_${name}`, help, labelNames, registers: [this.registry] });
  }

  #histogram(name: string, help: string, labelNames: string[]): Histogram {
    return new Histogram({
      name: `countersign_${name}`,
      help,
      labelNames,
      buckets: SECONDS,
      registers: [this.registry],
    });
  }

  #sampled(
    Kind: typeof Counter | typeof Gauge,
    [name, help]: [string, string],
    labelNames: string[],
    read: () => Sample[],
  ): void {
    const collect = (): void => {
      metric.reset();
      for (const [labels, value] of read()) {
        if (value === undefined) metric.remove(labels);
        else if (metric instanceof Gauge) metric.set(labels, value);
        else metric.inc(labels, value);
      }
    };
    const metric: Counter | Gauge = new Kind({
      name: `countersign_${name}`,
      help,
      labelNames,
      registers: [this.registry],
      collect,
    });
  }
}

/** Returns a sample for each count, with its key as the value of `label`. */
function byLabel(label: string, counts: Readonly<Record<string, number>> = {}): Sample[] {
  return Object.entries(counts).map(([value, count]) => [{ [label]: value }, count]);
}
