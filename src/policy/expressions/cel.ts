// Evaluates CEL conditions, which are untrusted when they come from a namespace policy. Evaluation has a cost budget
// and a timeout. A condition that fails or exceeds the budget is unmet. A timeout depends on the machine and not only
// on the input, so it is an error instead.
import vm from 'node:vm';
import type { ASTNode } from '@marcbachmann/cel-js';
import { LRUCache } from 'lru-cache';
import { UndecidedError } from '../../image/verdict.ts';
import { dig } from '../../parse/values.ts';
import type { ScanFinding } from '../../signature/findings.ts';
import { InputError, isLoadFailure, messageOf } from '../../support/errors.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import { getOrCreate } from '../../support/maps.ts';
import { printable, quote } from '../../support/text.ts';
import { giveUpTimeSlice, isInTimeSlice, timeLeftInSlice } from '../../support/time-slice.ts';
import { isOverBudget, OVER_BUDGET, resetCost } from './cel/cost.ts';
import { evaluate } from './cel/evaluate.ts';
import { scopeOf } from './cel/scope.ts';
import { childrenOf, nodesOf, parseExpression } from './cel/syntax.ts';
import { Timestamp } from './cel/values.ts';

export interface CelVariables {
  readonly predicate: unknown;
  readonly statement: unknown;
  readonly image: Readonly<Record<string, string>>;
  readonly now: Date;
  /** Gives the variable `findings`. It throws unless the predicate is a scan, so it is called only if that is read. */
  readonly readFindings?: () => readonly ScanFinding[];
}

interface Program {
  readonly run: (variables: CelVariables) => unknown;
  readonly readsClock: boolean;
  /**
   * True if the expression may read the image's tag, so its result may differ between two tags of one image, or between
   * its tag and its digest.
   */
  readonly readsTag: boolean;
  readonly readsFindings: boolean;
  /** The texts with which the expression compares a field named `severity`. */
  readonly comparedSeverities: readonly string[];
}

/** The timeout for one list of conditions. It stops work that is slower than the cost meter reckons. */
const TIME_LIMIT_MS = 2000;

const programs = new LRUCache<string, Program>({
  maxSize: 2 ** 18,
  sizeCalculation: (_, source) => 64 + source.length,
});

/**
 * Parses and type-checks an expression, and caches the result. Throws an `InputError` if it is too long, is not valid
 * CEL, or calls `.matches()` with an invalid literal pattern. Success does not prove that the result is boolean or
 * within budget. Evaluate it through `firstUnmet`, which resets the meter and sets the timeout.
 */
export function compileExpression(source: string): Program {
  return getOrCreate(programs, source, () => {
    if (source.length > LIMITS.expressionLength) throw new PastLimitError('expressionLength', 'it');
    try {
      const tree = parseExpression(source);
      const nodes = nodesOf(tree);
      const imageReads = nodes.filter((node) => isVariable(node, 'image'));
      return {
        run: (variables) => run(tree, variables),
        readsClock: nodes.some((node) => isVariable(node, 'now')),
        readsTag: imageReads.length > nodes.filter(readsTagIndependentField).length,
        readsFindings: nodes.some((node) => isVariable(node, 'findings')),
        comparedSeverities: nodes.flatMap(severitiesComparedIn),
      };
    } catch (error) {
      throw new InputError(`this is not valid CEL: ${summarise(error)}`, { cause: error });
    }
  });
}

/**
 * Evaluates the conditions in order, under one cost budget and one timeout. Returns undefined only if every result is
 * `true`. Otherwise returns the first unmet condition, with a `cause` if it threw, exceeded the budget or was not
 * boolean.
 *
 * On a timeout, throws a `limit-exceeded` error, which leaves the image undecided rather than denied. Rethrows a
 * failure to load a library.
 */
export function firstUnmet<T extends { readonly expression: string }>(
  conditions: readonly T[],
  variables: CelVariables,
): { readonly condition: T; readonly cause?: string } | undefined {
  const deadline = performance.now() + Math.min(TIME_LIMIT_MS, timeLeftInSlice());
  resetCost();
  for (const condition of conditions) {
    try {
      const result = runWithDeadline(() => compileExpression(condition.expression).run(variables), deadline);
      if (result !== true) return result === false ? { condition } : { condition, cause: 'its result is not boolean' };
    } catch (error) {
      if (isOverBudget()) return { condition, cause: summarise(OVER_BUDGET) };
      // The timeout error is created in the vm context, so it fails `instanceof Error`.
      if (dig(error, 'code') === 'ERR_SCRIPT_EXECUTION_TIMEOUT')
        throw isInTimeSlice() ? giveUpTimeSlice() : timeoutError(condition.expression);
      if (isLoadFailure(error)) throw error;
      return { condition, cause: summarise(error) };
    }
  }
  return undefined;
}

function run(tree: ASTNode, { predicate, statement, image, now, readFindings }: CelVariables): unknown {
  const variables = {
    predicate,
    statement,
    image,
    get now() {
      return Timestamp.of(now);
    },
    get findings() {
      return readFindings?.();
    },
  };
  return evaluate(tree, scopeOf(variables));
}

function timeoutError(expression: string): UndecidedError {
  return new UndecidedError(
    'limit-exceeded',
    `the condition ${quote(expression)} ran for more than ${TIME_LIMIT_MS} ms`,
    { remedy: 'Simplify the condition, or give Countersign more CPU' },
  );
}

const timeoutContext = vm.createContext({});
const callWork = new vm.Script('work()');

/** Runs synchronous `work`, and throws if it passes `deadline`. `vm` provides only the timeout, and is no sandbox. */
function runWithDeadline(work: () => unknown, deadline: number): unknown {
  timeoutContext.work = work;
  try {
    return callWork.runInContext(timeoutContext, { timeout: Math.max(1, Math.ceil(deadline - performance.now())) });
  } finally {
    timeoutContext.work = undefined;
  }
}

function isVariable(node: ASTNode, name: string): boolean {
  return node.op === 'id' && node.args === name;
}

function readsTagIndependentField(node: ASTNode): boolean {
  return (
    node.op === '.' && isVariable(node.args[0], 'image') && ['registry', 'repository', 'digest'].includes(node.args[1])
  );
}

function severitiesComparedIn(node: ASTNode): string[] {
  if (node.op !== '==' && node.op !== '!=' && node.op !== 'in') return [];
  const operands = childrenOf(node);
  if (!operands.some((each) => each.op === '.' && each.args[1] === 'severity')) return [];
  return operands
    .flatMap((each) => (each.op === 'list' ? childrenOf(each) : each))
    .flatMap((each) => (each.op === 'value' && typeof each.args === 'string' ? each.args : []));
}

function summarise(error: unknown): string {
  const [line = ''] = messageOf(error).split('\n', 1);
  return printable(line, 200);
}
