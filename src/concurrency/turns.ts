// The budget for the main thread. Each turn of the event loop does only so many steps of one namespace's work, so that
// the reviews of the others are answered in between. Steps are counted and not timed, because promises interleave: what
// one step costs is known only after all the others have begun.
import { Budget, type GiveBack } from './budget.ts';
import type { Job } from './job.ts';
import { endOfTurn } from './timing.ts';

/** One namespace's steps in one turn. A step is about a tenth of a millisecond of work. */
export const WHOLE_TURN = 128;
const forSteps = new Budget({ total: 3 * WHOLE_TURN, share: WHOLE_TURN, guaranteed: 2 });
/**
 * Signature checks take milliseconds each, so they wait in a line of their own. In the line for steps, a namespace's
 * known images would wait until all its new ones had been checked.
 */
const forChecks = new Budget({ total: 3, share: 1 });

/** Returns undefined if the job may do `steps` of work now, and otherwise a promise of the turn in which it may. */
export function takeTurn(job: Job, steps = 1): Promise<void> | undefined {
  return takeForTurn(forSteps, job, Math.min(steps, WHOLE_TURN));
}

/** Like `takeTurn`, for the check of one signature. */
export function takeTurnForCheck(job: Job): Promise<void> | undefined {
  return takeForTurn(forChecks, job, 1);
}

function takeForTurn(budget: Budget, job: Job, amount: number): Promise<void> | undefined {
  const giveBack = budget.tryTake(job.owner, amount);
  if (!giveBack) return budget.take(job, amount).then(giveBackAfterTurn);
  giveBackAfterTurn(giveBack);
  return undefined;
}

function giveBackAfterTurn(giveBack: GiveBack): void {
  void endOfTurn().then(giveBack);
}
