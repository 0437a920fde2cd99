import { parseImage } from '../image/reference.ts';
import { deny } from '../image/verdict.ts';
import type { ImageUse } from '../image/workload.ts';
import type { Mode } from '../policy/policy.ts';
import { isExemptFromPin } from '../policy/scopes.ts';
import { LIMITS } from '../support/limits.ts';
import { listSome, quote } from '../support/text.ts';
import type { Finding } from '../verify/findings.ts';
import { describeVerdict, refused } from '../verify/image-verdict.ts';
import { type AdmissionRequest, type AdmissionResponse, fitWarnings, refusal } from './review.ts';

/** What happened to one request, for logs and metrics. */
export interface Decision {
  readonly route: 'validate' | 'mutate';
  readonly request: AdmissionRequest;
  readonly response: AdmissionResponse;
  readonly findings: readonly Finding[];
}

const MAX_LISTED = 50;
const MAX_ANNOTATION_LENGTH = 8192;

/** What a finding does to the request: the policy's mode, unless it allows or `onError` waives it. */
export function effectOf({ policy, result }: Finding): Mode | 'none' {
  if (result.verdict === 'allow') return 'none';
  const isWaived = result.outage && policy.valid && policy.onError === 'allow';
  return isWaived && policy.mode === 'enforce' ? 'warn' : policy.mode;
}

/** Whether an enforcing policy let a tag through only because of the digest that it leads to for now. */
export function needsPin({ image, policy, result }: Finding, namespace: string): boolean {
  if (policy.mode !== 'enforce' || result.verdict !== 'allow' || result.digest === undefined) return false;
  return !image.includes('@') && policy.valid && !isExemptFromPin(policy, parseImage(image), namespace);
}

/** An image that is refused anyway is left to its real cause. */
export function refuseUnpinned(findings: readonly Finding[], namespace: string): readonly Finding[] {
  if (!findings.some((finding) => needsPin(finding, namespace))) return findings;
  const refusedImages = new Set(
    findings.filter((finding) => effectOf(finding) === 'enforce').map(({ image }) => image),
  );
  return findings.map((finding) =>
    needsPin(finding, namespace) && !refusedImages.has(finding.image) ? unpinned(finding) : finding,
  );
}

function unpinned(finding: Finding): Finding {
  const { scope, digest = '' } = finding.result;
  const reason = 'the image passes, but it is not pinned to the digest that was verified, and the tag could move';
  return {
    ...finding,
    result: refused(
      deny('condition-failed', 'rule', reason, `Try again, or add @${digest} to the image`),
      scope,
      digest,
    ),
  };
}

export function toResponse(uid: string, uses: readonly ImageUse[], findings: readonly Finding[]): AdmissionResponse {
  if (findings.every(({ result }) => result.verdict === 'allow')) return { uid, allowed: true };
  const messages = (effect: Mode): string[] =>
    findings.filter((finding) => effectOf(finding) === effect).map((finding) => describeFinding(finding, uses));
  const [enforced, warned, audited] = [messages('enforce'), messages('warn'), messages('audit')];
  const annotations = Object.entries({ warn: warned, audit: audited })
    .filter(([, { length }]) => length > 0)
    .map(([key, list]): [string, string] => [key, list.join(' ').slice(0, MAX_ANNOTATION_LENGTH).toWellFormed()]);
  return {
    ...(enforced.length > 0 ? refusal(uid, listSome(enforced, LIMITS.imagesPerPod, '\n')) : { uid, allowed: true }),
    warnings: fitWarnings(warned),
    auditAnnotations: annotations.length > 0 ? Object.fromEntries(annotations) : undefined,
  };
}

function describeFinding({ image, policy, result }: Finding, uses: readonly ImageUse[]): string {
  const users = uses.filter((use) => use.image === image).map(({ role, name }) => `${role} ${quote(name)}`);
  return `${listSome(users, MAX_LISTED)}, image ${quote(image)}: ${describeVerdict(result, policy)}`;
}
