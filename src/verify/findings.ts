import type { Binding } from '../policy/policy-set.ts';
import type { LoadedPolicy } from '../policy/policy.ts';
import { type Eventually, gather } from '../support/eventually.ts';
import type { ImageVerdict } from './image-verdict.ts';
import type { Verifier, VerifyContext } from './verifier.ts';

export interface Finding {
  readonly image: string;
  readonly policy: LoadedPolicy;
  readonly result: ImageVerdict;
}

export interface Batch {
  readonly images: readonly string[];
  readonly bindings: readonly Binding[];
  readonly context: VerifyContext;
  readonly timeoutMs: number;
  readonly hurriesAudits?: boolean;
}

/** A policy that only records must not hold a pod for the whole deadline. */
const AUDIT_PATIENCE_MS = 3000;

/** Judges every image under every policy at once. What is unfinished in time is a `timeout`, and goes on unwatched. */
export function verifyAll(
  verifier: Verifier,
  { images, bindings, context, timeoutMs, hurriesAudits }: Batch,
): Eventually<readonly Finding[]> {
  const findings: Eventually<Finding>[] = [];
  for (const image of images) {
    for (const binding of bindings) {
      const { policy } = binding;
      const waitMs = hurriesAudits && policy.mode === 'audit' ? Math.min(timeoutMs, AUDIT_PATIENCE_MS) : timeoutMs;
      const result = verifier.verifyWithin(waitMs, image, binding, context);
      findings.push(
        result instanceof Promise
          ? result.then((settled) => ({ image, policy, result: settled }))
          : { image, policy, result },
      );
    }
  }
  return gather(findings);
}

const SEVERITY = { allow: 0, error: 1, deny: 2 };

/** Every policy must allow, so the worst finding speaks for an image. Of allows, one that checked a digest says most. */
export function worstOf(findings: readonly Finding[]): Finding | undefined {
  const rank = ({ result }: Finding): number => 2 * SEVERITY[result.verdict] + Number(result.digest !== undefined);
  return findings.toSorted((a, b) => rank(b) - rank(a))[0];
}
