// Evaluates a syntax tree. The tree comes from syntax.ts, which has checked its names and its macros' arguments.
import type { ASTNode } from '@marcbachmann/cel-js';
import { charge } from './cost.ts';
import { call, OVERLOADS } from './functions.ts';
import { asBool, decide, macroCalled } from './macros.ts';
import { applyBinary, negate, select, selectOptional } from './operators.ts';
import type { Scope } from './scope.ts';
import { CelError, describeType, describeKey, lookUp, typeOf } from './values.ts';

type NodeOf<Operator extends ASTNode['op']> = Extract<ASTNode, { op: Operator }>;

const KEY_TYPES = ['string', 'int', 'uint', 'bool'];

export function evaluate(node: ASTNode, scope: Scope): unknown {
  // Reading a field is so cheap that it counts with the step that it starts from.
  if (node.op !== '.') charge(1);
  switch (node.op) {
    case 'value':
      return node.args;
    case 'id':
      return scope(node.args);
    case '.':
      return select(evaluate(node.args[0], scope), node.args[1]);
    case '.?':
      return selectOptional(evaluate(node.args[0], scope), node.args[1]);
    case '[]':
      return select(evaluate(node.args[0], scope), evaluate(node.args[1], scope));
    case '[?]':
      return selectOptional(evaluate(node.args[0], scope), evaluate(node.args[1], scope));
    case 'list':
      return node.args.map((item) => evaluate(item, scope));
    case 'map':
      return buildMap(node, scope);
    case 'call':
      return callFunction(node, scope);
    case 'rcall':
      return callMethod(node, scope);
    default:
      return applyOperator(node, scope);
  }
}

function applyOperator(
  node: Exclude<ASTNode, NodeOf<'value' | 'id' | '.' | '.?' | '[]' | '[?]' | 'list' | 'map' | 'call' | 'rcall'>>,
  scope: Scope,
): unknown {
  switch (node.op) {
    case '?:':
      return evaluate(asBool(evaluate(node.args[0], scope)) ? node.args[1] : node.args[2], scope);
    case '||':
    case '&&':
      return decide(node.op === '||', node.args, (operand) => evaluate(operand, scope));
    case '!_':
      return !asBool(evaluate(node.args, scope));
    case '-_':
      return negate(evaluate(node.args, scope));
    default:
      return applyBinary(node.op, evaluate(node.args[0], scope), evaluate(node.args[1], scope));
  }
}

function buildMap({ args: entries }: NodeOf<'map'>, scope: Scope): Map<unknown, unknown> {
  // Even an empty map takes as much memory as several steps may.
  charge(4);
  const map = new Map<unknown, unknown>();
  for (const [keyNode, valueNode] of entries) {
    const key = evaluate(keyNode, scope);
    if (!KEY_TYPES.includes(typeOf(key))) throw new CelError(`${describeType(key)} cannot be a map's key`);
    if (lookUp(map, key) !== undefined) throw new CelError(`the map repeats the key ${describeKey(key)}`);
    map.set(key, evaluate(valueNode, scope));
  }
  return map;
}

function callFunction({ args: [name, args] }: NodeOf<'call'>, scope: Scope): unknown {
  const [field] = args;
  if (name === 'has' && field?.op === '.')
    return selectOptional(evaluate(field.args[0], scope), field.args[1]).value !== undefined;
  return call(name, evaluateAll(args, scope));
}

function callMethod({ args: [name, target, args] }: NodeOf<'rcall'>, scope: Scope): unknown {
  const qualified = target.op === 'id' ? `${target.args}.${name}` : '';
  if (qualified === 'cel.bind') return bind(args, scope);
  if (OVERLOADS.has(qualified)) return call(qualified, evaluateAll(args, scope));
  const receiver = evaluate(target, scope);
  const found = macroCalled(name, args);
  if (!found) return call(`.${name}`, [receiver, ...evaluateAll(args, scope)]);
  return found.macro.run({ receiver, variables: found.variables, bodies: found.bodies, scope, evaluate });
}

function bind([variable, value, body]: readonly ASTNode[], scope: Scope): unknown {
  if (variable?.op !== 'id' || !value || !body)
    throw new CelError('cel.bind() takes a name, a value and an expression');
  // As in Kubernetes, the value is worked out only if it is used, so a guard in the body covers it.
  let bound: unknown;
  const valueOf = (): unknown => (bound === undefined ? (bound = evaluate(value, scope)) : bound);
  return evaluate(body, (name) => (name === variable.args ? valueOf() : scope(name)));
}

function evaluateAll(nodes: readonly ASTNode[], scope: Scope): unknown[] {
  return nodes.map((node) => evaluate(node, scope));
}
