// Fits what is meant to be pasted into a terminal, with line breaks that the shell or YAML reads as nothing.
import { columnsOf, cutWord } from '../../support/wrap.ts';
import { isPlainWord, wordsOf } from '../fixes/shell.ts';

export function foldCommand(command: string, width: number): string {
  if (columnsOf(command) <= width) return command;
  const room = width - ' \\'.length;
  const lines: string[] = [];
  let current = '';
  for (const word of wordsOf(command)) {
    // Inside single quotes a backslash joins no lines, so a quoted word stays whole.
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
        // An indent here would end the word.
        current = '';
      }
      current += piece;
    }
  }
  return [...lines, current].join('\n');
}

/** Only a list's items grow long. In double quotes, YAML drops a backslash, the line break and the indent after it. */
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
