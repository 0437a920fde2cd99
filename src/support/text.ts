import { InputError } from './errors.ts';

/**
 * Decodes a UTF-8 or UTF-16 file, with or without a byte-order mark, and normalises line endings to `\n`. Unless
 * `lossy` is set, throws an `InputError` that names the line of any invalid sequence, U+FFFD or NUL.
 */
export function decodeText(bytes: Uint8Array, { lossy = false } = {}): string {
  const encoding = detectEncoding(bytes);
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r+\n|\r/g, '\n');
  const damaged = text.search(/[\uFFFD\0]/);
  if (damaged >= 0 && !lossy) {
    throw new InputError(`line ${lineAt(text, damaged)}: this is not ${encoding.toUpperCase()} text; save it as UTF-8`);
  }
  return text.replace(/^\uFEFF+/, '');
}

function detectEncoding([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}

/**
 * Throws an `InputError` for a no-break space in a line's indentation or after its first word, where YAML and TOML need
 * a plain space. Text copied from a web page often has them, and they look the same.
 */
export function refuseNoBreakSpaces(text: string): void {
  const found = text.search(/^[ \t]{0,80}(?:- )?[^\s#]{0,300}(?: =)?\u00a0/m);
  if (found >= 0) throw new InputError(`line ${lineAt(text, found)}: replace the no-break space with a plain one`);
}

export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length;
}

/**
 * Makes untrusted text safe for a terminal, a log line or an HTTP warning. Truncates it to `maxLength`, then escapes
 * control, invisible and line-separator characters as `\u{…}`. It does not escape HTML or shell syntax.
 */
export function printable(text: string, maxLength = 2000): string {
  const cut = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  return cut.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (character) => `\\u{${(character.codePointAt(0) ?? 0).toString(16)}}`);
}

export function quote(text: string): string {
  return `"${printable(text, 400).replaceAll('"', '\\"')}"`;
}

/** Redacts exact occurrences of each secret, because a server may echo what it was sent. Encoded copies are missed. */
export function withoutSecrets(text: string, secrets: readonly (string | null)[]): string {
  return secrets.reduce<string>((rest, secret) => (secret ? rest.replaceAll(secret, '…') : rest), text);
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** Joins the first few of `items`, and says how many were left out. */
export function listSome(items: readonly string[], most = 3, separator = ', '): string {
  const shown = items.slice(0, most).join(separator);
  return items.length > most ? `${shown} and ${items.length - most} more` : shown;
}

/** Returns the date of a Unix time in UTC, such as 2030-01-31. */
export function formatDay(time: number): string {
  return new Date(time).toISOString().slice(0, 10);
}

/** Orders by code unit, which is the same on every machine, as `localeCompare` is not. */
export function compareText(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}
