// A namespace policy's author writes these expressions. Each runs within a budget of steps and of time, and one that
// fails or runs out of steps is not met. Running out of time depends on the machine, so that is an error.
import vm from 'node:vm';
import { type ASTNode, Environment } from '@marcbachmann/cel-js';
import { LRUCache } from 'lru-cache';
import { UndecidedError } from '../../image/verdict.ts';
import { dig } from '../../parse/values.ts';
import { InputError, isLoadFailure, messageOf } from '../../support/errors.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import { getOrCreate } from '../../support/maps.ts';
import { printable, quote } from '../../support/text.ts';
import { registerConversions, strictName } from './conversions.ts';
import { compilePattern } from './pattern.ts';

export interface CelVariables {
  readonly predicate: unknown;
  readonly statement: unknown;
  readonly image: Readonly<Record<string, string>>;
  readonly now: Date;
}

interface Program {
  readonly run: (variables: CelVariables) => unknown;
  readonly readsClock: boolean;
  /** Whether its result may differ between two spellings of one image. */
  readonly readsTag: boolean;
}
type Evaluate = (...args: unknown[]) => unknown;

/** Catches what the cost meter cannot see, such as comparing two huge maps over and over. */
const TIME_LIMIT_MS = 2000;
const CHARACTERS_PER_UNIT = 16;
const OVER_BUDGET = new PastLimitError('expressionCost', 'it');

let spent = 0;
function charge(cost: number): void {
  if ((spent += cost) > LIMITS.expressionCost) throw OVER_BUDGET;
}

function join(items: string[], separator = ''): string {
  charge(items.reduce((sum, item) => sum + item.length + separator.length, 0) / CHARACTERS_PER_UNIT);
  return items.join(separator);
}

function matches(text: string, source: string): boolean {
  const pattern = compilePattern(source);
  charge(((text.length + 1) * pattern.programSize()) / 256);
  return pattern.matcher(text).find();
}

/** The library tells a value's type by its `constructor`, so an object with a key of that name must become a Map. */
function toCelValue(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Map || value instanceof Date) return value;
  const holder = value as Record<string, unknown>;
  for (const key of Object.keys(holder)) {
    const converted = toCelValue(holder[key]);
    if (converted !== holder[key]) Object.defineProperty(holder, key, { value: converted });
  }
  return Object.hasOwn(holder, 'constructor') ? new Map(Object.entries(holder)) : holder;
}

/** The library's own `matches` backtracks, and its `join` allocates before it can be charged. */
const REPLACED_METHODS = new Map([
  ['matches', 'matchesRE2'],
  ['join', 'joinMetered'],
]);

const environment = new Environment({ enableOptionalTypes: true, homogeneousAggregateLiterals: false })
  .registerVariable('predicate', 'dyn')
  .registerVariable('statement', 'dyn')
  .registerVariable('image', 'map<string, string>')
  .registerVariable('now', 'google.protobuf.Timestamp')
  .registerFunction('list<string>.joinMetered(): string', (items: string[]) => join(items))
  .registerFunction('list<string>.joinMetered(string): string', join)
  .registerFunction('string.matchesRE2(string): bool', matches)
  .registerFunction('matches(string, string): bool', matches);
registerConversions(environment);

const programs = new LRUCache<string, Program>({
  maxSize: 2 ** 18,
  sizeCalculation: (_, source) => 64 + source.length,
});

export function compileExpression(source: string): Program {
  return getOrCreate(programs, source, () => {
    if (source.length > LIMITS.expressionLength) throw new PastLimitError('expressionLength', 'it');
    try {
      const program = environment.parse(source);
      const nodes = nodesOf(program.ast);
      const readsClock = nodes.some((node) => isVariable(node, 'now'));
      const readsTag =
        nodes.filter((node) => isVariable(node, 'image')).length > nodes.filter(readsOnlyTheBuild).length;
      instrument(program.ast, undefined);
      const { valid, error } = program.check();
      if (!valid) throw error ?? new Error('it is ill-typed');
      return { run: program as Program['run'], readsClock, readsTag };
    } catch (error) {
      throw new InputError(`this is not valid CEL: ${summarise(error)}`, { cause: error });
    }
  });
}

/**
 * Evaluates expressions under one budget. Returns the first that is not true, with the cause if it is not false. Throws
 * if time runs out, or a library does not load.
 */
