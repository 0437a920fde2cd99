// Ways to combine checks that may throw `NeedsAnswer`, so that questions which do not depend on each other are asked
// side by side. See revocation-questions.ts.
import { SignatureFault } from '../../signature/fault.ts';
import { messageOf } from '../../support/errors.ts';
import { printable } from '../../support/text.ts';
import { NeedsAnswer, type Question } from './revocation-questions.ts';

export type Source<T> = readonly [name: string, ask: () => T];

/**
 * Returns the first result that any source gives. The sources of a group are asked side by side, and a group only once
 * all of those before it have failed. Throws an Error with each source's problem if all fail.
 */
export function firstOf<T>(...groups: readonly (readonly Source<T>[])[]): T {
  const problems: string[] = [];
  for (const group of groups) {
    const found = firstInGroup(group, problems);
    if (found) return found.result;
  }
  throw new Error(problems.join('; '));
}

/** Undefined if every source has failed. Their problems are then added to `problems`. */
function firstInGroup<T>(group: readonly Source<T>[], problems: string[]): { result: T } | undefined {
  const questions = [];
  for (const [name, ask] of group) {
    try {
      return { result: ask() };
    } catch (error) {
      if (error instanceof NeedsAnswer) questions.push(...error.questions);
      else problems.push(`${printable(name, 200)}: ${printable(messageOf(error), 600)}`);
    }
  }
  throwIfAny(questions);
  return undefined;
}

/**
 * Runs checks that must all succeed, and collects their questions so that they are asked side by side. A denial is
 * thrown at once. Any other error waits for the open questions, since one of them may still lead to a denial.
 */
export function everyOf<T>(checks: readonly (() => T)[]): T[] {
  const questions = [];
  const errors = [];
  const results = [];
  for (const check of checks) {
    try {
      results.push(check());
    } catch (error) {
      if (error instanceof SignatureFault) throw error;
      if (error instanceof NeedsAnswer) questions.push(...error.questions);
      else errors.push(error);
    }
  }
  throwIfAny(questions);
  if (errors.length > 0) throw errors[0];
  return results;
}

function throwIfAny([first, ...others]: readonly Question[]): void {
  if (first) throw new NeedsAnswer(first, ...others);
}

/** Runs `second` only if `first` has failed. If both fail, the first's error is thrown. */
export function orElse<T>(first: () => T, second: () => T): T {
  try {
    return first();
  } catch (error) {
    if (error instanceof NeedsAnswer) throw error;
    try {
      return second();
    } catch (next) {
      throw next instanceof NeedsAnswer ? next : error;
    }
  }
}
