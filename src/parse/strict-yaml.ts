import { Composer, type Document, isNode, isScalar, type Node, type Pair, Parser, Scalar, visit } from 'yaml';
import { InputError } from '../support/errors.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { lineAt, printable, quote, refuseNoBreakSpaces } from '../support/text.ts';
import { isObject } from './values.ts';
import { refuseTooManyValues } from './yaml-tokens.ts';

/** Returns true to allow a duplicate key with these values in one map. The last value then wins. */
export type MayRepeat = (key: string, values: readonly unknown[]) => boolean;

const STRING_TAG = 'tag:yaml.org,2002:str';

export const UNRENDERED = 'this is a template that has not been rendered; give what `helm template` prints';

/**
 * Returns the non-empty documents of a YAML stream. Throws for bad syntax, an unknown tag, a duplicate key that
 * `mayRepeat` does not allow, or a document that exceeds the limits on depth and values once aliases are expanded.
 * Syntax errors name a line but never quote it, because it may hold a private key.
 */
export function parseYamlDocuments(text: string, mayRepeat?: MayRepeat): unknown[] {
  return [...eachYamlDocument(text, mayRepeat)];
}

/** Like `parseYamlDocuments`, but builds each document only when it is asked for. */
export function* eachYamlDocument(text: string, mayRepeat?: MayRepeat): Generator {
  refuseTooManyValues(text);
  // Duplicate keys are checked in `refuseDuplicateKeys`, because the `yaml` package's own check takes quadratic time.
  const composer = new Composer({ uniqueKeys: false, prettyErrors: false, merge: true, stringKeys: true });
  for (const document of composer.compose(new Parser().parse(text))) {
    const value = toValue(document, text, mayRepeat);
    if (value !== null) yield value;
  }
}

/** Like `parseYamlDocuments` for at most one document. Also throws for a misplaced no-break space. */
export function parseYaml(text: string): unknown {
  refuseNoBreakSpaces(text);
  const documents = parseYamlDocuments(text);
  if (documents.length > 1) throw new InputError(`expected one YAML document, found ${documents.length}`);
  return documents[0];
}

function toValue(document: Document.Parsed, text: string, mayRepeat?: MayRepeat): unknown {
  const resolved = document.errors.some(({ code }) => code === 'NON_STRING_KEY')
    ? resolveAliasKeys(document)
    : new Set();
  const errors = document.errors.filter(({ code, pos }) => code !== 'NON_STRING_KEY' || !resolved.has(pos[0]));
  const problem = errors[0] ?? document.warnings.find(({ code }) => code === 'TAG_RESOLVE_FAILED');
  if (problem) {
    refuseNoBreakSpaces(text);
    const line = lineAt(text, problem.pos[0]);
    const isTemplate =
      text.split('\n')[line - 1]?.includes('{{') === true || /^ *\{\{-? *(?:if|range|with|define|include) /m.test(text);
    throw new InputError(`line ${line}: ${isTemplate ? UNRENDERED : printable(problem.message, 120)}`);
  }
  refuseDuplicateKeys(document, text, mayRepeat);
  const value: unknown = document.toJS({ maxAliasCount: LIMITS.documentValues });
  refuseExpansion(value, text);
  return value;
}

/**
 * Replaces each key that is an alias of a scalar with that scalar's text, as kubectl and Flux read it. Returns where
 * those keys start.
 */
function resolveAliasKeys(document: Document.Parsed): Set<number | undefined> {
  const anchors = new Map<string, Node>();
  const starts = new Set<number | undefined>();
  visit(document, {
    Value(_, node) {
      if (node.anchor !== undefined) anchors.set(node.anchor, node);
    },
    Alias(place, { source, range }) {
      const target = anchors.get(source);
      // A tag such as !!binary makes kubectl read other text than is written.
      if (place !== 'key' || !isScalar(target) || ![undefined, STRING_TAG].includes(target.tag)) return undefined;
      starts.add(range?.[0]);
      // As if quoted, since only a plain `<<` merges.
      return Object.assign(new Scalar(target.source ?? String(target.value)), { type: Scalar.QUOTE_DOUBLE, range });
    },
  });
  return starts;
}

function refuseDuplicateKeys(document: Document.Parsed, text: string, mayRepeat?: MayRepeat): void {
  const valueOf = ({ value }: Pair): unknown => {
    const converted: unknown = isNode(value) ? value.toJS(document, { maxAliasCount: LIMITS.documentValues }) : value;
    refuseExpansion(converted, text);
    return converted;
  };
  visit(document, {
    Map(_, map) {
      const seen = new Map<string, Pair>();
      for (const pair of map.items) {
        if (!isScalar(pair.key)) continue;
        const { value: name, source, range } = pair.key;
        const refuseRepeat = (key: string, laterValue: () => unknown): void => {
          const earlier = seen.get(key);
          if (earlier && !mayRepeat?.(key, [valueOf(earlier), laterValue()]))
            throw new InputError(`line ${lineAt(text, range?.[0] ?? 0)}: duplicate key ${quote(key)}`);
        };
        // If a key is set explicitly and then again by a `<<` merge, treat it as a duplicate. This parser keeps the
        // explicit value, but kubectl keeps the merged one.
        const merged = mayRepeat && source === '<<' ? [valueOf(pair)].flat().filter(isObject) : [];
        for (const [key, value] of merged.flatMap((each) => Object.entries(each))) refuseRepeat(key, () => value);
        refuseRepeat(String(name), () => valueOf(pair));
        seen.set(String(name), pair);
      }
    },
  });
}

/**
 * Throws `PastLimitError` if `value` is too deep, has too many values, or has far more text than `source`. Aliases can
 * make a small file expand to a huge or circular value ("billion laughs").
 */
function refuseExpansion(value: unknown, source: string): void {
  let values = 0;
  let addedBytes = -source.length;
  const count = (each: unknown, depth: number): void => {
    if (depth > LIMITS.documentDepth) throw new PastLimitError('documentDepth', 'the nesting');
    if (++values > LIMITS.documentValues) throw new PastLimitError('documentValues', 'the number of values');
    if (typeof each === 'string' || each instanceof Uint8Array) addedBytes += each.length;
    else if (Array.isArray(each)) for (const item of each) count(item, depth + 1);
    else if (typeof each === 'object' && each !== null) {
      for (const [key, child] of Object.entries(each)) {
        addedBytes += key.length;
        count(child, depth + 1);
      }
    }
    if (addedBytes > LIMITS.expandedBytes) throw new PastLimitError('expandedBytes', 'the text that aliases repeat');
  };
  count(value, 0);
}
