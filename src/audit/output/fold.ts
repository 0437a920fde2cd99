// Wraps shell commands and YAML to the terminal's width with line continuations, so that they still work when pasted.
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

/** Wraps the list items that overflow. */
export function foldYaml(yaml: string, width: number): string {
  return yaml.replace(/^( +)- (\S+)$/gm, (line, indent: string, item: string) =>
    line.length <= width || !isPlainWord(item) ? line : `${indent}- ${foldScalar(item, `${indent}  `, width)}`,
  );
}

/** Wraps a policy's comments and long values, such as a pattern for a subject. A pasted key keeps its lines. */
export function foldPolicy(yaml: string, width: number): string {
  return yaml
    .replace(/^( *# )(.*)/gm, (_, start: string, text: string) =>
      wrap(text, width - start.length).replace(/^/gm, start),
    )
    .replace(/^( +)(\w+): (\w\S*)$/gm, (line, indent: string, field: string, value: string) =>
      line.length <= width ? line : `${indent}${field}:\n${indent}  ${foldScalar(value, `${indent}  `, width)}`,
    );
}

/** Writes a value that starts after `indent` in double quotes, where YAML ignores an escaped line break and the indent after it. */
function foldScalar(value: string, indent: string, width: number): string {
  const room = width - `${indent}"\\`.length;
  const parts: string[] = [];
  let current = '';
  // A backslash is doubled, so leave room for a few.
  for (const piece of cutWord(value, room - 4).map((each) => each.replace(/["\\]/g, '\\$&'))) {
    if (current.length + piece.length > room) {
      parts.push(current);
      current = '';
    }
    current += piece;
  }
  return `"${[...parts, current].join(`\\\n${indent} `)}"`;
}
