// Turns an admission request into a response. It never throws: on any error /validate refuses and /mutate admits.
import { within } from '../concurrency/timing.ts';
import type { Keychain } from '../logins/keychain.ts';
import type { Assurance } from '../image/assurance.ts';
import { anyPodSpecPath, type CustomWorkload } from '../image/custom-workloads.ts';
import { toUndecided, UndecidedError } from '../image/verdict.ts';
import { type ImageUse, isPlaceholder, pullIdentity, type PullIdentity } from '../image/workload.ts';
import { dig } from '../parse/values.ts';
import type { BreakGlass } from '../policy/break-glass.ts';
import type { PolicyInForce, PolicyProvider } from '../policy/in-force/policy-set.ts';
import { InputError } from '../support/errors.ts';
import { PastLimitError } from '../support/limits.ts';
import { printable } from '../support/text.ts';
import { type Finding, toFinding } from '../verify/finding.ts';
import type { Verifier } from '../verify/verifier.ts';
import { admitLease, type BreakGlassGate } from './break-glass-gate.ts';
import { changedImages } from './changed-images.ts';
import { postponeForAbsentLogins } from './dry-run.ts';
import { enforcementChangeOf, type LostEnforcement } from './lost-enforcement.ts';
import { nearMissOf } from './near-miss.ts';
import { choosePins, hiddenByPins, keptPins, refuseUnpinned, toPatch } from './pin.ts';
import { admitConfigMap, type PolicyGate } from './policy-gate.ts';
import { assurancesOf, toResponse } from './response.ts';
import { noReviewMemory, takeReviewMemory } from './review-memory.ts';
import {
  allowResponse,
  type AdmissionRequest,
  type AdmissionResponse,
  denyResponse,
  fitWarnings,
  isForPod,
} from './wire.ts';

export interface AdmissionOptions {
  readonly verifier: Verifier;
  readonly policies: PolicyProvider;
  readonly keychainFor: (identity: PullIdentity) => Promise<Keychain>;
  readonly policyGate: PolicyGate;
  /** Whether /mutate pins images, that is, adds the verified digest to an image named by tag. */
  readonly addsPins: boolean;
  /** Whether /validate refuses a Pod with an image that /mutate should have pinned to a digest, but did not. */
  readonly demandsPins: () => boolean;
  /** Unset if break-glass is turned off. */
  readonly breakGlass?: (BreakGlassGate & { entriesFor(namespace: string): readonly BreakGlass[] }) | undefined;
  /** By default, the known kinds. */
  readonly customWorkloads?: readonly CustomWorkload[];
}

/** One call from the API server, and what came of it. */
export interface Review {
  readonly route: 'validate' | 'mutate';
  readonly request: AdmissionRequest;
  readonly response: AdmissionResponse;
  readonly findings: readonly Finding[];
  /** For a Pod that /validate admits: the assurance of each of its new images. */
  readonly assurances?: readonly Assurance[] | undefined;
  /** Set if the request is admitted, and makes a cluster policy stop enforcing. */
  readonly loss?: LostEnforcement | undefined;
}

/** The response to a request, and the findings (one verdict per image and policy) that led to it. */
type Decision = Omit<Review, 'route' | 'request'>;

const MIRROR_POD_ANNOTATION = 'kubernetes.io/config.mirror';
const PROBE_LABEL = 'countersign.dev/probe';
/**
 * The longest wait for a slow registry before falling back on a receipt (a saved record that the image was allowed), if
 * there is one.
 */
const MAX_FALLBACK_DELAY_MS = 1000;
/** The timeout for policies in audit mode. They never refuse, so they must not delay a pod for the whole deadline. */
const AUDIT_TIMEOUT_MS = 3000;

export class Admission {
  readonly #options: AdmissionOptions;

  constructor(options: AdmissionOptions) {
    this.#options = options;
  }

