import { Undecided } from '../image/verdict.ts';
import type { Binding } from '../policy/policy-set.ts';
import type { LoadedPolicy } from '../policy/policy.ts';
import type { Eventually } from '../support/eventually.ts';
import { within } from '../support/timing.ts';
import { type ImageVerdict, refused } from './image-verdict.ts';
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
}

/** Judges every image under every policy at once. What is unfinished in time is a `timeout`, and goes on unwatched. */
export function verifyAll(verifier: Verifier, { images, bindings, context, timeoutMs }: Batch): Eventually<Finding[]> {
  const findings: Finding[] = [];
  const pending: Promise<unknown>[] = [];
  let late: ImageVerdict | undefined;
  for (const image of images) {
    for (const binding of bindings) {
      const { policy } = binding;
      const result = verifier.verify(image, binding, context);
      const index = findings.length;
      findings.push({ image, policy, result: result instanceof Promise ? (late ??= timedOut(timeoutMs)) : result });
      if (result instanceof Promise)
        pending.push(result.then((settled) => (findings[index] = { image, policy, result: settled })));
    }
  }
  if (pending.length === 0) return findings;
  return within<unknown>(Promise.all(pending), timeoutMs, () => undefined).then(() => [...findings]);
}

export function timedOut(timeoutMs: number): ImageVerdict {
  return refused(new Undecided('timeout', `no verdict within ${(timeoutMs / 1000).toFixed(1)} s`));
}

const SEVERITY = { allow: 0, error: 1, deny: 2 };

/** Every policy must allow, so the worst finding speaks for an image. Of allows, one that checked a digest says most. */
export function worstOf(findings: readonly Finding[]): Finding | undefined {
  const rank = ({ result }: Finding): number => 2 * SEVERITY[result.verdict] + Number(result.digest !== undefined);
  return findings.toSorted((a, b) => rank(b) - rank(a))[0];
}
