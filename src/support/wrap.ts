import { stripVTControlCharacters } from 'node:util';

/** However deep the indent, a line keeps this much room. No coloured word is longer, so none is ever cut. */
const LEAST_ROOM = 20;
const DOUBLE_WIDTH = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}\uff01-\uff60]/gu;

/** How many columns of a terminal the text takes. Colours take none. */
export function columnsOf(text: string): number {
  return Array.from(stripVTControlCharacters(text).replace(DOUBLE_WIDTH, '..')).length;
}

/** Breaks one line of prose to fit `width`, and indents what follows the first break. */
export function wrap(line: string, width: number, indent = 0): string {
  if (columnsOf(line) <= width) return line;
  const room = Math.max(width - indent, LEAST_ROOM);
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

/** A word that no line can hold comes apart: at the joints of an image's name, or else anywhere. */
export function cutWord(word: string, room: number): string[] {
  if (columnsOf(word) <= room) return [word];
  return word.split(/(?<=[/@])/).flatMap((part) => (columnsOf(part) <= room ? part : Array.from(part)));
}