  async review(route: Review['route'], request: AdmissionRequest, timeoutMs: number): Promise<Review> {
    const deadline = performance.now() + timeoutMs;
    try {
      const decision = route === 'validate' ? this.#validate(request, deadline) : this.#mutate(request, deadline);
      const { response, findings, assurances, loss } = await decision;
      return { route, request, response, findings, assurances, loss };
    } catch (error) {
      // /mutate only adds digests to images, so it can admit on an error: /validate will hit the same one and refuse.
      const response = route === 'mutate' ? allowResponse(request.uid) : refusalFor(request.uid, error);
      return { route, request, response, findings: [] };
    }
  }

  async #validate(request: AdmissionRequest, deadline: number): Promise<Decision> {
    const { uid, operation, group, kind, object } = request;
    if (group === '' && kind === 'ConfigMap') return this.#validateConfigMap(request, deadline);
    if (operation === 'DELETE' || operation === 'CONNECT') return withoutFindings(allowResponse(uid));
    if (kind === '') throw new InputError('the request names no kind');
    // The activation probe (cluster/webhooks/activation.ts). A denial proves that the API server reached a replica.
    if (group === '' && kind === 'Event' && dig(object, 'metadata', 'labels', PROBE_LABEL) !== undefined)
      return withoutFindings(denyResponse(uid, 'Countersign is answering'));
    if (group === 'coordination.k8s.io' && kind === 'Lease')
      return withoutFindings(await admitLease(this.#options.breakGlass, request));
    return this.#validateImages(request, deadline);
  }

  async #validateConfigMap(request: AdmissionRequest, deadline: number): Promise<Decision> {
    const { policyGate } = this.#options;
    const response =
      request.operation === 'DELETE'
        ? allowResponse(request.uid)
        : await admitConfigMap(policyGate, request, deadline - performance.now());
    if (!response.allowed) return withoutFindings(response);
    const change = await within(
      enforcementChangeOf(policyGate, request),
      deadline - performance.now(),
      () => undefined,
    );
    const warnings = [change?.warning, nearMissOf(request, policyGate.ownNamespace), ...(response.warnings ?? [])];
    const fitted = fitWarnings(warnings.filter((each) => each !== undefined));
    return { response: { ...response, warnings: fitted }, findings: [], loss: change?.loss };
  }

  async #validateImages(request: AdmissionRequest, deadline: number): Promise<Decision> {
    const { uid, namespace } = request;
    const uses = changedImages(request, this.#options.customWorkloads);
    if (uses.length === 0) return withoutFindings(allowResponse(uid));
    const demandsPins = this.#options.demandsPins();
    const policies = await this.#policiesFor(request, deadline);
    const judged = await this.#verifyAll(request, uses, policies, { deadline, willBePinned: demandsPins });
    const findings = demandsPins && isForPod(request) ? refuseUnpinned(judged, namespace) : judged;
    const response = toResponse(uid, uses, findings);
    const assurances = response.allowed && isForPod(request) ? assurancesOf(uses, findings) : undefined;
    return { response, findings, assurances };
  }

