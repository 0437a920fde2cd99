// The budgets count what work holds, but not the garbage that it leaves. A large task needs much of the container's memory
// at once, so it also looks at how much of that is really free.
import { isHeldUp } from '../../concurrency/budget.ts';
import { UndecidedError } from '../../image/verdict.ts';

/** The part of the container's limit that may be planned for. The rest is for what grows while the task runs. */
const USABLE = 0.9;
/** What an SBOM takes to check, for each of its bytes. */
const BYTES_PER_BYTE = 5;
/** What a crafted document can take besides. It is assumed of a namespace that is using up its other shares too. */
const WORST_CASE_BYTES = 300 * 2 ** 20;

/** Throws if the container has a memory limit, and a task with this much input might take the process past it. */
export function expectHeadroom(namespace: string, inputBytes: number): void {
  const limit = process.constrainedMemory();
  const needed = BYTES_PER_BYTE * inputBytes + (isHeldUp(namespace) ? WORST_CASE_BYTES : 0);
  if (limit === 0 || process.memoryUsage.rss() + needed <= USABLE * limit) return;
  throw new UndecidedError('limit-exceeded', 'this replica has too little free memory for so large an input', {
    remedy: "Try again. If this is common, raise Countersign's memory limit",
  });
}
