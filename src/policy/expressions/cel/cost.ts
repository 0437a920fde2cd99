// The cost meter. One step of an expression costs 1, and work on a string or a list costs by its size. A function charges
// before it builds a large value, so that the budget bounds memory too.
import { LIMITS, PastLimitError } from '../../../support/limits.ts';

const CHARACTERS_PER_UNIT = 16;
export const OVER_BUDGET = new PastLimitError('expressionCost', 'it');

/** Evaluation is synchronous, so one counter per thread is enough. */
let spent = 0;

export function resetCost(): void {
  spent = 0;
}

export function isOverBudget(): boolean {
  return spent > LIMITS.expressionCost;
}

/** Throws if the total exceeds `LIMITS.expressionCost`. Every later call then throws too. */
export function charge(cost: number): void {
  spent += cost;
  if (isOverBudget()) throw OVER_BUDGET;
}

export function chargeForText(length: number): void {
  charge(length / CHARACTERS_PER_UNIT);
}
