import { printable } from '../../support/text.ts';

const PLAIN_WORD = /^[\w@%+:,./-][\w@%+=:,./-]*$/;

/** True if a shell reads the word literally, so that it needs no quotes. */
export function isPlainWord(word: string): boolean {
  return PLAIN_WORD.test(word);
}

/**
 * Quotes untrusted text as one POSIX shell argument. Control characters become visible escapes, and very long text that
 * needs quotes is truncated. The program may still read a leading `-` as a flag.
 */
export function shellWord(text: string): string {
  return isPlainWord(text) ? text : `'${printable(text).replaceAll("'", String.raw`'\''`)}'`;
}

/** Splits a command into shell words, keeping their quotes. */
export function wordsOf(command: string): string[] {
  return command.match(/(?:'[^']*'|"[^"]*"|\\.|[^ '"\\])+/g) ?? [];
}
