import { Admission, type Review } from '../admission/admission.ts';
import { ownLogins } from '../logins/cloud-identity.ts';
import { KubeApi } from '../cluster/api.ts';
import { type AuditStatus, watchAuditStatus } from '../cluster/audit-status.ts';
import { EnforcementRecord } from '../cluster/enforcement-record.ts';
import { ReceiptConfigMaps } from '../cluster/receipt-config-maps.ts';
import { Activation } from '../cluster/webhooks/activation.ts';
import { within } from '../concurrency/timing.ts';
import { customWorkloadsWith } from '../image/custom-workloads.ts';
import { chainKeychains, type Keychain } from '../logins/keychain.ts';
import { isOpen } from '../policy/break-glass.ts';
import { exceptionsEndingSoon } from '../policy/ending-exceptions.ts';
import type { PolicyProvider } from '../policy/in-force/policy-set.ts';
import { ActivePolicies } from '../policy/in-force/active-policies.ts';
import { nextKeyExpiry } from '../policy/keys/key-expiry.ts';
import { type LoadedPolicy, type Policy, versionOf } from '../policy/policy.ts';
import type { PolicySource } from '../policy/read/source.ts';
import { watchPolicyPath } from '../policy/read/watch-disk.ts';
import { Ledger } from '../receipts/ledger.ts';
import { loadLocalLogins } from '../logins/auth-files.ts';
import { RegistryClient } from '../registry/client.ts';
import { Metrics } from '../telemetry/metrics.ts';
import { createOpsServer } from '../routes/ops.ts';
import { logReview } from '../telemetry/review-log.ts';
import { Webhook } from '../routes/webhook.ts';
import { DEFAULTS } from '../defaults.ts';
import { InputError } from '../support/errors.ts';
import type { Log } from '../support/log.ts';
import { type Certificate, expiryOf } from '../tls/files.ts';
import { PublicRoot } from '../verify/public-root.ts';
import { Verifier } from '../verify/verifier.ts';
import { WorkerPool } from '../verify/workers/pool.ts';
import { BreakGlassWatch } from './break-glass-watch.ts';
import { cloudTools } from './cloud-tools.ts';
import { type ClusterLink, linkCluster } from './cluster-link.ts';
import { EnforcementWatch } from './enforcement-watch.ts';
import type { ServeFlags } from './flags.ts';
import { keepKeysFresh, keyRefsInForce, stateOfKey } from './key-refresh.ts';
import { listen } from './listen.ts';
import { keepRootFresh } from './root-refresh.ts';
import { provideCertificate, readClientCa } from './serving-certificate.ts';

/**
 * How long startup waits to read receipts (saved records that an image was allowed), and shutdown to write them. Both
 * are best-effort.
 */
const RECEIPT_WAIT_MS = 5000;
/**
 * How long shutdown waits for registry requests that fetch a multi-platform image's list of manifests, to add to its
 * receipt. A receipt is usable without that list, so a hanging registry must not delay the final write of receipts.
 */
const MEMBERS_WAIT_MS = 1000;
/** How long startup waits to read the break-glass entries. Until they are read, none admits anything. */
const BREAK_GLASS_WAIT_MS = 5000;

/** The running webhook: every part of `serve`, wired together. */
export class Service {
  readonly #flags: ServeFlags;
  readonly #log: Log;
  readonly #stop = new AbortController();
  readonly #metrics = new Metrics();
  readonly #publicRoot = new PublicRoot();
  readonly #cloud = cloudTools(async () => this.#cluster?.api ?? KubeApi.connect(this.#flags.kubeconfig));
  readonly #workers: WorkerPool;
  readonly #registry: RegistryClient;
  readonly #verifier: Verifier;
  readonly #activePolicies: ActivePolicies;
  readonly #enforcement: EnforcementWatch;
  readonly #ledger: Ledger | undefined;
  readonly #ops = createOpsServer(this.#metrics.registry, () => this.#whyNotReady());
  #webhook: Webhook | undefined;
  #cluster: ClusterLink | undefined;
  #activation: Activation | undefined;
  #breakGlass: BreakGlassWatch | undefined;
  #receipts: ReceiptConfigMaps | undefined;
  #auditStatus: (() => AuditStatus) | undefined;
  #certificateExpiry: number | undefined;
  #isSynced = false;
  #isDraining = false;

