import { stripVTControlCharacters } from 'node:util';

/** The minimum line width after the indent. No coloured word is longer, so `cutWord` never splits a colour code. */
const MIN_ROOM = 20;
const DOUBLE_WIDTH = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}\uff01-\uff60]/gu;

/** Returns the width of the text in terminal columns, ignoring colour codes. */
export function columnsOf(text: string): number {
  return Array.from(stripVTControlCharacters(text).replace(DOUBLE_WIDTH, '..')).length;
}

/** Wraps one line of prose to `width`, and indents the continuation lines. */
export function wrap(line: string, width: number, indent = 0): string {
  if (columnsOf(line) <= width) return line;
  const room = Math.max(width - indent, MIN_ROOM);
  const lines: string[] = [];
  let current = '';
  for (const [, gap = '', word = ''] of line.matchAll(/( *)([^ ]+)/g)) {
    for (const [index, piece] of cutWord(word, room).entries()) {
      const longer = current + (index === 0 ? gap : '') + piece;
      if (current === '' || columnsOf(longer) <= width) {
        current = longer;
      } else {
        lines.push(current);
        current = ' '.repeat(indent) + piece;
      }
    }
  }
  return [...lines, current].join('\n');
}

/** Splits a word that is wider than `room` after each `/` and `@`, and any piece still too wide into characters. */
export function cutWord(word: string, room: number): string[] {
  if (columnsOf(word) <= room) return [word];
  return word.split(/(?<=[/@])/).flatMap((part) => (columnsOf(part) <= room ? part : Array.from(part)));
}
