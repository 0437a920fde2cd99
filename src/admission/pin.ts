import { pinnedSpelling } from '../image/reference.ts';
import { type ImageUse, podImagePointer } from '../image/workload.ts';
import type { Binding } from '../policy/policy-set.ts';
import type { Finding } from '../verify/findings.ts';
import type { Verifier } from '../verify/verifier.ts';
import { imagesBefore } from './changed-images.ts';
import { effectOf, needsPin } from './decision.ts';
import type { AdmissionRequest, AdmissionResponse } from './review.ts';

/** The new spelling of each container's or volume's image. */
export type Pins = ReadonlyMap<ImageUse, string>;

/** Applying a Pod's manifest again takes the digest off its images. A new digest would restart the container. */
export function keptPins(request: AdmissionRequest, uses: readonly ImageUse[]): Pins {
  const imageBefore = imagesBefore(request);
  const pins = new Map<ImageUse, string>();
  for (const use of uses) {
    const before = imageBefore(use);
    if (before?.startsWith(`${use.image}@`) || before?.startsWith(`${use.image}:latest@`)) pins.set(use, before);
  }
  return pins;
}

/** Pins each image that needs it and passed as written. A refused one is left for /validate. */
export function choosePins(uses: readonly ImageUse[], findings: readonly Finding[], namespace: string): Pins {
  const pins = new Map<ImageUse, string>();
  for (const use of uses) {
    const own = findings.filter(({ image }) => image === use.image);
    const digest = own.find((finding) => needsPin(finding, namespace))?.result.digest;
    if (digest !== undefined && !own.some((finding) => effectOf(finding) === 'enforce'))
      pins.set(use, pinnedSpelling(use.image, digest));
  }
  return pins;
}

export function toPatch(pins: Pins): Pick<AdmissionResponse, 'patch' | 'patchType'> {
  if (pins.size === 0) return {};
  const operations = [...pins].map(([use, value]) => ({ op: 'replace', path: podImagePointer(use), value }));
  return { patchType: 'JSONPatch', patch: Buffer.from(JSON.stringify(operations)).toString('base64') };
}

/**
 * What policies in warn and audit mode say of the spellings that the pins are about to replace. /validate sees only the
 * pinned ones, so without this a rule such as `tagNotIn` would pass its trial and then refuse pods once enforced.
 */
export function hiddenByPins(
  verifier: Verifier,
  bindings: readonly Binding[],
  pins: Pins,
  namespace: string,
): Finding[] {
  const spellings = new Map([...pins].map(([{ image }, pinned]) => [image, pinned]));
  return bindings.flatMap((binding) => {
    if (!binding.access || binding.policy.mode === 'enforce') return [];
    return [...spellings].flatMap(([image, pinned]) => {
      const result = verifier.outrightDenial(image, binding, namespace);
      return result && !verifier.outrightDenial(pinned, binding, namespace)
        ? { image, policy: binding.policy, result }
        : [];
    });
  });
}
