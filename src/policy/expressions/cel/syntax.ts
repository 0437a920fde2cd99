// Parses and type-checks an expression with cel-js, through its public interface. Its evaluator is not used: see
// "CEL" in docs/architecture.md.
import { type ASTNode, Environment, type OverlayContext, type TypeDeclaration } from '@marcbachmann/cel-js';
import { InputError } from '../../../support/errors.ts';
import { didYouMean } from '../../../support/suggest.ts';
import { compilePattern } from '../pattern.ts';
import { CONVERSIONS } from './conversions.ts';
import { OVERLOADS } from './functions.ts';
import { macroCalled, MACROS } from './macros.ts';
import { TIMESTAMP } from './values.ts';

/**
 * The functions of which cel-js's checker refuses calls that are valid, such as `has(list[0].name)` and `int(now)`. It
 * lets none be declared anew, so they are declared, and checked, under their names with this ending.
 */
const ENDING = '_';
const REDECLARED = ['has(dyn): bool', 'type(dyn): type', ...Object.keys(CONVERSIONS)];
const REDECLARED_NAMES = REDECLARED.map((signature) => signature.slice(0, signature.indexOf('(')));
/** cel-js takes a namespace for a constant of a type of its own, with the namespace's functions as its methods. */
const NAMESPACE_TYPES: Readonly<Record<string, string>> = {
  optional: 'OptionalNamespace',
  strings: 'StringsNamespace',
};

interface Checker {
  check(node: ASTNode, context: OverlayContext): TypeDeclaration;
  getType(name: string): TypeDeclaration;
}

const environment = new Environment({ enableOptionalTypes: true, homogeneousAggregateLiterals: false })
  .registerVariable('predicate', 'dyn')
  .registerVariable('statement', 'dyn')
  .registerVariable('findings', 'list<dyn>')
  .registerVariable('image', 'map<string, string>')
  .registerVariable('now', TIMESTAMP)
  .registerVariable('optional_type', 'type')
  .registerType('StringsNamespace', { fields: {} })
  .registerVariable('strings', 'StringsNamespace');
declareFunctions();
declareMacros();
for (const operator of ['<', '<=', '>', '>=']) environment.registerOperator(`bytes ${operator} bytes`, neverRuns);
environment.registerOperator('optional<A> == optional<A>', neverRuns);

function neverRuns(): never {
  throw new Error("cel-js's evaluator is not used");
}

function declareFunctions(): void {
  const known = new Set(
    environment.getDefinitions().functions.map(({ name, receiverType }) => (receiverType ? `.${name}` : name)),
  );
  for (const signature of REDECLARED) environment.registerFunction(signature.replace('(', `${ENDING}(`), neverRuns);
  for (const { name, signature } of [...OVERLOADS.values()].flat()) {
    if (known.has(name.replace(/^\w+\./, '.'))) continue;
    const declared = signature.replace(/^\w+(?=\.)/, (word) => NAMESPACE_TYPES[word] ?? word);
    environment.registerFunction(declared, neverRuns);
  }
}

function declareMacros(): void {
  for (const [key, { declaredAs }] of MACROS) {
    if (declaredAs === undefined) continue;
    const [name = '', count] = key.split('/');
    const signature = `list.${name}(${Array(Number(count)).fill('ast').join(', ')}): ${declaredAs}`;
    environment.registerFunction(signature, ({ receiver, args }: { receiver: ASTNode; args: ASTNode[] }) => ({
      evaluate: neverRuns,
      typeCheck(checker: Checker, _macro: unknown, outer: OverlayContext): TypeDeclaration {
        checker.check(receiver, outer);
        const { variables = [], bodies = [] } = macroCalled(name, args) ?? {};
        let context = outer;
        for (const variable of variables) context = context.forkWithVariable(variable, checker.getType('dyn'));
        for (const body of bodies) checker.check(body, context);
        return checker.getType(declaredAs);
      },
    }));
  }
}

/** Throws if the source is not CEL, is ill-typed, or uses a name that does not exist. */
export function parseExpression(written: string): ASTNode {
  const source = edit(written, environment.parse(written).ast, escapeBytes);
  const tree = environment.parse(source).ast;
  for (const node of nodesOf(tree)) checkNode(node);
  const { valid, error } = environment.check(edit(source, tree, renameRedeclared));
  if (valid) return tree;
  const names = new RegExp(`(?<=\\b(?:${REDECLARED_NAMES.join('|')}))${ENDING}(?=\\()`);
  throw new InputError((error?.message ?? 'it is ill-typed').replace(names, ''));
}

export function childrenOf(node: ASTNode): ASTNode[] {
  return node.op === 'value' ? [] : [node.args].flat(2).filter((child) => typeof child === 'object');
}

export function nodesOf(tree: ASTNode): ASTNode[] {
  const nodes = [tree];
  for (const node of nodes) nodes.push(...childrenOf(node));
  return nodes;
}

/** What to write in place of the text from a node's start to `end`. */
type Edit = { readonly end: number; readonly text: string } | undefined;

function edit(source: string, tree: ASTNode, editOf: (node: ASTNode, source: string) => Edit): string {
  let edited = source;
  // From the end, so that an edit does not move those that are still to come.
  for (const node of nodesOf(tree).sort((a, b) => b.start - a.start)) {
    const change = editOf(node, source);
    if (change) edited = edited.slice(0, node.start) + change.text + edited.slice(change.end);
  }
  return edited;
}

/** In a literal of bytes, `é` stands for its UTF-8. cel-js would keep only the lowest byte of its code point. */
function escapeBytes({ op, args, start, end }: ASTNode, source: string): Edit {
  if (op !== 'value' || !(args instanceof Uint8Array)) return undefined;
  const escape = (characters: string): string => Buffer.from(characters).toString('hex').replace(/../g, '\\x$&');
  return { end, text: source.slice(start, end).replace(/\P{ASCII}+/gu, escape) };
}

function renameRedeclared({ op, args, start }: ASTNode): Edit {
  if (op !== 'call' || !REDECLARED_NAMES.includes(args[0])) return undefined;
  return { end: start + args[0].length, text: args[0] + ENDING };
}

/** Checks what cel-js's checker does not. */
function checkNode(node: ASTNode): void {
  for (const child of childrenOf(node)) {
    // The lowest int is written as a minus before a number that is one too high by itself.
    const highest = 2n ** 63n - (node.op === '-_' ? 0n : 1n);
    if (child.op === 'value' && typeof child.args === 'bigint' && child.args > highest)
      throw new InputError(`${child.args} is too large for an int`);
  }
  if (node.op === 'call') checkCall(...node.args);
  const [name, , [pattern] = []] = node.op === 'rcall' ? node.args : [];
  if (name === 'matches' && pattern?.op === 'value' && typeof pattern.args === 'string') compilePattern(pattern.args);
}

function checkCall(name: string, [first]: readonly ASTNode[]): void {
  if (name === 'has' && first?.op !== '.') throw new InputError('has() takes a field, as in has(predicate.name)');
  if (name !== 'has' && !OVERLOADS.has(name))
    throw new InputError(`there is no function ${name}()${didYouMean(name, ['has', ...OVERLOADS.keys()])}`);
}
