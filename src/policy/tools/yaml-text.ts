// Writes policy files as YAML with comments. Names, reasons and identities may come from a certificate or a registry, so
// none of them can end a comment, add a field or hide behind invisible characters.
import {
  Document,
  isAlias,
  isMap,
  isNode,
  isPair,
  isScalar,
  Pair,
  parseDocument,
  Scalar,
  visit,
  type YAMLMap,
} from 'yaml';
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
 * edit could change other values too, so the document is rebuilt from its values instead.
 */
export function editable(bytes: Uint8Array | undefined, paths: readonly (readonly string[])[]): Document {
  const document = parseDocument(decodeText(bytes ?? new Uint8Array()), { merge: true, compat: YAML_OPTIONS.compat });
  const isShared = (node: unknown): boolean =>
    isAlias(node) ||
    (isNode(node) && node.anchor !== undefined) ||
    (isMap(node) && node.items.some(({ key }) => isNode(key) && 'source' in key && key.source === '<<'));
  const nodesOn = (path: readonly string[]): unknown[] =>
    path.map((_, index) => document.getIn(path.slice(0, index + 1), true));
  if (![document.contents, ...paths.flatMap(nodesOn)].some(isShared)) return document;
  return new Document(document.toJS({ maxAliasCount: -1 }), YAML_OPTIONS);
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
