// A tag can move between admission and pull. /mutate rewrites it to the digest that was verified, and /validate refuses
// a Pod that needed that and lacks it.
import { parseImage, pinnedSpelling } from '../image/reference.ts';
import { deny } from '../image/verdict.ts';
import { type ImageUse, podImagePointer } from '../image/workload.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import { isExemptFromPin } from '../policy/scopes.ts';
import { type Finding, toFinding } from '../verify/finding.ts';
import { denialAsWritten } from '../verify/rules/name.ts';
import { imagesBefore } from './changed-images.ts';
import { effectOf } from './response.ts';
import type { AdmissionRequest, AdmissionResponse } from './wire.ts';

/** Whether an enforcing policy let a tag through only because of the digest that it leads to for now. */
function needsPin({ image, policy, verdict, digest }: Finding, namespace: string): boolean {
  if (policy.mode !== 'enforce' || verdict !== 'allow' || digest === undefined || image.includes('@')) return false;
  return policy.valid && !isExemptFromPin(policy, parseImage(image), namespace);
}

/** For /validate. An image that is refused anyway is left to its real cause. */
export function refuseUnpinned(findings: readonly Finding[], namespace: string): readonly Finding[] {
  return findings.map((finding) => {
    const { image, policy, scope, digest = '' } = finding;
    if (!needsPin(finding, namespace) || isRefused(image, findings)) return finding;
    const reason = 'the image passes, but it is not pinned to the digest that was verified, and the tag could move';
    const denial = deny('condition-failed', 'rule', reason, `Try again, or add @${digest} to the image`);
    return toFinding(image, policy, { ...denial, scope, digest });
  });
}

function isRefused(image: string, findings: readonly Finding[]): boolean {
  return findings.some((finding) => finding.image === image && effectOf(finding) === 'enforce');
}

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
    const digest = findings.find((finding) => finding.image === use.image && needsPin(finding, namespace))?.digest;
    if (digest !== undefined && !isRefused(use.image, findings)) pins.set(use, pinnedSpelling(use.image, digest));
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
export function hiddenByPins(policies: readonly PolicyInForce[], pins: Pins, namespace: string): Finding[] {
  const spellings = new Map([...pins].map(([{ image }, pinned]) => [image, pinned]));
  return policies.flatMap((policy) => {
    if (!policy.valid || policy.mode === 'enforce') return [];
    return [...spellings].flatMap(([image, pinned]) => {
      const denial = denialAsWritten({ image, policy, namespace });
      return denial && !denialAsWritten({ image: pinned, policy, namespace }) ? toFinding(image, policy, denial) : [];
    });
  });
}
