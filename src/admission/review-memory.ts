// The budget for the reviews that are being answered. It is apart from the working memory, so that a namespace whose
// downloads have filled that still gets its cached verdicts, exceptions and receipts.
import { Budget, type GiveBack } from '../concurrency/budget.ts';
import { LIMITS } from '../support/limits.ts';
import type { AdmissionRequest } from './wire.ts';

const budget = new Budget({
  total: LIMITS.waitingReviewBytes,
  share: LIMITS.waitingReviewBytesPerNamespace,
  guaranteed: LIMITS.guaranteedBytes,
});
const BYTES = { perReview: 8192, perByteOfBody: 4, perFinding: 2048 };

/** Takes the memory of a request that waits for `findingCount` findings. Returns undefined if there is no room. */
export function takeReviewMemory({ namespace, bytes = 0 }: AdmissionRequest, findingCount = 0): GiveBack | undefined {
  const estimate = BYTES.perReview + BYTES.perByteOfBody * bytes + BYTES.perFinding * findingCount;
  return budget.tryTake(namespace, Math.min(estimate, LIMITS.waitingReviewBytesPerNamespace));
}
