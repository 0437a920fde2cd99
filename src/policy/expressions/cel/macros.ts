// The calls that decide themselves whether, and how often, their arguments are evaluated.
import type { ASTNode } from '@marcbachmann/cel-js';
import { InputError } from '../../../support/errors.ts';
import { OVER_BUDGET } from './cost.ts';
import { type Scope, withVariable } from './scope.ts';
import { CelError, describeType, isList, isMap, keysOf, lookUp, Optional } from './values.ts';

type Evaluate = (node: ASTNode, scope: Scope) => unknown;

/** One turn of a comprehension. `key` is an index of a list or a key of a map. */
interface Turn {
  readonly key: unknown;
  readonly scope: Scope;
}

interface MacroCall {
  readonly receiver: unknown;
  /** The names of the variables that it introduces. */
  readonly variables: readonly string[];
  /** Its other arguments. */
  readonly bodies: readonly ASTNode[];
  readonly scope: Scope;
  readonly evaluate: Evaluate;
}

export interface Macro {
  /** How many of its first arguments name a variable. */
  readonly variables: number;
  /** The result's type, for one that cel-js's type checker does not know by itself. */
  readonly declaredAs?: string;
  readonly run: (call: MacroCall) => unknown;
}

/** By name and number of arguments. With two variables, the first is the index or key, and the second its value. */
export const MACROS: ReadonlyMap<string, Macro> = new Map([
  ['all/2', { variables: 1, run: all }],
  ['all/3', { variables: 2, declaredAs: 'bool', run: all }],
  ['exists/2', { variables: 1, run: exists }],
  ['exists/3', { variables: 2, declaredAs: 'bool', run: exists }],
  ['exists_one/2', { variables: 1, run: existsOne }],
  ['exists_one/3', { variables: 2, declaredAs: 'bool', run: existsOne }],
  ['existsOne/2', { variables: 1, declaredAs: 'bool', run: existsOne }],
  ['existsOne/3', { variables: 2, declaredAs: 'bool', run: existsOne }],
  ['filter/2', { variables: 1, run: filter }],
  ['map/2', { variables: 1, run: transformList }],
  ['map/3', { variables: 1, run: transformList }],
  ['transformList/3', { variables: 2, declaredAs: 'list', run: transformList }],
  ['transformList/4', { variables: 2, declaredAs: 'list', run: transformList }],
  ['transformMap/3', { variables: 2, declaredAs: 'map', run: transformMap }],
  ['transformMap/4', { variables: 2, declaredAs: 'map', run: transformMap }],
  ['or/1', { variables: 0, run: or }],
  ['orValue/1', { variables: 0, run: orValue }],
  [
    'optMap/2',
    { variables: 1, declaredAs: 'optional<dyn>', run: (call) => flatMap(call, (value) => new Optional(value)) },
  ],
  ['optFlatMap/2', { variables: 1, declaredAs: 'optional<dyn>', run: (call) => flatMap(call, asOptional) }],
]);

/** Undefined unless the method is a macro. Throws an `InputError` if a variable's place holds something else. */
export function macroCalled(
  name: string,
  args: readonly ASTNode[],
): { macro: Macro; variables: string[]; bodies: ASTNode[] } | undefined {
  const macro = MACROS.get(`${name}/${args.length}`);
  if (!macro) return undefined;
  const variables = args.slice(0, macro.variables).map((node) => {
    if (node.op !== 'id') throw new InputError(`${name}() must begin with the name of a variable`);
    return node.args;
  });
  return { macro, variables, bodies: args.slice(macro.variables) };
}

export function asBool(value: unknown): boolean {
  if (typeof value !== 'boolean') throw new CelError(`${describeType(value)} stands where a bool is needed`);
  return value;
}

/**
 * `||` over the operands if `decisive` is true, and `&&` if it is false. One operand with the decisive value gives the
 * result, whichever others fail, so that their order does not matter.
 */
export function decide<T>(decisive: boolean, operands: Iterable<T>, valueOf: (operand: T) => unknown): boolean {
  let failure: Error | undefined;
  for (const operand of operands) {
    try {
      if (asBool(valueOf(operand)) === decisive) return decisive;
    } catch (error) {
      if (error === OVER_BUDGET || !(error instanceof CelError || error instanceof InputError)) throw error;
      failure ??= error;
    }
  }
  if (failure) throw failure;
  return !decisive;
}

function* turnsOf({ receiver, variables: [first = '', second], scope }: MacroCall): Generator<Turn> {
  if (!isList(receiver) && !isMap(receiver))
    throw new CelError(`cannot go through ${describeType(receiver)} as a list or a map`);
  for (const [index, item] of (isList(receiver) ? receiver : keysOf(receiver)).entries()) {
    if (second === undefined) {
      yield { key: item, scope: withVariable(scope, first, item) };
      continue;
    }
    const key = isList(receiver) ? BigInt(index) : item;
    const value = isList(receiver) ? item : lookUp(receiver, item);
    yield { key, scope: withVariable(withVariable(scope, first, key), second, value) };
  }
}

/** Evaluates a macro's last argument, which is its test or its result. */
function lastBody({ bodies, evaluate }: MacroCall, scope: Scope): unknown {
  return evaluate(bodies.at(-1) as ASTNode, scope);
}

function all(call: MacroCall): boolean {
  return decide(false, turnsOf(call), ({ scope }) => lastBody(call, scope));
}

function exists(call: MacroCall): boolean {
  return decide(true, turnsOf(call), ({ scope }) => lastBody(call, scope));
}

function filter(call: MacroCall): unknown[] {
  return Array.from(turnsThatPass(call.bodies[0], call), ({ key }) => key);
}

function existsOne(call: MacroCall): boolean {
  return filter(call).length === 1;
}

function* turnsThatPass(test: ASTNode | undefined, call: MacroCall): Generator<Turn> {
  for (const turn of turnsOf(call)) if (!test || asBool(call.evaluate(test, turn.scope))) yield turn;
}

/** These two may have a test before their result. */
function transformList(call: MacroCall): unknown[] {
  return Array.from(turnsThatPass(call.bodies.at(-2), call), ({ scope }) => lastBody(call, scope));
}

function transformMap(call: MacroCall): Map<unknown, unknown> {
  const map = new Map<unknown, unknown>();
  for (const { key, scope } of turnsThatPass(call.bodies.at(-2), call)) map.set(key, lastBody(call, scope));
  return map;
}

function asOptional(value: unknown): Optional {
  if (!(value instanceof Optional)) throw new CelError(`${describeType(value)} stands where an optional is needed`);
  return value;
}

function or(call: MacroCall): Optional {
  const optional = asOptional(call.receiver);
  return optional.value === undefined ? asOptional(lastBody(call, call.scope)) : optional;
}

function orValue(call: MacroCall): unknown {
  const { value } = asOptional(call.receiver);
  return value === undefined ? lastBody(call, call.scope) : value;
}

function flatMap(call: MacroCall, toOptional: (value: unknown) => Optional): Optional {
  const optional = asOptional(call.receiver);
  if (optional.value === undefined) return optional;
  return toOptional(lastBody(call, withVariable(call.scope, call.variables[0] ?? '', optional.value)));
}
