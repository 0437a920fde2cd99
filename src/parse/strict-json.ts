import { isUtf8 } from 'node:buffer';
import { InputError } from '../support/errors.ts';
import { type LimitName, LIMITS, PastLimitError } from '../support/limits.ts';
import { lineAt, quote } from '../support/text.ts';
import type { JsonObject } from './values.ts';

const SCALAR = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;
const STRING_STOP = /["\\]/g;
const SPACE = /[ \t\n\r]*/y;
const UTF8 = new TextDecoder('utf-8', { ignoreBOM: true });

/**
 * Parses JSON strictly. Throws an `InputError` for invalid UTF-8, bad syntax or a duplicate key, and a `PastLimitError`
 * for nesting past `LIMITS.documentDepth` or more values than `valueLimit`. Syntax errors name a line, and quote at
 * most a key or one character, because a value may be secret.
 *
 * Parsers disagree on which duplicate key wins, so a document with one could mean one thing here and another to the
 * container runtime. Keys that differ only in letter case are accepted. Go treats those as duplicates, so read a
 * document that Go also reads with `digAsGo`, which refuses them.
 */
export function parseStrictJson(source: string | Uint8Array, valueLimit: LimitName = 'documentValues'): unknown {
  return new JsonReader(typeof source === 'string' ? source : decodeUtf8(source), valueLimit).document();
}

function decodeUtf8(bytes: Uint8Array): string {
  if (!isUtf8(bytes)) throw new InputError('this is not UTF-8 text');
  return UTF8.decode(bytes);
}

class JsonReader {
  readonly #text: string;
  readonly #valueLimit: LimitName;
  #offset = 0;
  #values = 0;

  constructor(text: string, valueLimit: LimitName) {
    this.#text = text;
    this.#valueLimit = valueLimit;
  }

  document(): unknown {
    const value = this.#value(0);
    if (this.#peek() !== undefined) this.#fail('there is more text after the JSON document');
    return value;
  }

  #value(depth: number): unknown {
    if (depth > LIMITS.documentDepth) throw new PastLimitError('documentDepth', 'the nesting');
    if (++this.#values > LIMITS[this.#valueLimit]) throw new PastLimitError(this.#valueLimit, 'the number of values');
    if (this.#take('{')) return this.#object(depth + 1);
    if (this.#take('[')) return this.#array(depth + 1);
    if (this.#peek() === '"') return this.#string();
    SCALAR.lastIndex = this.#offset;
    const scalar = SCALAR.exec(this.#text)?.[0] ?? this.#expected('a value');
    this.#offset += scalar.length;
    return JSON.parse(scalar);
  }

  #object(depth: number): JsonObject {
    const entries = new Map<string, unknown>();
    this.#items('}', () => {
      if (this.#peek() !== '"') this.#expected('a key in double quotes');
      const key = this.#string();
      if (entries.has(key)) this.#fail(`duplicate key ${quote(key)}`);
      if (!this.#take(':')) this.#expected('":"');
      entries.set(key, this.#value(depth));
    });
    return Object.fromEntries(entries);
  }

  #array(depth: number): unknown[] {
    const items: unknown[] = [];
    this.#items(']', () => items.push(this.#value(depth)));
    return items;
  }

  #items(closer: string, readItem: () => void): void {
    if (this.#take(closer)) return;
    do {
      if (this.#peek() === closer) this.#fail(`JSON allows no comma before "${closer}"`);
      readItem();
    } while (this.#take(','));
    if (!this.#take(closer)) this.#expected(`"," or "${closer}"`);
  }

  #string(): string {
    STRING_STOP.lastIndex = this.#offset + 1;
    for (let stop; (stop = STRING_STOP.exec(this.#text)); STRING_STOP.lastIndex++) {
      if (stop[0] === '\\') continue;
      try {
        const value = JSON.parse(this.#text.slice(this.#offset, stop.index + 1)) as string;
        this.#offset = stop.index + 1;
        return value;
      } catch {
        this.#fail('a string holds a line break, a control character or a bad escape');
      }
    }
    this.#fail('a string is never closed');
  }

  #peek(): string | undefined {
    SPACE.lastIndex = this.#offset;
    SPACE.test(this.#text);
    this.#offset = SPACE.lastIndex;
    return this.#text[this.#offset];
  }

  #take(character: string): boolean {
    if (this.#peek() !== character) return false;
    this.#offset++;
    return true;
  }

  #expected(what: string): never {
    const next = this.#peek();
    if (next === '/' || next === '#') this.#fail('JSON allows no comments');
    const found = next === '\u00a0' ? 'a no-break space' : next === undefined ? 'the end of the text' : quote(next);
    this.#fail(`expected ${what}, found ${found}`);
  }

  #fail(cause: string): never {
    throw new InputError(`line ${lineAt(this.#text, this.#offset)}: ${cause}`);
  }
}