  constructor(flags: ServeFlags, log: Log, droppedLogLines: () => number) {
    this.#flags = flags;
    this.#log = log;
    this.#workers = new WorkerPool(flags.workers);
    this.#activePolicies = new ActivePolicies(this.#compile);
    this.#activePolicies.prepare = (policy) => this.#readNewKeys(policy);
    this.#enforcement = new EnforcementWatch(log, () => this.#cluster?.api);
    this.#activePolicies.onClusterChange = (policies) => this.#enforcement.update(policies);
    this.#registry = new RegistryClient({
      requestTimeoutMs: flags.registryTimeout || undefined,
      certsDir: flags.certsDir,
      stallMs: flags.registryStall,
      onRequest: (outcome, seconds) => this.#metrics.countRegistryRequest(outcome, seconds),
    });
    this.#ledger = flags.receipts === undefined || flags.staleTtl === 0 ? undefined : new Ledger(flags.staleTtl);
    const cache = {
      ledger: this.#ledger,
      tagMs: flags.tagTtl,
      denialMs: flags.denyTtl,
      allowMs: flags.allowTtl,
      staleMs: flags.staleTtl,
      maxBytes: flags.cacheMib * 2 ** 20,
    };
    this.#verifier = new Verifier({
      registry: this.#registry,
      executor: this.#workers,
      publicRoot: this.#publicRoot,
      ...this.#cloud,
      cache,
    });
    this.#exposeReadings(droppedLogLines);
    this.#exposeProtection();
  }

  /** Resolves once the webhook listens, which needs a certificate. The probe endpoints are served before that. */
  async start(): Promise<void> {
    const flags = this.#flags;
    const log = this.#log;
    const activePolicies = this.#activePolicies;
    const { signal } = this.#stop;
    const logins = await ownLogins(flags);
    const watching = { store: activePolicies, log, signal, onLoaded: this.#onPolicyLoaded };
    for (const path of flags.policy ?? []) await watchPolicyPath(path, watching);
    if (flags.kubeconfig !== undefined || !flags.policy) this.#cluster = await linkCluster(flags, watching);
    if (flags.activateWebhooks) this.#activation = this.#createActivation();
    const synced = this.#sync();
    keepKeysFresh({
      remoteKeys: this.#cloud.remoteKeys,
      store: activePolicies,
      everyMs: flags.keyRefresh || Infinity,
      log,
      signal,
    });
    keepRootFresh({ root: this.#publicRoot, flags, log, signal, isUsed: () => this.#usesPublicRoot() });

    const webhookOptions = {
      log,
      admission: await this.#createAdmission(synced, logins),
      clientCa: await readClientCa(flags),
      onReview: (review: Review, milliseconds: number): void => {
        logReview(log, review, milliseconds);
        this.#metrics.countReview(review, milliseconds);
        this.#breakGlass?.noteUses(review);
      },
    };
    const created = Promise.withResolvers<Webhook>();
    const onCertificate = (certificate: Certificate): void => {
      this.#webhook?.setCertificate(certificate);
      created.resolve((this.#webhook ??= new Webhook(certificate, webhookOptions)));
      this.#certificateExpiry = expiryOf(certificate);
    };
    const opsPort = await listen(this.#ops, flags.host, flags.opsPort);
    await provideCertificate(flags, this.#cluster, { log, signal, onCertificate });
    const port = await listen((await created.promise).app, flags.host, flags.port);
    log.info({ port, opsPort, pin: flags.pin ?? false, ownNamespace: this.#cluster?.ownNamespace }, 'listening');
  }

  /** Fails the readiness probe and asks clients to reconnect, while still serving reviews. */
  drain(): void {
    this.#isDraining = true;
    this.#webhook?.drain();
  }

  async close(): Promise<void> {
    await this.#webhook?.close();
    if (this.#receipts) {
      await within(this.#verifier.receiptsRecorded(), MEMBERS_WAIT_MS, () => undefined);
      await within(this.#receipts.flush(), RECEIPT_WAIT_MS, () => undefined).catch(() => undefined);
    }
    this.#stop.abort();
    await Promise.all([this.#ops.close(), this.#workers.close(), this.#registry.close()]);
  }

  /** Starts the remaining watches, and resolves once the replica has all that it needs to judge a pod. */
  #sync(): Promise<void> {
    const { synced: policies } = this.#cluster ?? {};
    const read = Promise.all([policies, this.#activation?.synced, this.#followConfigMaps(), this.#followBreakGlass()]);
    return read.then(async () => {
      // Readiness waits for one attempt to fetch each remote key that a cluster policy names. The fetch need not
      // succeed, so that a KMS outage cannot block startup.
      const { clusterPolicies } = this.#activePolicies;
      await Promise.all(clusterPolicies.map(async (policy) => policy.valid && this.#readNewKeys(policy)));
      this.#isSynced = true;
      if (this.#enforcement.enforcing.length === 0) this.#log.warn({}, 'no cluster policy enforces');
      const { enforcementRecord } = this.#flags;
      if (this.#cluster && enforcementRecord !== undefined)
        void this.#enforcement.resume(
          new EnforcementRecord(this.#cluster.api, this.#cluster.ownNamespace, enforcementRecord),
        );
    });
  }

  readonly #compile = (source: PolicySource): Promise<LoadedPolicy> => this.#workers.compilePolicy(source);

  #readNewKeys(policy: Policy): Promise<unknown> | undefined {
    const { remoteKeys } = this.#cloud;
    const untried = remoteKeys.untried(policy);
    return untried.length > 0 ? Promise.all(untried.map((ref) => remoteKeys.refresh(ref))) : undefined;
  }

  readonly #onPolicyLoaded = (loaded: LoadedPolicy, inForce: LoadedPolicy): void => {
    const policy = loaded.name;
    if (loaded.valid) {
      const { origin, mode, warnings } = loaded;
      const policyVersion = versionOf(loaded);
      this.#log.info(
        { policy, policyVersion, resourceVersion: origin?.resourceVersion, mode, warnings },
        'policy loaded',
      );
      return;
    }
    this.#metrics.countPolicyError(loaded);
    this.#log.error(
      { policy, problem: loaded.problem },
      `invalid policy; ${inForce.valid ? 'the last good version stays' : 'it denies wherever it applies'}`,
    );
  };

  async #createAdmission(synced: Promise<void>, logins: Keychain): Promise<Admission> {
    const cluster = this.#cluster;
    const activePolicies = this.#activePolicies;
    const { pin = false } = this.#flags;
    // Reviews wait until the policies have first loaded, because until then one that would deny may be missing.
    const policies: PolicyProvider = {
      policiesFor: (namespace) =>
        this.#isSynced
          ? activePolicies.policiesFor(namespace)
          : synced.then(() => activePolicies.policiesFor(namespace)),
    };
    const local =
      cluster ?? (await loadLocalLogins(process.env, (problem) => this.#log.warn({ problem }, 'registry login')));
    return new Admission({
      verifier: this.#verifier,
      policies,
      keychainFor: async (identity) =>
        chainKeychains(['pullSecrets' in local ? await local.pullSecrets.keychainFor(identity) : local, logins]),
      policyGate: {
        ownNamespace: cluster?.ownNamespace ?? this.#flags.ownNamespace ?? DEFAULTS.ownNamespace,
        compile: this.#compile,
        check: (source, timeoutMs) => this.#workers.checkPolicy(source, timeoutMs),
      },
      // With --activate-webhooks, /mutate always pins images to digests. Pinning is then turned off by emptying the
      // mutating webhook's rules, so that /mutate is not called.
      addsPins: pin || this.#activation !== undefined,
      demandsPins: () => this.#activation?.pinsEveryPod ?? pin,
      breakGlass: this.#breakGlass,
      customWorkloads: customWorkloadsWith(this.#flags.customWorkload),
    });
  }

  #followConfigMaps(): Promise<undefined> | undefined {
    const { receipts, auditStatus } = this.#flags;
    const log = this.#log;
    const { signal } = this.#stop;
    if (receipts === undefined && auditStatus === undefined) return undefined;
    if (!this.#cluster) throw new InputError('--receipts and --audit-status need a cluster');
    const { api, ownNamespace: namespace } = this.#cluster;
    if (auditStatus !== undefined)
      this.#auditStatus = watchAuditStatus({ api, namespace, name: auditStatus }, log, signal);
    if (receipts === undefined || !this.#ledger) return undefined;
    this.#receipts = new ReceiptConfigMaps({ api, namespace, name: receipts }, this.#ledger);
    return within(this.#receipts.start(log, signal), RECEIPT_WAIT_MS, () => undefined);
  }

  #followBreakGlass(): Promise<undefined> | undefined {
    const { breakGlass: maxMs } = this.#flags;
    if (!maxMs) return undefined;
    if (!this.#cluster) throw new InputError('--break-glass needs a cluster');
    const { api, ownNamespace } = this.#cluster;
    const guardedSince = (): number => this.#activation?.registeredAt ?? -Infinity;
    this.#breakGlass = new BreakGlassWatch({
      api,
      ownNamespace,
      maxMs,
      guardedSince,
      log: this.#log,
      signal: this.#stop.signal,
    });
    return within(this.#breakGlass.synced, BREAK_GLASS_WAIT_MS, () => undefined);
  }

  #createActivation(): Activation {
    const name = this.#flags.webhookConfiguration;
    if (!this.#cluster || name === undefined)
      throw new InputError('--activate-webhooks needs a cluster, and --webhook-configuration');
    const { api, ownNamespace: namespace } = this.#cluster;
    const obstacle = (): string | undefined => this.#whyNotReady() ?? this.#activePolicies.whyAllIsRefused;
    return new Activation({ api, namespace, name, obstacle, log: this.#log, signal: this.#stop.signal });
  }

  #whyNotReady(): string | undefined {
    if (this.#isDraining) return 'shutting down';
    if (!this.#isSynced) return 'waiting for the policies';
    return this.#webhook?.app.server.listening ? undefined : 'waiting for a certificate';
  }

  #usesPublicRoot(): boolean {
    return this.#activePolicies.policies.some((policy) => policy.valid && policy.usesPublicRoot);
  }

  #exposeProtection(): void {
    this.#metrics.exposeProtection({
      enforcingPolicies: () => (this.#isSynced ? this.#enforcement.enforcing.length : undefined),
      isPolicyMissing: () => this.#enforcement.isPolicyMissing,
      enforcementLosses: () => this.#enforcement.losses,
      openBreakGlass: () => this.#breakGlass?.entries.filter(isOpen),
      breakGlassCounts: () => this.#breakGlass?.counts,
      endingExceptions: () =>
        this.#activePolicies.policies.map((policy) => ({ policy, count: exceptionsEndingSoon(policy).length })),
      auditCoverage: () => this.#auditStatus?.().coverage,
    });
  }

  #exposeReadings(droppedLogLines: () => number): void {
    const startedAt = Date.now();
    this.#metrics.expose({
      caches: () => ({
        ...this.#verifier.cacheStats,
        ...(this.#cluster && { secrets: this.#cluster.pullSecrets.stats }),
      }),
      droppedLogLines,
      isActive: () => this.#activation?.isActive,
      backlog: () => this.#verifier.backlog,
      policyCounts: () => this.#activePolicies.counts,
      watchAgeSeconds: () => this.#cluster?.watch.ageSeconds,
      trustRootAgeSeconds: () =>
        this.#usesPublicRoot() ? (Date.now() - (this.#publicRoot.refreshedAt ?? startedAt)) / 1000 : undefined,
      certificateExpiry: () => this.#certificateExpiry,
      audit: () => this.#auditStatus?.(),
      receipts: () =>
        this.#ledger && {
          stored: this.#ledger.size,
          refused: this.#ledger.refused,
          failedWrites: this.#receipts?.failedWrites ?? 0,
        },
      keyRefStates: () =>
        keyRefsInForce(this.#activePolicies).map((ref) => stateOfKey(this.#cloud.remoteKeys.get(ref))),
      keyExpiries: () =>
        this.#activePolicies.policies.flatMap((policy) => {
          const expiresAt = policy.valid ? nextKeyExpiry(policy) : undefined;
          return expiresAt === undefined ? [] : { policy, expiresAt };
        }),
    });
  }
}
