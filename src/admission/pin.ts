// A tag can move between admission and pull. /mutate therefore pins it to the digest that was verified, and /validate
// refuses a Pod that needs a pin and has none.
import { parseImage, pinnedSpelling } from '../image/reference.ts';
import { deny } from '../image/verdict.ts';
import { type ImageUse, podImagePointer } from '../image/workload.ts';
import type { BreakGlass } from '../policy/break-glass.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import { isExemptFromPin } from '../policy/scopes.ts';
import { type Finding, toFinding } from '../verify/finding.ts';
import { denialAsWritten } from '../verify/rules/name.ts';
import { imagesBefore } from './changed-images.ts';
import { effectOf } from './response.ts';
import type { AdmissionRequest, AdmissionResponse } from './wire.ts';

/** True if an enforcing policy allowed a tag based on its current digest, and `pinExceptions` does not exempt it. */
function needsPin({ image, policy, verdict, digest }: Finding, namespace: string): boolean {
  if (policy.mode !== 'enforce' || verdict !== 'allow' || digest === undefined || image.includes('@')) return false;
  return policy.valid && !isExemptFromPin(policy, parseImage(image), namespace);
}

/**
 * For /validate: turns an allow into a denial if the image should have been pinned to its digest and was not. An image
 * that is refused for another reason is skipped, so that the message shows only the real cause.
 */
export function refuseUnpinned(findings: readonly Finding[], namespace: string): readonly Finding[] {
  const refused = refusedImages(findings);
  return findings.map((finding) => {
    const { image, policy, scope, digest = '' } = finding;
    if (!needsPin(finding, namespace) || refused.has(image)) return finding;
    const reason = 'the image passes, but it is not pinned to the digest that was verified, and the tag could move';
    const denial = deny('condition-failed', 'rule', reason, `Try again, or add @${digest} to the image`);
    return toFinding(image, policy, { ...denial, scope, digest });
  });
}

function refusedImages(findings: readonly Finding[]): Set<string> {
  return new Set(findings.filter((finding) => effectOf(finding) === 'enforce').map(({ image }) => image));
}

/** The pinned reference for each container's or volume's image. */
export type Pins = ReadonlyMap<ImageUse, string>;

/**
 * Returns the digest-pinned references that a Pod update would replace with their bare tags, so that /mutate can
 * restore them. Re-applying a Pod's manifest removes the digests from its images, and pinning to a newer digest would
 * restart the container.
 */
export function keptPins(request: AdmissionRequest, uses: readonly ImageUse[]): Pins {
  const imageBefore = imagesBefore(request);
  const pins = new Map<ImageUse, string>();
  for (const use of uses) {
    const before = imageBefore(use);
    if (before?.startsWith(`${use.image}@`) || before?.startsWith(`${use.image}:latest@`)) pins.set(use, before);
  }
  return pins;
}

/** Returns a pin for each allowed image that needs one. A refused image stays unchanged, for /validate to refuse. */
export function choosePins(uses: readonly ImageUse[], findings: readonly Finding[], namespace: string): Pins {
  const refused = refusedImages(findings);
  const pins = new Map<ImageUse, string>();
  for (const use of uses) {
    const digest = findings.find((finding) => finding.image === use.image && needsPin(finding, namespace))?.digest;
    if (digest !== undefined && !refused.has(use.image)) pins.set(use, pinnedSpelling(use.image, digest));
  }
  return pins;
}

export function toPatch(pins: Pins): Pick<AdmissionResponse, 'patch' | 'patchType'> {
  if (pins.size === 0) return {};
  const operations = [...pins].map(([use, value]) => ({ op: 'replace', path: podImagePointer(use), value }));
  return { patchType: 'JSONPatch', patch: Buffer.from(JSON.stringify(operations)).toString('base64') };
}

/**
 * Returns the denials that policies in warn or audit mode give an image as written, but not once it is pinned.
 * /validate sees only `repo:tag@digest`, which passes if `repo@digest` does, so `tagNotIn` never fails there. Without
 * this, such a rule would report nothing in warn mode, and then refuse pods in /mutate once it is enforced.
 */
export function hiddenByPins(
  policies: readonly PolicyInForce[],
  pins: Pins,
  namespace: string,
  breakGlass?: readonly BreakGlass[],
): Finding[] {
  const spellings = new Map([...pins].map(([{ image }, pinned]) => [image, pinned]));
  return policies.flatMap((policy) => {
    if (!policy.valid || policy.mode === 'enforce') return [];
    return [...spellings].flatMap(([image, pinned]) => {
      const denial = denialAsWritten({ image, policy, namespace, breakGlass });
      return denial && !denialAsWritten({ image: pinned, policy, namespace }) ? toFinding(image, policy, denial) : [];
    });
  });
}
