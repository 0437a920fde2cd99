// The budgets for the reviews that are being answered. They are apart from the working memory, so that a namespace whose
// downloads have filled that still gets its cached verdicts, exceptions and receipts.
import { Budget, type GiveBack } from '../concurrency/budget.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import type { AdmissionRequest } from './wire.ts';

const SHARE = LIMITS.waitingReviewBytesPerNamespace;
const BYTES = { perReview: 8192, perByteOfBody: 4, perFinding: 2048 };

const forNamespaces = new Budget({
  total: LIMITS.waitingReviewBytes,
  share: SHARE,
  guaranteed: LIMITS.guaranteedBytes,
});
/** An invalid cluster policy can refuse every pod, so no namespace may crowd out its check. */
const forClusterPolicies = new Budget({ total: SHARE, share: SHARE });

/** Takes the memory of a request that waits for `findingCount` findings. Returns undefined if there is no room. */
export function takeReviewMemory(request: AdmissionRequest, findingCount = 0): GiveBack | undefined {
  return forNamespaces.tryTake(request.namespace, memoryOf(request, findingCount));
}

/** Like `takeReviewMemory`, for a request that waits for the check of a cluster policy. */
export function takeClusterPolicyMemory(request: AdmissionRequest): GiveBack | undefined {
  return forClusterPolicies.tryTake(request.namespace, memoryOf(request, 0));
}

/** Says which limit left `takeReviewMemory` no room: the namespace's own, or the replica's. */
export function noReviewMemory(request: AdmissionRequest, findingCount: number): PastLimitError {
  return forNamespaces.heldBy(request.namespace) + memoryOf(request, findingCount) > SHARE
    ? new PastLimitError('waitingReviewBytesPerNamespace', "the memory of this namespace's reviews under way")
    : new PastLimitError('waitingReviewBytes', 'the memory of the reviews under way');
}

function memoryOf({ bytes = 0 }: AdmissionRequest, findingCount: number): number {
  return Math.min(SHARE, BYTES.perReview + BYTES.perByteOfBody * bytes + BYTES.perFinding * findingCount);
}
