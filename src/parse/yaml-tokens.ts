// Counts the tokens of YAML without building it. The `yaml` package takes about a kilobyte for each value, so a limit
// that is applied to the result comes too late.
import { CST, Lexer } from 'yaml';
import { LIMITS, PastLimitError } from '../support/limits.ts';

const BLANK = new Set<unknown>(['space', 'newline', 'comment', 'doc-mode']);

/** Yields the kind of each token, leaving out blanks and comments. */
export function* yamlTokens(text: string): Generator<string | null> {
  let isScalarText = false;
  for (const lexeme of new Lexer().lex(text)) {
    // The lexer announces a plain or block scalar with a mark, and gives its text next.
    const kind: string | null = isScalarText ? 'space' : CST.tokenType(lexeme);
    isScalarText = kind === 'scalar';
    if (!BLANK.has(kind)) yield kind;
  }
}

/**
 * Throws if a document in the stream is sure to have more than `LIMITS.documentValues` values. Each value has at most one
 * token of each kind, such as a comma, a colon or a dash, except that a map's entry has two scalars.
 */
export function refuseTooManyValues(text: string): void {
  if (text.split(/\n---\s/).every(({ length }) => length <= LIMITS.documentValues)) return;
  const counts = new Map<string | null, number>();
  for (const kind of yamlTokens(text)) {
    if (kind === 'doc-start') counts.clear();
    const count = (counts.get(kind) ?? 0) + (kind?.endsWith('scalar') ? 0.5 : 1);
    if (count > LIMITS.documentValues) throw new PastLimitError('documentValues', 'the number of values');
    counts.set(kind, count);
  }
}
