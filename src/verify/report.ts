import { type Assurance, type SignerRecord, uniqueSigners } from '../image/assurance.ts';
import type { Verdict } from '../image/verdict.ts';
import { quote } from '../support/text.ts';
import { assuranceOf, describeFinding, type Finding } from './finding.ts';

export interface SignerReport {
  readonly id: string;
  readonly name: string;
  /** Left out unless a transparency log or a timestamp authority vouches for the time. */
  readonly signedAt?: string | undefined;
}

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
  /** Null unless the image is allowed. */
  readonly assurance: Assurance | null;
  /** Those whose signature or attestation some policy accepts. */
  readonly signers: readonly SignerReport[];
  /** Those whose signature is genuine, but counts under no policy. */
  readonly otherSigners: readonly SignerReport[];
  readonly warnings: readonly string[];
}

const NO_POLICY_APPLIES = 'no policy applies to this namespace';

/**
 * Reports `finding`, which is the one that decides (see `worstOf`). The assurance, signers and warnings are those of
 * `all` the image's findings, one for each policy.
 */
export function toImageReport(
  image: string,
  finding: Finding | undefined,
  knownDigest?: string,
  all: readonly Finding[] = finding ? [finding] : [],
): ImageReport {
  const digest = finding?.digest ?? knownDigest ?? digestSeenOf(image, all);
  const shared = {
    assurance: assuranceOf(all) ?? null,
    ...signersOf(all),
    warnings: [...new Set(all.flatMap(({ warning }) => warning ?? []))],
  };
  if (!finding) {
    const nothing = { code: null, remedy: null, policy: null, mode: null, scope: null };
    return {
      image,
      digest,
      verdict: 'allow',
      message: `image ${quote(image)}: ${NO_POLICY_APPLIES}`,
      reason: NO_POLICY_APPLIES,
      ...nothing,
      ...shared,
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
    ...shared,
  };
}

function digestSeenOf(image: string, findings: readonly Finding[]): string | null {
  const seen = findings.find(({ seenDigest }) => seenDigest !== undefined)?.seenDigest;
  return /@(sha256:[0-9a-f]{64})$/.exec(image)?.[1] ?? seen ?? null;
}

function signersOf(findings: readonly Finding[]): Pick<ImageReport, 'signers' | 'otherSigners'> {
  const searches = findings.flatMap(({ everySigner = [] }) => everySigner);
  const accepted = findings.flatMap((each) => (each.verdict === 'allow' ? each.signedBy : []));
  const trusted = [...accepted, ...searches.flatMap((each) => each.trusted)];
  const others = searches.flatMap((each) => each.others).filter((other) => !trusted.some(({ id }) => id === other.id));
  return {
    signers: uniqueSigners(trusted).map(toSignerReport),
    otherSigners: uniqueSigners(others).map(toSignerReport),
  };
}

function toSignerReport({ id, name, signedAt }: SignerRecord): SignerReport {
  return signedAt === undefined ? { id, name } : { id, name, signedAt: new Date(signedAt).toISOString() };
}

export function worstVerdict(reports: readonly Pick<ImageReport, 'verdict'>[]): ImageReport['verdict'] {
  return (['deny', 'error'] as const).find((worst) => reports.some(({ verdict }) => verdict === worst)) ?? 'allow';
}
