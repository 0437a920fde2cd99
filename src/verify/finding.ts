import type { Assurance } from '../image/assurance.ts';
import { kindOf, type Verdict } from '../image/verdict.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import { printable, quote } from '../support/text.ts';
import type { Signers } from './search/every-signer.ts';

/** A verdict, together with the image and the policy that it is about. */
export type Finding = Verdict & {
  readonly image: string;
  readonly policy: PolicyInForce;
  /** True if this refusal only warns, because it is of a dry run that lacks a login. See admission/dry-run.ts. */
  readonly isPostponed?: boolean;
  /** For reports: the result of `Verifier.everySignerOf`. */
  readonly everySigner?: readonly Signers[] | undefined;
};

/** Joins a verdict with its image and policy. Escapes control characters in the reason, which may quote a registry. */
export function toFinding(image: string, policy: PolicyInForce, verdict: Verdict): Finding {
  const warning = verdict.warning && printable(verdict.warning);
  return { ...verdict, reason: printable(verdict.reason), warning, image, policy };
}

const SEVERITY = { allow: 0, error: 1, deny: 2 };
const WEIGHT_OF_ALLOW = { unchecked: 0, verified: 1, waived: 2 };

/**
 * Returns the finding to report for an image: a denial, then an error, then an allow. Of two refusals, a ban goes first,
 * and then one by an enforcing policy. Of two allows, the one that `assuranceOf` goes by. Then one that has a digest.
 */
export function worstOf(findings: readonly Finding[]): Finding | undefined {
  const weightOf = (finding: Finding): number =>
    finding.verdict === 'allow'
      ? WEIGHT_OF_ALLOW[finding.assurance]
      : 2 * Number(isBan(finding)) + Number(finding.policy.mode === 'enforce');
  const rank = (finding: Finding): number =>
    8 * SEVERITY[finding.verdict] + 2 * weightOf(finding) + Number(finding.digest !== undefined);
  return findings.toSorted((a, b) => rank(b) - rank(a))[0];
}

/** True if the verdict is a registry's outage, and the policy sets `onError: allow`. */
export function isAdmittedOnError(verdict: Verdict, policy: PolicyInForce): boolean {
  return verdict.verdict === 'error' && kindOf(verdict) === 'outage' && policy.valid && policy.onError === 'allow';
}

export function isWaived(verdict: Verdict): boolean {
  return verdict.verdict === 'allow' && verdict.assurance === 'waived';
}

export function isBan(verdict: Verdict): boolean {
  return verdict.verdict === 'deny' && verdict.isBan === true;
}

/**
 * Returns the assurance of an image under all its policies: `waived` if any of them waived it, or else `verified` if
 * any verified it. An image to which no policy applies is `unchecked`. Undefined if some policy does not allow it.
 */
export function assuranceOf(findings: readonly Finding[]): Assurance | undefined {
  const worst = findings.length === 1 ? findings[0] : worstOf(findings);
  if (!worst) return 'unchecked';
  return worst.verdict === 'allow' ? worst.assurance : undefined;
}

/** Formats a finding for the user: its code and reason, the policy and scope, and the remedy. */
export function describeFinding({ code, reason, remedy, scope, policy }: Finding): string {
  const place = [policy.name && `policy ${quote(policy.name)}`, scope && `scope ${scope}`].filter(Boolean).join(', ');
  return `${code ?? 'allowed'}: ${reason}${place && ` (${place})`}.${remedy === undefined ? '' : ` ${remedy}.`}`;
}
