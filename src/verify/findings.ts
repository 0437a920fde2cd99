import { Undecided } from '../image/verdict.ts';
import type { Binding } from '../policy/policy-set.ts';
import type { LoadedPolicy } from '../policy/policy.ts';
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
export async function verifyAll(
  verifier: Verifier,
  { images, bindings, context, timeoutMs }: Batch,
): Promise<Finding[]> {
  const findings: { image: string; policy: LoadedPolicy; result: ImageVerdict | undefined }[] = [];
  const checks: Promise<unknown>[] = [];
  for (const image of images) {
    for (const binding of bindings) {
      const finding: (typeof findings)[number] = { image, policy: binding.policy, result: undefined };
      findings.push(finding);
      checks.push(verifier.verify(image, binding, context).then((result) => (finding.result = result)));
    }
  }
  await within<unknown>(Promise.all(checks), timeoutMs, () => undefined);
  return findings.map(({ image, policy, result }) => ({ image, policy, result: result ?? timedOut(timeoutMs) }));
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
