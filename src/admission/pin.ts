import { pinnedSpelling } from '../image/reference.ts';
import { type ImageUse, podImagePointer } from '../image/workload.ts';
import type { Binding } from '../policy/policy-set.ts';
import type { Finding } from '../verify/findings.ts';
import type { Verifier } from '../verify/verifier.ts';
import { effectOf, needsPin } from './decision.ts';
import type { AdmissionResponse } from './review.ts';

/** The new spelling of each image that needs a pin and passed as written. A refused one is left for /validate. */
export function choosePins(findings: readonly Finding[]): Map<string, string> {
  const pins = new Map<string, string>();
  for (const [image, own] of Map.groupBy(findings, (finding) => finding.image)) {
    const digest = own.find(needsPin)?.result.digest;
    if (digest !== undefined && !own.some((finding) => effectOf(finding) === 'enforce'))
      pins.set(image, pinnedSpelling(image, digest));
  }
  return pins;
}

export function toPatch(
  uses: readonly ImageUse[],
  pins: ReadonlyMap<string, string>,
): Pick<AdmissionResponse, 'patch' | 'patchType'> {
  if (pins.size === 0) return {};
  const operations = uses
    .filter(({ image }) => pins.has(image))
    .map((use) => ({ op: 'replace', path: podImagePointer(use), value: pins.get(use.image) }));
  return { patchType: 'JSONPatch', patch: Buffer.from(JSON.stringify(operations)).toString('base64') };
}

/**
 * What policies in warn and audit mode say of the spellings that the pins are about to replace. /validate sees only the
 * pinned ones, so without this a rule such as `tagNotIn` would pass its trial and then refuse pods once enforced.
 */
export function hiddenByPins(
  verifier: Verifier,
  bindings: readonly Binding[],
  pins: ReadonlyMap<string, string>,
  namespace: string,
): Finding[] {
  return bindings.flatMap((binding) => {
    if (!binding.access || binding.policy.mode === 'enforce') return [];
    return [...pins].flatMap(([image, pinned]) => {
      const result = verifier.outrightDenial(image, binding, namespace);
      return result && !verifier.outrightDenial(pinned, binding, namespace)
        ? { image, policy: binding.policy, result }
        : [];
    });
  });
}
