// Writes policy files as YAML with comments. Names, reasons and identities may come from a certificate or a registry, so
// none of them can end a comment, add a field or hide behind invisible characters.
import {
  Document,
  isAlias,
  isMap,
  isNode,
  isPair,
  isScalar,
  isSeq,
  type Node,
  Pair,
  parseAllDocuments,
  parseDocument,
  Scalar,
  visit,
  type YAMLMap,
} from 'yaml';
import { dig } from '../../parse/values.ts';
import { decodeText, printable } from '../../support/text.ts';
import { wrap } from '../../support/wrap.ts';
import type { WrittenRequirement } from '../schema/policy.ts';

export interface CommentedScope {
  readonly name: string;
  /** Each paragraph starts a line. */
  readonly comment: readonly string[];
  readonly requirements: readonly WrittenRequirement[];
}

const COMMENT_WIDTH = 112;
/** Control and invisible characters, and two more that a policy file may hold only as escapes. */
const NEEDS_ESCAPE = /[\p{C}\p{Zl}\p{Zp}\ufffd\u00a0]/u;
/** The reader of a policy reads YAML 1.2, but its text is also pasted into Helm values, where `no` is a boolean. */
export const YAML_OPTIONS = { aliasDuplicateObjects: false, compat: 'yaml-1.1' } as const;

export function toComment(paragraphs: readonly string[]): string {
  const lines = paragraphs.flatMap((text) => wrap(printable(text), COMMENT_WIDTH).split('\n'));
  return lines.map((line) => ` ${line}`).join('\n');
}

/** Returns a policy that has these scopes, and rejects all else. */
export function newPolicyDocument(scopes: readonly CommentedScope[]): Document {
  const document = new Document({ default: [{ type: 'reject' }] }, YAML_OPTIONS);
  addScopes(document, scopes);
  return document;
}

/**
 * Parses a file so that it can be edited at `paths` and keep its comments. If an anchor or a merge key is in the way, an
 * edit could change other values too, so every alias is then written out.
 */
export function editable(bytes: Uint8Array | undefined, paths: readonly (readonly string[])[]): Document {
  const document = parseForEditing(bytes);
  const isShared = (node: unknown): boolean =>
    isAlias(node) || (isNode(node) && node.anchor !== undefined) || (isMap(node) && node.items.some(isMergePair));
  const nodesOn = (path: readonly string[]): unknown[] =>
    path.map((_, index) => document.getIn(path.slice(0, index + 1), true));
  if ([document.contents, ...paths.flatMap(nodesOn)].some(isShared)) writeOutAliases(document);
  return document;
}

/** Returns the file with its comments, and with the texts of `values`, which must have the same shape. */
export function withTexts(bytes: Uint8Array | undefined, values: unknown): string {
  const document = parseForEditing(bytes);
  writeOutAliases(document);
  const update = (node: unknown, value: unknown): void => {
    if (isMap(node)) for (const pair of node.items) update(pair.value, dig(value, String(pair.key)));
    if (isSeq(node) && Array.isArray(value)) node.items.forEach((item, index) => update(item, value[index]));
    if (isScalar(node) && typeof node.value === 'string' && typeof value === 'string') node.value = value;
  };
  update(document.contents, values);
  return toYamlText(document);
}

/** Reads as `parseYaml` does, which allows empty documents around the one that counts, as after a closing `---`. */
function parseForEditing(bytes: Uint8Array | undefined): Document {
  const text = decodeText(bytes ?? new Uint8Array());
  const options = { merge: true, stringKeys: true, uniqueKeys: false, compat: YAML_OPTIONS.compat };
  const documents = parseAllDocuments(text, options);
  return documents.find(({ contents }) => isMap(contents)) ?? documents[0] ?? parseDocument(text, options);
}

function isMergePair({ key }: Pair): boolean {
  return isScalar(key) && key.source === '<<' && key.type === Scalar.PLAIN;
}

/** Replaces each alias and merge key by the values that it stands for, and drops the anchors. */
function writeOutAliases(document: Document): void {
  const valueOf = (node: Node): unknown => node.toJS(document, { maxAliasCount: -1 });
  visit(document, {
    Alias: (_, alias) => Object.assign(document.createNode(valueOf(alias), YAML_OPTIONS), { comment: alias.comment }),
    Map(_, map) {
      if (!map.items.some(isMergePair)) return;
      const merged = Object.entries(valueOf(map) as object).filter(([key]) => !map.has(key));
      const pairs = merged.map(([key, value]) => document.createPair(key, value, YAML_OPTIONS));
      // The merge keys stay for now, since a later alias may name an anchor inside one.
      map.items.push(...pairs);
    },
  });
  visit(document, {
    Pair: (_, pair) => (isMergePair(pair) ? visit.REMOVE : undefined),
    Value(_, node) {
      delete node.anchor;
    },
  });
}

export function addScopes(document: Document, scopes: readonly CommentedScope[]): void {
  if (scopes.length === 0) return;
  const docker = blockMapAt(document, ['transports', 'docker']);
  for (const { name, comment, requirements } of scopes) {
    const key = new Scalar(name);
    if (comment.length > 0) key.commentBefore = toComment(comment);
    key.spaceBefore = comment.length > 0 && docker.items.length > 0;
    docker.items.push(new Pair(key, document.createNode(requirements, YAML_OPTIONS)));
  }
}

/** Returns the map at `path`, made if need be. It and the maps around it get one entry to a line, to hold comments. */
export function blockMapAt(document: Document, path: readonly string[]): YAMLMap {
  if (!isMap(document.contents)) document.contents = document.createNode({});
  let map = document.contents as YAMLMap;
  map.flow = false;
  for (const key of path) {
    if (!isMap(map.get(key))) map.set(key, document.createNode({}));
    map = map.get(key) as YAMLMap;
    map.flow = false;
  }
  return map;
}

export function toYamlText(document: Document): string {
  visit(document, {
    Scalar(_, node, ancestors) {
      const parent = ancestors.at(-1);
      const isPastedKey = isPair(parent) && isScalar(parent.key) && String(parent.key.value).endsWith('Data');
      const text = String(node.value);
      if (NEEDS_ESCAPE.test(isPastedKey ? text.replaceAll('\n', '') : text)) node.type = Scalar.QUOTE_DOUBLE;
    },
  });
  const text = document.toString({ lineWidth: 0, doubleQuotedMinMultiLineLength: Infinity, singleQuote: null });
  // The library escapes only some of them. The rest are now in double quotes or in a comment, where an escape is safe.
  return text.replace(new RegExp(`(?![\\n\\t])${NEEDS_ESCAPE.source}`, 'gu'), escapeCharacter);
}

function escapeCharacter(character: string): string {
  const hex = (character.codePointAt(0) ?? 0).toString(16);
  return hex.length > 4 ? `\\U${hex.padStart(8, '0')}` : `\\u${hex.padStart(4, '0')}`;
}