  async #mutate(request: AdmissionRequest, deadline: number): Promise<Decision> {
    const { uid, operation, namespace, object } = request;
    const isPod = isForPod(request) && (operation === 'CREATE' || operation === 'UPDATE');
    // A mirror pod only reflects a static pod that a kubelet already runs, so adding a digest would misreport its
    // image.
    const isMirror = dig(object, 'metadata', 'annotations', MIRROR_POD_ANNOTATION) !== undefined;
    if (!this.#options.addsPins || !isPod || isMirror) return withoutFindings(allowResponse(uid));

    const byTag = changedImages(request).filter(({ image }) => !image.includes('@') && !isPlaceholder(image));
    const kept = keptPins(request, byTag);
    const uses = byTag.filter((use) => !kept.has(use));
    if (uses.length === 0) return withoutFindings({ ...allowResponse(uid), ...toPatch(kept) });
    const policies = await this.#policiesFor(request, deadline);
    const enforcing = policies.filter(({ mode }) => mode === 'enforce');
    const findings = await this.#verifyAll(request, uses, enforcing, { deadline, willBePinned: true });
    const pins = choosePins(uses, findings, namespace);
    const hidden = hiddenByPins(policies, pins, namespace, this.#options.breakGlass?.entriesFor(namespace));
    const response = { ...toResponse(uid, uses, hidden), ...toPatch(new Map([...kept, ...pins])) };
    return { response, findings: [...findings, ...hidden] };
  }

  async #policiesFor(request: AdmissionRequest, deadline: number): Promise<readonly PolicyInForce[]> {
    const giveBack = takeReviewMemory(request);
    // A review that there is no room for gets only policies that it need not wait for.
    const waitMs = giveBack ? deadline - performance.now() : 0;
    try {
      return await within(this.#options.policies.policiesFor(request.namespace), waitMs, () => {
        throw new UndecidedError('timeout', "this namespace's policies are still loading; try again");
      });
    } finally {
      giveBack?.();
    }
  }

  /** Verifies each distinct image under each policy, concurrently. */
  async #verifyAll(
    request: AdmissionRequest,
    uses: readonly ImageUse[],
    policies: readonly PolicyInForce[],
    { deadline, willBePinned }: { deadline: number; willBePinned: boolean },
  ): Promise<readonly Finding[]> {
    const { group, kind, namespace, object, dryRun } = request;
    const { verifier, keychainFor, breakGlass, customWorkloads } = this.#options;
    const timeoutMs = deadline - performance.now();
    const podSpec = dig(object, ...(anyPodSpecPath({ group, kind }, customWorkloads) ?? []));
    const keychain = keychainOnDemand(keychainFor, { ...pullIdentity(namespace, podSpec), isDryRun: dryRun });
    const options = {
      namespace,
      breakGlass: breakGlass?.entriesFor(namespace),
      keychain,
      logsDigest: true,
      willBePinned,
      dryRun,
      timeoutMs,
      patienceMs: Math.min(MAX_FALLBACK_DELAY_MS, timeoutMs / 3),
    };
    const auditOptions = { ...options, timeoutMs: Math.min(timeoutMs, AUDIT_TIMEOUT_MS) };
    const images = new Set(uses.map((use) => use.image));
    const giveBack = takeReviewMemory(request, images.size * policies.length);
    if (!giveBack) return noRoomFor(request, images, policies);
    try {
      const findings = [];
      for (const image of images) {
        for (const policy of policies)
          findings.push(verifier.verify(image, policy, policy.mode === 'audit' ? auditOptions : options));
      }
      return await postponeForAbsentLogins(request, await Promise.all(findings), keychain);
    } finally {
      giveBack();
    }
  }
}

/** These are findings and not one refusal, so that a policy which only warns or audits still refuses nothing. */
function noRoomFor(
  request: AdmissionRequest,
  images: ReadonlySet<string>,
  policies: readonly PolicyInForce[],
): Finding[] {
  const error = toUndecided(noReviewMemory(request, images.size * policies.length));
  return [...images].flatMap((image) => policies.map((policy) => toFinding(image, policy, error)));
}

/** A function of its own, so that a check which goes on after its review does not keep the whole request in memory. */
function keychainOnDemand(
  keychainFor: AdmissionOptions['keychainFor'],
  identity: PullIdentity,
): () => Promise<Keychain> {
  let keychain: Promise<Keychain> | undefined;
  return () => (keychain ??= keychainFor(identity));
}

function withoutFindings(response: AdmissionResponse): Decision {
  return { response, findings: [] };
}

function refusalFor(uid: string, error: unknown): AdmissionResponse {
  const { code, reason } = toUndecided(error);
  const isMalformed = error instanceof InputError && !(error instanceof PastLimitError);
  return denyResponse(uid, `${isMalformed ? 'malformed request' : code}: ${printable(reason)}`);
}
