import { type Document, isScalar, parseAllDocuments, visit } from 'yaml';
import { InputError } from '../support/errors.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { lineAt, printable, quote, refuseNoBreakSpaces } from '../support/text.ts';

/** The non-empty documents of a YAML stream. Errors name a line and never echo it, since it may hold a key. */
export function parseYamlDocuments(text: string): unknown[] {
  // The library's own check of duplicate keys takes quadratic time.
  const documents = parseAllDocuments(text, { uniqueKeys: false, prettyErrors: false, merge: true, stringKeys: true });
  return [...documents].map((document) => toValue(document, text)).filter((value) => value !== null);
}

export function parseYaml(text: string): unknown {
  refuseNoBreakSpaces(text);
  const documents = parseYamlDocuments(text);
  if (documents.length > 1) throw new InputError(`expected one YAML document, found ${documents.length}`);
  return documents[0];
}

function toValue(document: Document.Parsed, text: string): unknown {
  const problem = document.errors[0] ?? document.warnings.find(({ code }) => code === 'TAG_RESOLVE_FAILED');
  if (problem) {
    refuseNoBreakSpaces(text);
    throw new InputError(`line ${lineAt(text, problem.pos[0])}: ${printable(problem.message, 120)}`);
  }
  refuseDuplicateKeys(document, text);
  const value: unknown = document.toJS({ maxAliasCount: LIMITS.documentValues });
  refuseExpansion(value, 0, { values: 0 });
  return value;
}

function refuseDuplicateKeys(document: Document.Parsed, text: string): void {
  visit(document, {
    Map(_, map) {
      const seen = new Set<unknown>();
      for (const { key } of map.items) {
        if (!isScalar(key)) continue;
        if (seen.has(key.value)) {
          throw new InputError(`line ${lineAt(text, key.range?.[0] ?? 0)}: duplicate key ${quote(String(key.value))}`);
        }
        seen.add(key.value);
      }
    },
  });
}

/** Aliases can make a small file stand for a huge or circular value. */
function refuseExpansion(value: unknown, depth: number, total: { values: number }): void {
  if (depth > LIMITS.documentDepth) throw new PastLimitError('documentDepth', 'the nesting');
  if (++total.values > LIMITS.documentValues) throw new PastLimitError('documentValues', 'the number of values');
  if (typeof value !== 'object' || value === null) return;
  for (const child of Object.values(value)) refuseExpansion(child, depth + 1, total);
}