export function firstUnmet<T extends { readonly expression: string }>(
  conditions: readonly T[],
  variables: CelVariables,
): { readonly condition: T; readonly cause?: string } | undefined {
  if (conditions.length > 0) toCelValue(variables);
  const deadline = performance.now() + TIME_LIMIT_MS;
  spent = 0;
  for (const condition of conditions) {
    try {
      const result = interruptibly(() => compileExpression(condition.expression).run(variables), deadline);
      // `||` and `exists` absorb errors, so the meter is read once more.
      charge(0);
      if (result !== true) return result === false ? { condition } : { condition, cause: 'its result is not boolean' };
    } catch (error) {
      programs.delete(condition.expression);
      if (spent > LIMITS.expressionCost) return { condition, cause: summarise(OVER_BUDGET) };
      // This error is made in the other context, so it is no instance of our `Error`.
      if (dig(error, 'code') === 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw outOfTime(condition.expression);
      if (isLoadFailure(error)) throw error;
      return { condition, cause: summarise(error) };
    }
  }
  return undefined;
}

function outOfTime(expression: string): UndecidedError {
  return new UndecidedError(
    'limit-exceeded',
    `the condition ${quote(expression)} ran for more than ${TIME_LIMIT_MS} ms`,
  );
}

const stage = vm.createContext({});
const callWork = new vm.Script('work()');

function interruptibly(work: () => unknown, deadline: number): unknown {
  stage.work = work;
  try {
    return callWork.runInContext(stage, { timeout: Math.max(1, Math.ceil(deadline - performance.now())) });
  } finally {
    stage.work = undefined;
  }
}

/** The library has no cost limit, so each node is made to pay for its evaluation and for the size of its value. */
function instrument(node: ASTNode, parent: ASTNode | undefined): void {
  if (node.op === 'rcall') replaceMethod(node.args);
  if (node.op === 'call') node.args[0] = strictName(node.args[0]);
  const weight = sizeWeight(parent);
  let evaluate = (node as unknown as { evaluate: Evaluate }).evaluate;
  const metered: Evaluate = (...args) => {
    charge(1);
    const value = evaluate.apply(node, args);
    if (weight > 0) charge(weight * sizeOf(value));
    return value;
  };
  // The library overwrites `evaluate` on first use.
  Object.defineProperty(node, 'evaluate', { get: () => metered, set: (next: Evaluate) => (evaluate = next) });
  for (const child of childrenOf(node)) instrument(child, node);
}

function childrenOf(node: ASTNode): ASTNode[] {
  return node.op === 'value' ? [] : [node.args].flat(2).filter((child) => typeof child === 'object');
}

function nodesOf(node: ASTNode): ASTNode[] {
  return [node, ...childrenOf(node).flatMap(nodesOf)];
}

function isVariable(node: ASTNode, name: keyof CelVariables): boolean {
  return node.op === 'id' && node.args === name;
}

function readsOnlyTheBuild(node: ASTNode): boolean {
  return (
    node.op === '.' && isVariable(node.args[0], 'image') && ['registry', 'repository', 'digest'].includes(node.args[1])
  );
}

function replaceMethod(call: [string, ASTNode, ASTNode[]]): void {
  const [name, , [pattern]] = call;
  if (name === 'matches' && pattern?.op === 'value' && typeof pattern.args === 'string') compilePattern(pattern.args);
  call[0] = REPLACED_METHODS.get(name) ?? name;
}

function sizeWeight(parent: ASTNode | undefined): number {
  if (parent?.op === 'call' || parent?.op === 'rcall') {
    const [name] = parent.args;
    return name === 'split' || name === 'json' ? CHARACTERS_PER_UNIT : name === 'size' ? 0.1 : 1;
  }
  return parent && ['+', 'in', '==', '!=', '<', '<=', '>', '>='].includes(parent.op) ? 1 : 0;
}

function sizeOf(value: unknown): number {
  if (Array.isArray(value)) return value.length;
  return typeof value === 'string' || value instanceof Uint8Array ? value.length / CHARACTERS_PER_UNIT : 0;
}

function summarise(error: unknown): string {
  const [line = ''] = messageOf(error).split('\n', 1);
  return printable(line.replace(/(?<=matches)RE2|(?<=join)Metered|Strict(?=\()/, ''), 200);
}
