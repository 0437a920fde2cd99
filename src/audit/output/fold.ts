// Wraps shell commands and YAML to the terminal's width with line continuations, so that they still work when pasted.
import { parseDocument, Scalar, visit } from 'yaml';
import { columnsOf, cutWord, wrap } from '../../support/wrap.ts';
import { isPlainWord, wordsOf } from '../fixes/shell.ts';

export function foldCommand(command: string, width: number): string {
  if (columnsOf(command) <= width) return command;
  const room = width - ' \\'.length;
  const lines: string[] = [];
  let current = '';
  for (const word of wordsOf(command)) {
    // Line continuations do not work inside single quotes, so never split a quoted word.
    const [first = '', ...rest] = isPlainWord(word) ? cutWord(word, room - 2) : [word];
    if (current === '') {
      current = first;
    } else if (columnsOf(`${current} ${word}`) <= room) {
      current += ` ${first}`;
    } else {
      lines.push(`${current} \\`);
      current = `  ${first}`;
    }
    for (const piece of rest) {
      if (columnsOf(current + piece) > room) {
        lines.push(`${current}\\`);
        // No indent: the shell would read it as the end of the word.
        current = '';
      }
      current += piece;
    }
  }
  return [...lines, current].join('\n');
}

/**
 * Wraps long list items, the only lines that can overflow. They become double-quoted scalars, in which YAML ignores an
 * escaped line break and the indent after it.
 */
export function foldYaml(yaml: string, width: number): string {
  return yaml.replace(/^( +)- (\S+)$/gm, (line, indent: string, item: string) => {
    if (line.length <= width || !isPlainWord(item)) return line;
    const room = width - `${indent}- "\\`.length;
    const parts: string[] = [];
    let current = '';
    for (const piece of cutWord(item, room)) {
      if (current.length + piece.length > room) {
        parts.push(current);
        current = '';
      }
      current += piece;
    }
    return `${indent}- "${[...parts, current].join(`\\\n${indent}   `)}"`;
  });
}

/** Wraps a policy's comments and long values, such as a pattern for a subject. A pasted key keeps its lines. */
export function foldPolicy(yaml: string, width: number): string {
  if (yaml.split('\n').every((line) => line.length <= width)) return yaml;
  const document = parseDocument(yaml);
  visit(document, {
    Scalar(place, node) {
      // Only in double quotes can a line break fall inside a word.
      if (place === 'value' && node.type === Scalar.PLAIN && String(node.value).length > width / 2)
        node.type = Scalar.QUOTE_DOUBLE;
    },
  });
  const wrapComment = (_: string, start: string, text: string): string =>
    wrap(text, width - start.length).replace(/^/gm, start);
  return document
    .toString({ lineWidth: width - 1, minContentWidth: 10 })
    .trimEnd()
    .replace(/^( *# )(.*)/gm, wrapComment);
}
