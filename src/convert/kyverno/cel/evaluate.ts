// Evaluates an expression of an ImageValidatingPolicy to what it stands for (see values.ts). It throws an `InputError`
// for whatever a Countersign policy could not say.
import { type ASTNode, Environment } from '@marcbachmann/cel-js';
import { dig } from '../../../parse/values.ts';
import { InputError, messageOf } from '../../../support/errors.ts';
import { printable, quote } from '../../../support/text.ts';
import { celText } from '../../cel-text.ts';
import { applied, combined, IMAGE_LISTS, named, negated } from './operators.ts';
import { composed, constant, joined, not, textOf, toTest, type Value } from './values.ts';

/** What the expression may reach outside itself. */
export interface Surroundings {
  readonly variable: (name: string) => Value;
  readonly configMap: (namespace: string, name: string) => unknown;
}

interface Scope extends Surroundings {
  readonly locals: ReadonlyMap<string, Value>;
}

const parser = new Environment({ enableOptionalTypes: true, unlistedVariablesAreDyn: true });
const BUILTINS = ['images', 'attestors', 'attestations', 'variables', 'resource', 'time'];
const TYPE_NAMES = ['string', 'int', 'double', 'bool', 'list', 'map'];
const PINNED: Value = { kind: 'test', test: { kind: 'pinned' } };
const LOOPS = ['all', 'exists', 'exists_one', 'filter', 'map'];

/** `imageName` is the variable that holds one image, if the expression has such a variable. */
export function evaluate(expression: string, surroundings: Surroundings, imageName?: string): Value {
  const locals = new Map<string, Value>(imageName === undefined ? [] : [[imageName, { kind: 'image' }]]);
  return valueOf(parse(expression), { ...surroundings, locals });
}

function parse(expression: string): ASTNode {
  try {
    return parser.parse(expression).ast;
  } catch (error) {
    throw new InputError(`this is not CEL: ${printable(messageOf(error).split('\n', 1).join(''), 120)}`);
  }
}

function valueOf(node: ASTNode, scope: Scope): Value {
  const of = (child: ASTNode): Value => valueOf(child, scope);
  switch (node.op) {
    case 'value':
      return {
        kind: 'constant',
        value: node.args,
        cel: typeof node.args === 'string' ? celText(node.args) : node.input.slice(node.start, node.end),
      };
    case 'id':
      return scope.locals.get(node.args) ?? globalOf(node.args);
    case 'list':
      return { kind: 'list', items: node.args.map(of) };
    case 'map':
      return composed(
        node.args.flat().map(of),
        (...cels) => `{${cels.map((cel, index) => cel + (index % 2 === 0 ? ': ' : ', ')).join('')}}`,
      );
    case '.':
    case '.?':
      return memberOf(of(node.args[0]), constant(node.args[1]), (cel) => cel + node.op + node.args[1], scope);
    case '[]':
    case '[?]':
      return memberOf(of(node.args[0]), of(node.args[1]), (cel, key) => `${cel}${node.op.slice(0, -1)}${key}]`, scope);
    case 'call':
      return callOf(node.args[0], node.args[1].map(of));
    case 'rcall':
      return methodOf(node.args, scope);
    default:
      return operationOf(node, of);
  }
}

type Operation = Exclude<
  ASTNode,
  { op: 'value' | 'id' | 'list' | 'map' | '.' | '.?' | '[]' | '[?]' | 'call' | 'rcall' }
>;

function operationOf(node: Operation, of: (child: ASTNode) => Value): Value {
  switch (node.op) {
    case '!_':
      return negated(of(node.args));
    case '-_':
      return composed([of(node.args)], (cel) => `(-${cel})`);
    case '&&':
    case '||':
      return combined(node.op === '&&' ? 'all' : 'any', node.args.map(of));
    case '?:':
      return choiceOf(of(node.args[0]), of(node.args[1]), of(node.args[2]));
    default:
      return applied(node.op, of(node.args[0]), of(node.args[1]));
  }
}

function choiceOf(condition: Value, then: Value, otherwise: Value): Value {
  if (condition.kind === 'constant' && typeof condition.value === 'boolean') return condition.value ? then : otherwise;
  if (condition.kind !== 'test') return composed([condition, then, otherwise], (a, b, c) => `(${a} ? ${b} : ${c})`);
  return combined('all', [combined('any', [negated(condition), then]), combined('any', [condition, otherwise])]);
}

function globalOf(name: string): Value {
  if (BUILTINS.includes(name)) return { kind: 'builtin', name };
  if (TYPE_NAMES.includes(name)) return composed([], () => name);
  throw new InputError(`it reads ${quote(name)}, which a policy of Countersign's does not see`);
}

/** `write` gives the CEL for the same access, in case the holder is left for the converted policy to evaluate. */
function memberOf(holder: Value, key: Value, write: (holder: string, key: string) => string, scope: Scope): Value {
  const name = textOf(key);
  if (name !== undefined && holder.kind === 'builtin') return builtinMemberOf(holder.name, name, scope);
  if (name === undefined || holder.kind !== 'constant') return composed([holder, key], write);
  const value = dig(holder.value, name);
  if (value === undefined) throw new InputError(`there is no ${quote(name)} in what it reads`);
  return constant(value);
}

