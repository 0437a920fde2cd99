import type { Keychain } from '../image/keychain.ts';
import { toUndecided, Undecided } from '../image/verdict.ts';
import { type ImageUse, podSpecPath, type PullIdentity, pullIdentity } from '../image/workload.ts';
import type { Binding, PolicyProvider } from '../policy/policy-set.ts';
import { InputError } from '../support/errors.ts';
import { PastLimitError } from '../support/limits.ts';
import { printable } from '../support/text.ts';
import { within } from '../support/timing.ts';
import { dig } from '../support/values.ts';
import { type Finding, verifyAll } from '../verify/findings.ts';
import type { Verifier } from '../verify/verifier.ts';
import { changedImages } from './changed-images.ts';
import { type Decision, refuseUnpinned, toResponse } from './decision.ts';
import { pinResponse } from './pin.ts';
import { admitConfigMap, type PolicyGate } from './policy-gate.ts';
import { type AdmissionRequest, type AdmissionResponse, refusal } from './review.ts';

export interface AdmissionOptions {
  readonly verifier: Verifier;
  readonly policies: PolicyProvider;
  readonly keychainFor: (identity: PullIdentity) => Keychain | Promise<Keychain>;
  readonly policyGate: PolicyGate;
  readonly pin: boolean;
}

type Outcome = Pick<Decision, 'response' | 'findings'>;

const MIRROR_POD_ANNOTATION = 'kubernetes.io/config.mirror';
const LONGEST_PATIENCE_MS = 2000;

/** A review in, a decision out. It never rejects, and whatever goes wrong on /validate is a refusal. */
export class Admission {
  readonly #options: AdmissionOptions;

  constructor(options: AdmissionOptions) {
    this.#options = options;
  }

  async decide(route: Decision['route'], request: AdmissionRequest, timeoutMs: number): Promise<Decision> {
    try {
      const { response, findings } = await (route === 'validate'
        ? this.#validate(request, timeoutMs)
        : this.#mutate(request, timeoutMs));
      return { route, request, response, findings };
    } catch (error) {
      // /mutate only pins. Refusing is left to /validate, which meets the same fault.
      const response = route === 'mutate' ? { uid: request.uid, allowed: true } : refuseFor(request, error);
      return { route, request, response, findings: [] };
    }
  }

  async #validate(request: AdmissionRequest, timeoutMs: number): Promise<Outcome> {
    const { uid, operation, group, kind } = request;
    if (operation === 'DELETE' || operation === 'CONNECT') return admitted(request);
    if (kind === '') throw new InputError('the request names no kind');
    if (group === '' && kind === 'ConfigMap') {
      return { response: await admitConfigMap(this.#options.policyGate, request, timeoutMs), findings: [] };
    }
    const specPath = podSpecPath(group, kind);
    const uses = specPath ? changedImages(request, specPath) : [];
    if (!specPath || uses.length === 0) return admitted(request);
    const judged = await this.#judge(request, { specPath, uses, enforcingOnly: false }, timeoutMs);
    const findings = this.#options.pin && kind === 'Pod' ? judged.map(refuseUnpinned) : judged;
    return { response: toResponse(uid, uses, findings), findings };
  }

  async #mutate(request: AdmissionRequest, timeoutMs: number): Promise<Outcome> {
    const { uid, operation, group, kind, object } = request;
    const isPod = group === '' && kind === 'Pod' && (operation === 'CREATE' || operation === 'UPDATE');
    // A mirror pod only reports what a kubelet already runs, so a pin would make it lie.
    if (!this.#options.pin || !isPod || dig(object, 'metadata', 'annotations', MIRROR_POD_ANNOTATION) !== undefined) {
      return admitted(request);
    }
    const uses = changedImages(request, ['spec']).filter(({ image }) => !image.includes('@'));
    if (uses.length === 0) return admitted(request);
    const findings = await this.#judge(request, { specPath: ['spec'], uses, enforcingOnly: true }, timeoutMs);
    return { response: pinResponse(uid, uses, findings), findings };
  }

  async #judge(
    { namespace, object }: AdmissionRequest,
    {
      specPath,
      uses,
      enforcingOnly,
    }: { specPath: readonly string[]; uses: readonly ImageUse[]; enforcingOnly: boolean },
    timeoutMs: number,
  ): Promise<Finding[]> {
    const { verifier, policies, keychainFor, pin } = this.#options;
    let remainingMs = timeoutMs;
    let bindings = policies.policiesFor(namespace);
    if (bindings instanceof Promise) {
      const started = Date.now();
      bindings = await within<readonly Binding[]>(bindings, timeoutMs, policiesAreLate);
      remainingMs -= Date.now() - started;
    }
    let keychain: Keychain | Promise<Keychain> | undefined;
    return verifyAll(verifier, {
      images: [...new Set(uses.map(({ image }) => image))],
      bindings: enforcingOnly ? bindings.filter(({ policy }) => policy.mode === 'enforce') : bindings,
      timeoutMs: remainingMs,
      context: {
        namespace,
        keychain: () => (keychain ??= keychainFor(pullIdentity(namespace, dig(object, ...specPath)))),
        patienceMs: Math.min(LONGEST_PATIENCE_MS, remainingMs / 3),
        pins: pin,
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
