import { styleText } from 'node:util';
import { printable } from '../support/text.ts';
import { wrap } from '../support/wrap.ts';
import type { ImageReport } from '../verify/report.ts';

export const EXIT = { allow: 0, deny: 1, usage: 2, error: 3 } as const;
export type ExitCode = (typeof EXIT)[keyof typeof EXIT];
/** Takes the exit code of the command that ran. */
export type Finish = (code: ExitCode) => void;

const COLOURS = { allow: 'green', deny: 'red', error: 'yellow' } as const;

export function paint(verdict: ImageReport['verdict'], text: string): string {
  return process.stdout.isTTY && !process.env.NO_COLOR ? styleText(COLOURS[verdict], text) : text;
}

/** The minimum wrap width, in columns. Any narrower, and indents would leave no room for text. */
const MIN_WIDTH = 40;

/** Returns the wrap width: the terminal's, else $COLUMNS, else `otherwise`. By default, piped output is not wrapped. */
export function widthOf(stream: NodeJS.WriteStream, otherwise = Infinity): number {
  const known = [stream.isTTY ? stream.columns : 0, Number(process.env.COLUMNS)].find((width) => width > 0);
  return Math.max(known ?? otherwise, MIN_WIDTH);
}

/** Wraps a line of prose for standard output. Do not use it on commands or YAML that the user will paste. */
export function wrapForStdout(line: string, indent = 0): string {
  return wrap(line, widthOf(process.stdout), indent);
}

export function print(text: string): void {
  // Appending the line end would copy the text, and a large cluster's report has tens of megabytes.
  process.stdout.write(text);
  if (!text.endsWith('\n')) process.stdout.write('\n');
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}

export function warn(message: string): void {
  printProblem(`warning: ${printable(message)}`);
}

export function printProblem(line: string): void {
  process.stderr.write(`${wrap(line, widthOf(process.stderr), 2)}\n`);
}

/** A progress line on standard error, redrawn in place at most every 100 ms. Prints nothing unless that is a TTY. */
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
