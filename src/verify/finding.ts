import type { Verdict } from '../image/verdict.ts';
import type { PolicyInForce } from '../policy/in-force/policy-set.ts';
import { printable, quote } from '../support/text.ts';

/** A verdict, together with the image and the policy that it is about. */
export type Finding = Verdict & { readonly image: string; readonly policy: PolicyInForce };

/** A reason may quote a registry or a signature, so this is where it is made safe to print. */
export function toFinding(image: string, policy: PolicyInForce, verdict: Verdict): Finding {
  return { ...verdict, reason: printable(verdict.reason), image, policy };
}

const SEVERITY = { allow: 0, error: 1, deny: 2 };

/**
 * Every policy must allow, so the worst finding speaks for an image. Of equals, an enforcing policy's says
 * most, and then one that checked a digest.
 */
export function worstOf(findings: readonly Finding[]): Finding | undefined {
  const rank = ({ verdict, digest, policy }: Finding): number =>
    4 * SEVERITY[verdict] + 2 * Number(verdict !== 'allow' && policy.mode === 'enforce') + Number(digest !== undefined);
  return findings.toSorted((a, b) => rank(b) - rank(a))[0];
}

/** Names the policy and scope, what was found, and what to do about it. */
export function describeFinding({ code, reason, remedy, scope, policy }: Finding): string {
  const place = [policy.name && `policy ${quote(policy.name)}`, scope && `scope ${scope}`].filter(Boolean).join(', ');
  return `${code ?? 'allowed'}: ${reason}${place && ` (${place})`}.${remedy === undefined ? '' : ` ${remedy}.`}`;
}
