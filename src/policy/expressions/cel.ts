// Evaluates CEL conditions, which are untrusted when they come from a namespace policy. Evaluation has a cost budget
// and a timeout. A condition that fails or exceeds the budget is unmet. A timeout depends on the machine and not only
// on the input, so it is an error instead.
import vm from 'node:vm';
import { type ASTNode, Environment } from '@marcbachmann/cel-js';
import { LRUCache } from 'lru-cache';
import { UndecidedError } from '../../image/verdict.ts';
import { dig } from '../../parse/values.ts';
import type { ScanFinding } from '../../signature/findings.ts';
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
type Evaluate = (...args: unknown[]) => unknown;

/** The timeout for one list of conditions. It stops work that the cost meter misses, such as comparing huge maps. */
const TIME_LIMIT_MS = 2000;
const CHARACTERS_PER_UNIT = 16;
const OVER_BUDGET = new PastLimitError('expressionCost', 'it');

/**
 * The evaluation cost that the current list of CEL conditions has used so far (see `firstUnmet`). Evaluation is
 * synchronous, so one counter per thread is enough.
 */
let spent = 0;
/**
 * Adds to the cost of the current CEL evaluation, and throws if the total exceeds `LIMITS.expressionCost`. Every later
 * call then throws too.
 */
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

/**
 * Converts each object that has a key named `constructor` to a Map, modifying its parent in place. cel-js finds a
 * value's type by reading `value.constructor`, which such a key would shadow.
 */
function toCelValue(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Map || value instanceof Date) return value;
  const holder = value as Record<string, unknown>;
  for (const key of Object.keys(holder)) {
    const converted = toCelValue(holder[key]);
    if (converted !== holder[key]) Object.defineProperty(holder, key, { value: converted });
  }
  return Object.hasOwn(holder, 'constructor') ? new Map(Object.entries(holder)) : holder;
}

/**
 * Methods that are replaced. In cel-js, `matches` backtracks (ReDoS), and `join` allocates before it can be metered.
 */
const REPLACED_METHODS = new Map([
  ['matches', 'matchesRE2'],
  ['join', 'joinMetered'],
]);

const environment = new Environment({ enableOptionalTypes: true, homogeneousAggregateLiterals: false })
  .registerVariable('predicate', 'dyn')
  .registerVariable('statement', 'dyn')
  .registerVariable('findings', 'list<dyn>')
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

/**
 * Parses and type-checks an expression, adds cost metering, and caches the result. Throws an `InputError` if it is too
 * long, is not valid CEL, or calls `.matches()` with an invalid literal pattern. Success does not prove that the result
 * is boolean or within budget. Evaluate it through `firstUnmet`, which resets the meter and sets the timeout.
 */
export function compileExpression(source: string): Program {
  return getOrCreate(programs, source, () => {
    if (source.length > LIMITS.expressionLength) throw new PastLimitError('expressionLength', 'it');
    try {
      const program = environment.parse(source);
      const nodes = nodesOf(program.ast);
      const readsClock = nodes.some((node) => isVariable(node, 'now'));
      const readsTag =
        nodes.filter((node) => isVariable(node, 'image')).length > nodes.filter(readsTagIndependentField).length;
      const readsFindings = nodes.some((node) => isVariable(node, 'findings'));
      const comparedSeverities = nodes.flatMap(severitiesComparedIn);
      instrument(program.ast, undefined);
      const { valid, error } = program.check();
      if (!valid) throw error ?? new Error('it is ill-typed');
      return { run: program as Program['run'], readsClock, readsTag, readsFindings, comparedSeverities };
    } catch (error) {
      throw new InputError(`this is not valid CEL: ${summarise(error)}`, { cause: error });
    }
  });
}

/**
 * Evaluates the conditions in order, under one cost budget and one timeout. Returns undefined only if every result is
 * `true`. Otherwise returns the first unmet condition, with a `cause` if it threw, exceeded the budget or was not
 * boolean. May modify `variables`, by turning some nested objects into Maps.
 *
 * On a timeout, throws a `limit-exceeded` error, which leaves the image undecided rather than denied. Rethrows a
 * failure to load a library.
 */
export function firstUnmet<T extends { readonly expression: string }>(
  conditions: readonly T[],
  variables: CelVariables,
): { readonly condition: T; readonly cause?: string } | undefined {
  if (conditions.length > 0) toCelValue(variables);
  const context = Object.defineProperty({ ...variables }, 'findings', { get: () => variables.readFindings?.() });
  const deadline = performance.now() + TIME_LIMIT_MS;
  spent = 0;
  for (const condition of conditions) {
    try {
      const result = runWithDeadline(() => compileExpression(condition.expression).run(context), deadline);
      // `||` and `exists` can swallow the over-budget error, so check the budget again.
      charge(0);
      if (result !== true) return result === false ? { condition } : { condition, cause: 'its result is not boolean' };
    } catch (error) {
      programs.delete(condition.expression);
      if (spent > LIMITS.expressionCost) return { condition, cause: summarise(OVER_BUDGET) };
      // The timeout error is created in the vm context, so it fails `instanceof Error`.
      if (dig(error, 'code') === 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw timeoutError(condition.expression);
      if (isLoadFailure(error)) throw error;
      return { condition, cause: summarise(error) };
    }
  }
  return undefined;
}

function timeoutError(expression: string): UndecidedError {
  return new UndecidedError(
    'limit-exceeded',
    `the condition ${quote(expression)} ran for more than ${TIME_LIMIT_MS} ms`,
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

/**
 * Adds cost metering to a syntax tree, since cel-js has no cost limit. Each evaluation of a tree node costs 1, plus the
 * size of its value times `sizeWeight`. Also redirects calls to the replacement methods and strict conversions.
 */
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
  // cel-js overwrites `evaluate` on first use. The setter stores the new function inside `metered`, so that its cost is
  // still counted.
  Object.defineProperty(node, 'evaluate', { get: () => metered, set: (next: Evaluate) => (evaluate = next) });
  for (const child of childrenOf(node)) instrument(child, node);
}

function childrenOf(node: ASTNode): ASTNode[] {
  return node.op === 'value' ? [] : [node.args].flat(2).filter((child) => typeof child === 'object');
}

function nodesOf(node: ASTNode): ASTNode[] {
  return [node, ...childrenOf(node).flatMap(nodesOf)];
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

function replaceMethod(call: [string, ASTNode, ASTNode[]]): void {
  const [name, , [pattern]] = call;
  if (name === 'matches' && pattern?.op === 'value' && typeof pattern.args === 'string') compilePattern(pattern.args);
  call[0] = REPLACED_METHODS.get(name) ?? name;
}

/** Returns the cost of each unit of an operand's size, which depends on the operation that consumes the operand. */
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
