// Parses the part of CUE that only compares fields with literals: structs, literals, bounds such as `<=5` and `=~"^v"`,
// basic types, `&` and `|`. It throws on the rest of the language, such as imports, references and calls.
import { tryParseJson } from '../../parse/values.ts';
import { InputError } from '../../support/errors.ts';
import { lineAt, quote } from '../../support/text.ts';

export type Literal = string | number | boolean | null;

export type Constraint =
  | { readonly kind: 'struct'; readonly fields: readonly Field[] }
  | { readonly kind: 'bound'; readonly operator: string; readonly value: Literal }
  | { readonly kind: 'type'; readonly name: string }
  | { readonly kind: '&' | '|'; readonly of: readonly Constraint[] };

export interface Field {
  readonly name: string;
  readonly isOptional: boolean;
  readonly constraint: Constraint;
}

/** A comment, a string, a number, a word, an operator of several characters, a line's end, or any other character. */
const TOKEN =
  /\/\/.*|#"(?:[^"\\\n]|\\[^#\n])*"#|"(?:[^"\\\n]|\\.)*"|-?\d[\w.+-]*|[A-Za-z_$#][\w$]*|\.\.\.|[=!]~|[!<>]=|\n|\S/g;
const BOUNDS = ['=~', '!~', '!=', '<', '<=', '>', '>='];
const TYPES = ['string', 'bool', 'number', 'int', '_'];
const MAX_DEPTH = 32;

export function parseCue(source: string): readonly Field[] {
  return new Parser(source).file();
}

class Parser {
  readonly #source: string;
  readonly #tokens: readonly RegExpExecArray[];
  #position = 0;

  constructor(source: string) {
    this.#source = source;
    this.#tokens = [...source.matchAll(TOKEN)].filter(([text]) => !text.startsWith('//'));
  }

  file(): readonly Field[] {
    this.#skipLineEnds();
    if (this.#peek() === 'package' && this.#peek(1) !== ':') this.#position += 2;
    this.#skipLineEnds();
    const fields = this.#take('{') ? this.#fields('}', 0) : this.#fields('', 0);
    this.#skipLineEnds();
    if (this.#peek() !== '') throw this.#unexpected();
    return fields;
  }

  /** Reads fields up to `end`, and takes that too. */
  #fields(end: string, depth: number): Field[] {
    const fields: Field[] = [];
    this.#skipLineEnds();
    while (!this.#take(end)) {
      // `...` says that other fields may be there, as they may anyway.
      if (!this.#take('...')) fields.push(this.#field(depth));
      if (this.#peek() !== end && !this.#take(',') && !this.#take('\n')) throw this.#unexpected();
      this.#skipLineEnds();
    }
    return fields;
  }

  #field(depth: number): Field {
    if (depth > MAX_DEPTH || !this.#isAtLabel()) throw this.#unexpected();
    const name = this.#peek().startsWith('"') ? String(this.#literal()) : this.#next();
    const isOptional = this.#take('?');
    this.#take('!');
    this.#take(':');
    this.#skipLineEnds();
    // `a: b: 1` is short for `a: { b: 1 }`.
    const constraint: Constraint = this.#isAtLabel()
      ? { kind: 'struct', fields: [this.#field(depth + 1)] }
      : this.#expression(depth);
    return { name, isOptional, constraint };
  }

  /** A name that starts with `_` or `#` is CUE's own, and is no field of the data. */
  #isAtLabel(): boolean {
    const colon = ['?', '!'].includes(this.#peek(1)) ? 2 : 1;
    return /^["A-Za-z$]/.test(this.#peek()) && this.#peek(colon) === ':';
  }

  #expression(depth: number): Constraint {
    return this.#joined('|', () => this.#joined('&', () => this.#term(depth + 1)));
  }

  #joined(operator: '&' | '|', readPart: () => Constraint): Constraint {
    const first = readPart();
    const of = [first];
    while (this.#take(operator)) {
      this.#skipLineEnds();
      of.push(readPart());
    }
    return of.length === 1 ? first : { kind: operator, of };
  }

  #term(depth: number): Constraint {
    if (this.#take('{')) return { kind: 'struct', fields: this.#fields('}', depth) };
    if (depth < MAX_DEPTH && this.#take('(')) {
      const inner = this.#expression(depth);
      if (!this.#take(')')) throw this.#unexpected();
      return inner;
    }
    if (TYPES.includes(this.#peek())) return { kind: 'type', name: this.#next() };
    const operator = BOUNDS.includes(this.#peek()) ? this.#next() : '==';
    // To CUE, 1.0 differs from 1. JSON does not tell them apart.
    if (['==', '!='].includes(operator) && /^-?\d+\.0*$/.test(this.#peek())) throw this.#unexpected();
    return { kind: 'bound', operator, value: this.#literal() };
  }

  /** The literals that CUE shares with JSON, and `#"…"#`, in which a backslash is itself. */
  #literal(): Literal {
    const value = /^#"(.*)"#$/.exec(this.#peek())?.[1] ?? tryParseJson(this.#peek());
    if (value === undefined) throw this.#unexpected();
    this.#position++;
    return value as Literal;
  }

  /** Returns the empty text at the end. */
  #peek(ahead = 0): string {
    return this.#tokens[this.#position + ahead]?.[0] ?? '';
  }

  #next(): string {
    return this.#tokens[this.#position++]?.[0] ?? '';
  }

  #take(token: string): boolean {
    const isThere = this.#peek() === token;
    if (isThere) this.#position++;
    return isThere;
  }

  #skipLineEnds(): void {
    while (this.#peek() === '\n') this.#position++;
  }

  #unexpected(): InputError {
    const line = lineAt(this.#source, this.#tokens[this.#position]?.index ?? this.#source.length);
    return new InputError(`line ${line} has ${this.#peek().trim() === '' ? 'an early end' : quote(this.#peek())}`);
  }
}
