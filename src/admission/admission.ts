import type { Keychain } from '../image/keychain.ts';
import { toUndecided, Undecided } from '../image/verdict.ts';
import { type ImageUse, isPlaceholder, podSpecPath, type PullIdentity, pullIdentity } from '../image/workload.ts';
import type { Binding, PolicyProvider } from '../policy/policy-set.ts';
import { InputError } from '../support/errors.ts';
import { andThen, type Eventually, orElse } from '../support/eventually.ts';
import { PastLimitError } from '../support/limits.ts';
import { printable } from '../support/text.ts';
import { within } from '../support/timing.ts';
import { dig } from '../support/values.ts';
import { type Finding, verifyAll } from '../verify/findings.ts';
import type { Verifier } from '../verify/verifier.ts';
import { changedImages } from './changed-images.ts';
import { type Decision, refuseUnpinned, toResponse } from './decision.ts';
import { choosePins, hiddenByPins, keptPins, toPatch } from './pin.ts';
import { admitConfigMap, type PolicyGate } from './policy-gate.ts';
import { type AdmissionRequest, type AdmissionResponse, refusal } from './review.ts';

export interface AdmissionOptions {
  readonly verifier: Verifier;
  readonly policies: PolicyProvider;
  readonly keychainFor: (identity: PullIdentity) => Eventually<Keychain>;
  readonly policyGate: PolicyGate;
  /** Whether /mutate pins. */
  readonly pins: boolean;
  /** Whether /validate refuses a Pod that needed a pin and has none. */
  readonly demandsPins: () => boolean;
}

type Outcome = Pick<Decision, 'response' | 'findings'>;

interface Subject {
  readonly specPath: readonly string[];
  readonly uses: readonly ImageUse[];
  readonly bindings: readonly Binding[];
  readonly pins: boolean;
}

const MIRROR_POD_ANNOTATION = 'kubernetes.io/config.mirror';
const PROBE_LABEL = 'countersign.dev/probe';
const LONGEST_PATIENCE_MS = 1000;

/** A review in, a decision out. It never throws, and whatever goes wrong on /validate is a refusal. */
export class Admission {
  readonly #options: AdmissionOptions;

  constructor(options: AdmissionOptions) {
    this.#options = options;
  }

  decide(route: Decision['route'], request: AdmissionRequest, timeoutMs: number): Eventually<Decision> {
    const outcome = orElse(
      () => (route === 'validate' ? this.#validate(request, timeoutMs) : this.#mutate(request, timeoutMs)),
      // /mutate only pins. Refusing is left to /validate, which meets the same fault.
      (error) => (route === 'mutate' ? admitted(request) : { response: refuseFor(request, error), findings: [] }),
    );
    return andThen(outcome, ({ response, findings }) => ({ route, request, response, findings }));
  }

  #validate(request: AdmissionRequest, timeoutMs: number): Eventually<Outcome> {
    const { uid, operation, group, kind } = request;
    if (operation === 'DELETE' || operation === 'CONNECT') return admitted(request);
    if (kind === '') throw new InputError('the request names no kind');
    // A replica has the API server send this, to learn whether it can reach Countersign.
    if (group === '' && kind === 'Event' && dig(request.object, 'metadata', 'labels', PROBE_LABEL) !== undefined)
      return { response: refusal(uid, 'Countersign is answering'), findings: [] };
    if (group === '' && kind === 'ConfigMap') {
      return admitConfigMap(this.#options.policyGate, request, timeoutMs).then((response) => ({
        response,
        findings: [],
      }));
    }
    const specPath = podSpecPath(group, kind);
    const uses = specPath ? changedImages(request, specPath) : [];
    if (!specPath || uses.length === 0) return admitted(request);
    const pins = this.#options.demandsPins();
    return this.#underPolicies(request, timeoutMs, (bindings, remainingMs) =>
      andThen(this.#judge(request, { specPath, uses, bindings, pins }, remainingMs), (judged) => {
        const findings = pins && kind === 'Pod' ? refuseUnpinned(judged, request.namespace) : judged;
        return { response: toResponse(uid, uses, findings), findings };
      }),
    );
  }

  #mutate(request: AdmissionRequest, timeoutMs: number): Eventually<Outcome> {
    const { uid, operation, group, kind, object } = request;
    const isPod = group === '' && kind === 'Pod' && (operation === 'CREATE' || operation === 'UPDATE');
    // A mirror pod only reports what a kubelet already runs, so a pin would make it lie.
    if (!this.#options.pins || !isPod || dig(object, 'metadata', 'annotations', MIRROR_POD_ANNOTATION) !== undefined) {
      return admitted(request);
    }
    const byTag = changedImages(request, ['spec']).filter(({ image }) => !image.includes('@') && !isPlaceholder(image));
    const kept = keptPins(request, byTag);
    const uses = byTag.filter((use) => !kept.has(use));
    if (uses.length === 0) return { response: { uid, allowed: true, ...toPatch(kept) }, findings: [] };
    return this.#underPolicies(request, timeoutMs, (all, remainingMs) => {
      const bindings = all.filter(({ policy }) => policy.mode === 'enforce');
      return andThen(
        this.#judge(request, { specPath: ['spec'], uses, bindings, pins: true }, remainingMs),
        (findings) => {
          const pins = choosePins(uses, findings, request.namespace);
          const hidden = hiddenByPins(this.#options.verifier, all, pins, request.namespace);
          return {
            response: { ...toResponse(uid, uses, hidden), ...toPatch(new Map([...kept, ...pins])) },
            findings: [...findings, ...hidden],
          };
        },
      );
    });
  }

  #underPolicies(
    { namespace }: AdmissionRequest,
    timeoutMs: number,
    next: (bindings: readonly Binding[], remainingMs: number) => Eventually<Outcome>,
  ): Eventually<Outcome> {
    const bindings = this.#options.policies.policiesFor(namespace);
    if (!(bindings instanceof Promise)) return next(bindings, timeoutMs);
    const deadline = Date.now() + timeoutMs;
    return within(bindings, timeoutMs, policiesAreLate).then((loaded) => next(loaded, deadline - Date.now()));
  }

  #judge(
    { namespace, object }: AdmissionRequest,
    { specPath, uses, bindings, pins }: Subject,
    timeoutMs: number,
  ): Eventually<readonly Finding[]> {
    const { verifier, keychainFor } = this.#options;
    let keychain: Eventually<Keychain> | undefined;
    return verifyAll(verifier, {
      images: [...new Set(uses.map(({ image }) => image))],
      bindings,
      timeoutMs,
      hurriesAudits: true,
      context: {
        namespace,
        keychain: () => (keychain ??= keychainFor(pullIdentity(namespace, dig(object, ...specPath)))),
        patienceMs: Math.min(LONGEST_PATIENCE_MS, timeoutMs / 3),
        pins,
      },
    });
  }
}

function admitted({ uid }: AdmissionRequest): Outcome {
  return { response: { uid, allowed: true }, findings: [] };
}

function policiesAreLate(): never {
  throw new Undecided('timeout', "this namespace's policies are still loading; try again");
}

function refuseFor({ uid }: AdmissionRequest, error: unknown): AdmissionResponse {
  const { code, message } = toUndecided(error);
  const isMalformed = error instanceof InputError && !(error instanceof PastLimitError);
  return refusal(uid, `${isMalformed ? 'malformed request' : code}: ${printable(message)}`);
}
