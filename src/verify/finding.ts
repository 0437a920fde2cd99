import type { Verdict } from '../image/verdict.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import { printable, quote } from '../support/text.ts';

/** A verdict, together with the image and the policy that it is about. */
export type Finding = Verdict & { readonly image: string; readonly policy: PolicyInForce };

/** Joins a verdict with its image and policy. Escapes control characters in the reason, which may quote a registry. */
export function toFinding(image: string, policy: PolicyInForce, verdict: Verdict): Finding {
  return { ...verdict, reason: printable(verdict.reason), image, policy };
}

const SEVERITY = { allow: 0, error: 1, deny: 2 };

/**
 * Returns the finding to report for an image: a denial, then an error, then an allow. Ties go to an enforcing policy,
 * and then to a finding that has a digest.
 */
export function worstOf(findings: readonly Finding[]): Finding | undefined {
  const rank = ({ verdict, digest, policy }: Finding): number =>
    4 * SEVERITY[verdict] + 2 * Number(verdict !== 'allow' && policy.mode === 'enforce') + Number(digest !== undefined);
  return findings.toSorted((a, b) => rank(b) - rank(a))[0];
}

/** Formats a finding for the user: its code and reason, the policy and scope, and the remedy. */
export function describeFinding({ code, reason, remedy, scope, policy }: Finding): string {
  const place = [policy.name && `policy ${quote(policy.name)}`, scope && `scope ${scope}`].filter(Boolean).join(', ');
  return `${code ?? 'allowed'}: ${reason}${place && ` (${place})`}.${remedy === undefined ? '' : ` ${remedy}.`}`;
}
