import type { Keychain } from '../image/keychain.ts';
import { toUndecided } from '../image/verdict.ts';
import type { PullIdentity } from '../image/workload.ts';
import type { Binding, PolicyProvider } from '../policy/policy-set.ts';
import { forEachLimited } from '../support/timing.ts';
import { getOrCreate } from '../support/values.ts';
import { type Finding, worstOf } from '../verify/findings.ts';
import { type ImageVerdict, refused } from '../verify/image-verdict.ts';
import type { Verifier } from '../verify/verifier.ts';
import type { Workload, WorkloadImage } from './workloads.ts';

export interface AuditOptions {
  readonly verifier: Verifier;
  readonly policies: PolicyProvider;
  readonly keychainFor: (identity: PullIdentity) => Promise<Keychain>;
  readonly timeoutMs: number;
  readonly onProgress: (done: number, total: number) => void;
}

/** `finding` is unset where no policy applies to the namespace. */
export type Judged = ReadonlyMap<WorkloadImage, Finding | undefined>;

const IMAGES_AT_ONCE = 16;

/** Judges what runs and what would start next, whatever the policies' modes. Each image is verified once for each policy and set of logins. */
export async function judgeWorkloads(workloads: readonly Workload[], options: AuditOptions): Promise<Judged> {
  const { policies, keychainFor, onProgress } = options;
  const uses = workloads.flatMap(({ namespace, images }) =>
    [...images.values()].map((running) => ({ namespace, running })),
  );
  const questions = Map.groupBy(uses, ({ namespace, running: { image, runningDigest, identity } }) =>
    JSON.stringify([namespace, image, runningDigest, identity]),
  );
  const verdicts = new Map<string, Promise<ImageVerdict>>();
  const judged = new Map<WorkloadImage, Finding | undefined>();

  const verdictOf = async (binding: Binding, namespace: string, running: WorkloadImage): Promise<ImageVerdict> => {
    const keychain = await keychainFor(running.identity);
    const dependsOnNamespace = !binding.access || binding.policy.exceptions.some(({ namespaces }) => namespaces);
    const policyId = binding.access ? binding.id : binding.policy.name;
    const key = JSON.stringify([
      policyId,
      dependsOnNamespace && namespace,
      keychain.id,
      running.image,
      running.runningDigest,
    ]);
    return getOrCreate(verdicts, key, () =>
      verifyRunning(options, binding, running, { namespace, keychain: () => keychain }),
    );
  };

  let done = 0;
  await forEachLimited(questions.values(), IMAGES_AT_ONCE, async (same) => {
    const { namespace, running } = same[0] as (typeof uses)[number];
    const findings = await Promise.all(
      (await policies.policiesFor(namespace)).map(async (binding) => ({
        image: running.image,
        policy: binding.policy,
        result: await verdictOf(binding, namespace, running).catch((error: unknown) => refused(toUndecided(error))),
      })),
    );
    const worst = worstOf(findings);
    for (const use of same) judged.set(use.running, worst);
    onProgress(++done, questions.size);
  });
  return judged;
}

async function verifyRunning(
  { verifier, timeoutMs }: AuditOptions,
  binding: Binding,
  { image, runningDigest }: WorkloadImage,
  context: { namespace: string; keychain: () => Keychain },
): Promise<ImageVerdict> {
  const verdict = await verifier.verifyWithin(timeoutMs, image, binding, { ...context, runningDigest });
  if (verdict.verdict !== 'deny' || verdict.digest === undefined || runningDigest === undefined || !binding.access)
    return verdict;
  const index = await verifier.enclosingIndex(image, runningDigest, binding, context);
  const throughIndex =
    index === undefined
      ? undefined
      : await verifier.verifyWithin(timeoutMs, image, binding, { ...context, runningDigest: index });
  return throughIndex?.verdict === 'allow' ? throughIndex : verdict;
}
