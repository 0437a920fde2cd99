import { isDeepStrictEqual } from 'node:util';
import { within } from '../concurrency/timing.ts';
import { dig } from '../parse/values.ts';
import type { LoadedPolicy, PolicyCheck } from '../policy/policy.ts';
import { configMapSource, isPolicyConfigMap, type PolicySource } from '../policy/read/source.ts';
import { printable } from '../support/text.ts';
import { takeClusterPolicyMemory, takeReviewMemory } from './review-memory.ts';
import { type AdmissionRequest, type AdmissionResponse, fitWarnings, denyResponse } from './wire.ts';

export interface PolicyGate {
  readonly ownNamespace: string;
  readonly compile: (source: PolicySource) => Promise<LoadedPolicy>;
  /** Used in place of `compile` where only the outcome matters. It may give up after `timeoutMs`. */
  readonly check?: (source: PolicySource, timeoutMs: number) => Promise<PolicyCheck>;
}

/**
 * Refuses a ConfigMap that creates or changes a policy, if the policy is invalid. Metadata-only updates, such as labels
 * or finalizers, always pass. If there is no time or memory to compile the policy, it admits with a warning, so an
 * admission does not prove that the policy is valid.
 */
export async function admitConfigMap(
  gate: PolicyGate,
  request: AdmissionRequest,
  timeoutMs: number,
): Promise<AdmissionResponse> {
  const { uid, object, oldObject, namespace } = request;
  const keepsContent = ['data', 'binaryData'].every((key) => isDeepStrictEqual(dig(object, key), dig(oldObject, key)));
  if (!isPolicyConfigMap(object) || (isPolicyConfigMap(oldObject) && keepsContent)) return { uid, allowed: true };
  const source = configMapSource(object, namespace === gate.ownNamespace ? undefined : namespace);
  const giveBack = source.namespace === undefined ? takeClusterPolicyMemory(request) : takeReviewMemory(request);
  // A namespace that has no room for the check must still be able to mend its policy.
  if (!giveBack) return admitUnchecked(uid, 'while so many reviews wait');
  const checking = (gate.check?.(source, timeoutMs) ?? gate.compile(source)).finally(giveBack);
  const policy = await within<PolicyCheck | undefined>(checking, timeoutMs, () => undefined);
  if (!policy || (!policy.valid && policy.isUnfinished)) return admitUnchecked(uid, 'in time');
  if (!policy.valid) return denyResponse(uid, `this is not a valid Countersign policy: ${policy.problem}`);
  return { uid, allowed: true, warnings: fitWarnings(policy.warnings.map((warning) => printable(warning))) };
}

function admitUnchecked(uid: string, why: string): AdmissionResponse {
  return { uid, allowed: true, warnings: [`Countersign could not check this policy ${why}; watch its Events`] };
}
