import type { Verdict } from '../image/verdict.ts';
import { quote } from '../support/text.ts';
import { describeFinding, type Finding } from './finding.ts';

/** One image in the JSON output of `verify` and `audit`. A field that does not apply is null. */
export interface ImageReport {
  readonly image: string;
  readonly digest: string | null;
  readonly verdict: Verdict['verdict'];
  readonly code: string | null;
  readonly message: string;
  readonly reason: string;
  readonly remedy: string | null;
  readonly policy: string | null;
  readonly mode: string | null;
  readonly scope: string | null;
}

const NO_POLICY_APPLIES = 'no policy applies to this namespace';

export function toImageReport(image: string, finding: Finding | undefined, knownDigest?: string): ImageReport {
  const digest = finding?.digest ?? knownDigest ?? /@(sha256:[0-9a-f]{64})$/.exec(image)?.[1] ?? null;
  if (!finding) {
    const nothing = { code: null, remedy: null, policy: null, mode: null, scope: null };
    return {
      image,
      digest,
      verdict: 'allow',
      message: `image ${quote(image)}: ${NO_POLICY_APPLIES}`,
      reason: NO_POLICY_APPLIES,
      ...nothing,
    };
  }
  const { policy } = finding;
  return {
    image,
    digest,
    verdict: finding.verdict,
    code: finding.code ?? null,
    message: `image ${quote(image)}: ${describeFinding(finding)}`,
    reason: finding.reason,
    remedy: finding.remedy ?? null,
    policy: policy.name || null,
    mode: policy.mode,
    scope: finding.scope?.replace(/^"(.*)"$/, '$1') ?? null,
  };
}

export function worstVerdict(reports: readonly Pick<ImageReport, 'verdict'>[]): ImageReport['verdict'] {
  return (['deny', 'error'] as const).find((worst) => reports.some(({ verdict }) => verdict === worst)) ?? 'allow';
}
