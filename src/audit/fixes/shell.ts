import { printable } from '../../support/text.ts';

const PLAIN_WORD = /^[\w@%+:,./-][\w@%+=:,./-]*$/;

/** Whether a shell reads the word as it stands, with no quotes. */
export function isPlainWord(word: string): boolean {
  return PLAIN_WORD.test(word);
}

/** Outside text as one argument of a command, whatever is in it. */
export function shellWord(text: string): string {
  return isPlainWord(text) ? text : `'${printable(text).replaceAll("'", String.raw`'\''`)}'`;
}

/** The words of a command, each with its quotes. */
export function wordsOf(command: string): string[] {
  return command.match(/(?:'[^']*'|"[^"]*"|\\.|[^ '"\\])+/g) ?? [];
}
