import { styleText } from 'node:util';
import { printable } from '../support/text.ts';
import type { ImageReport } from '../verify/report.ts';

export const EXIT = { allow: 0, deny: 1, usage: 2, error: 3 } as const;
export type ExitCode = (typeof EXIT)[keyof typeof EXIT];

const COLOURS = { allow: 'green', deny: 'red', error: 'yellow' } as const;

export function paint(verdict: ImageReport['verdict'], text: string): string {
  return process.stdout.isTTY && !process.env.NO_COLOR ? styleText(COLOURS[verdict], text) : text;
}

export function print(text: string): void {
  process.stdout.write(text.endsWith('\n') ? text : `${text}\n`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}

export function warn(message: string): void {
  process.stderr.write(`warning: ${printable(message)}\n`);
}

/** One line on a terminal's standard error that rewrites itself. Elsewhere it prints nothing. */
export class Progress {
  #shownAt = 0;

  show(text: string): void {
    if (!process.stderr.isTTY || Date.now() - this.#shownAt < 100) return;
    this.#shownAt = Date.now();
    process.stderr.write(`\r${text}\x1b[K`);
  }

  clear(): void {
    if (this.#shownAt > 0) process.stderr.write('\r\x1b[K');
  }
}
