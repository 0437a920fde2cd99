import { pinnedSpelling } from '../image/reference.ts';
import { type ImageUse, podImagePointer } from '../image/workload.ts';
import type { Finding } from '../verify/findings.ts';
import { effectOf, needsPin } from './decision.ts';
import type { AdmissionResponse } from './review.ts';

/** Pins each image that needs it and passed as written. A refused image is left alone, for /validate to refuse. */
export function pinResponse(uid: string, uses: readonly ImageUse[], findings: readonly Finding[]): AdmissionResponse {
  const byImage = Map.groupBy(findings, ({ image }) => image);
  const operations = uses.flatMap((use) => {
    const own = byImage.get(use.image) ?? [];
    const digest = own.find(needsPin)?.result.digest;
    if (digest === undefined || own.some((finding) => effectOf(finding) === 'enforce')) return [];
    return { op: 'replace', path: podImagePointer(use), value: pinnedSpelling(use.image, digest) };
  });
  if (operations.length === 0) return { uid, allowed: true };
  return {
    uid,
    allowed: true,
    patchType: 'JSONPatch',
    patch: Buffer.from(JSON.stringify(operations)).toString('base64'),
  };
}