function builtinMemberOf(builtin: string, name: string, scope: Scope): Value {
  if (builtin === 'variables') return scope.variable(name);
  if (builtin === 'attestors') return { kind: 'attestor', name };
  if (builtin === 'attestations') return { kind: 'attestation', name };
  if (builtin === 'images' && IMAGE_LISTS.includes(name))
    return { kind: 'per image', filter: { kind: 'listed', list: name }, item: { kind: 'image' } };
  throw new InputError(`${builtin}.${printable(name)} is not translated`);
}

function callOf(name: string, args: readonly Value[]): Value {
  const [first, second, third] = args;
  if (first?.kind === 'per image' && name === 'has') return constant(true);
  if (first?.kind === 'per image' && name === 'size') return { kind: 'size', filter: first.filter };
  if (first?.kind !== 'image') return composed(args, (...cels) => `${name}(${cels.join(', ')})`);
  switch (`${name}/${args.length}`) {
    case 'verifyImageSignatures/2':
      return { kind: 'count', call: { attestors: attestorsOf(second), attestation: undefined } };
    case 'verifyAttestationSignatures/3':
      return { kind: 'count', call: { attestors: attestorsOf(third), attestation: attestationOf(second) } };
    case 'extractPayload/2':
    case 'payload/2':
      return { kind: 'cel', cel: 'statement', attestation: attestationOf(second) };
    case 'image/1':
    case 'parseImageReference/1':
      return { kind: 'parsed image' };
    default:
      throw new InputError(`the function ${quote(name)} is not translated`);
  }
}

function attestorsOf(list: Value | undefined): string[] {
  const items = list?.kind === 'list' ? list.items : [];
  const names = items.flatMap((item) => (item.kind === 'attestor' ? item.name : []));
  if (names.length === 0 || names.length < items.length) throw new InputError('expected a list of attestors');
  return names;
}

function attestationOf(value: Value | undefined): string {
  if (value?.kind !== 'attestation') throw new InputError('expected one of the attestations');
  return value.name;
}

function methodOf([name, receiverNode, argNodes]: [string, ASTNode, ASTNode[]], scope: Scope): Value {
  const [first, body, last] = argNodes;
  const local = first?.op === 'id' ? first.args : '';
  const bodyWith = (node: ASTNode, item: Value): Value =>
    valueOf(node, { ...scope, locals: new Map([...scope.locals, [local, item]]) });
  const bindsLocal = local !== '' && body !== undefined;
  if (bindsLocal && last && name === 'bind' && receiverNode.args === 'cel') return bodyWith(last, valueOf(body, scope));
  const receiver = valueOf(receiverNode, scope);
  if (bindsLocal && !last && LOOPS.includes(name))
    return loopOf(name, receiver, {
      local: `${local}_${scope.locals.size}`,
      body: (item) => bodyWith(body, item),
    });
  return plainMethodOf(
    name,
    receiver,
    argNodes.map((node) => valueOf(node, scope)),
    scope,
  );
}

function plainMethodOf(name: string, receiver: Value, args: readonly Value[], scope: Scope): Value {
  const texts = args.map(textOf);
  const owner = receiver.kind === 'builtin' ? receiver.name : receiver.kind;
  switch (`${owner}.${name}`) {
    case 'per image.orValue':
    case 'constant.orValue':
      return receiver;
    case 'per image.size':
      return callOf(name, [receiver]);
    case 'parsed image.registry':
      return { kind: 'registry' };
    case 'parsed image.containsDigest':
      return PINNED;
    case 'time.now':
      return composed([], () => 'now');
    case 'resource.Get':
    case 'resource.get':
      return configMapOf(texts, scope);
  }
  if (owner === 'image') return imageMethodOf(name, texts[0]);
  return composed([receiver, ...args], (cel, ...cels) => `${cel}.${name}(${cels.join(', ')})`);
}

function imageMethodOf(name: string, text: string | undefined): Value {
  if (name === 'contains' && (text === '@' || text === '@sha256:')) return PINNED;
  if (name === 'startsWith' && text !== undefined) return named(text, '*');
  throw new InputError(`of an image's name, only startsWith and == are translated, and not ${name}`);
}

function configMapOf([version, resource, namespace, name]: readonly (string | undefined)[], scope: Scope): Value {
  if (version !== 'v1' || resource !== 'configmaps' || namespace === undefined || name === undefined)
    throw new InputError('resource.Get is translated only for a ConfigMap that it names outright');
  return constant(scope.configMap(namespace, name));
}

/** `local` is a name for the loop's variable that hides no other, such as the `statement` of the converted policy. */
function loopOf(name: string, list: Value, { local, body }: { local: string; body: (item: Value) => Value }): Value {
  if (list.kind === 'list' && (name === 'all' || name === 'exists'))
    return combined(name === 'all' ? 'all' : 'any', list.items.map(body));
  if (list.kind !== 'per image') {
    const item = composed([list], () => local);
    return composed([list, body(item)], (cel, inner) => `${cel}.${name}(${local}, ${inner})`);
  }
  const { filter } = list;
  const result = body(list.item);
  if (name === 'map') return { ...list, item: result };
  if (name === 'filter') return { ...list, filter: joined('all', [filter, toTest(result)]) };
  if (name === 'all') return { kind: 'every', test: joined('any', [not(filter), toTest(result)]) };
  if (name === 'exists') return { kind: 'some', test: joined('all', [filter, toTest(result)]) };
  throw new InputError(`${name} over a pod's images is not translated`);
}
