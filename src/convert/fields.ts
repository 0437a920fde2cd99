// A peer's object is read through `Fields`, which remembers what was read. What is left over is then never lost in silence.
import { isObject, type JsonObject } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';

/** Something in a source that has no equivalent here. */
export class Untranslatable extends InputError {
  override name = 'Untranslatable';
}

export class Fields {
  /** Where this stands, such as `ClusterPolicy "a": spec.rules[0]`. */
  readonly place: string;
  readonly value: JsonObject;
  readonly #read = new Set<string>();
  readonly #children = new Map<string, Fields[]>();

  constructor(value: unknown, place: string) {
    if (!isObject(value)) throw new Untranslatable(`${place}: expected an object`);
    this.value = value;
    this.place = place;
  }

  placeOf(key: string): string {
    return `${this.place}${this.place.endsWith(':') ? ' ' : '.'}${key}`;
  }

  untranslatable(why: string, key?: string): Untranslatable {
    return new Untranslatable(`${key === undefined ? this.place : this.placeOf(key)}: ${why}`);
  }

  raw(key: string): unknown {
    this.#read.add(key);
    return Object.hasOwn(this.value, key) ? (this.value[key] ?? undefined) : undefined;
  }

  /** Whether a field says anything. The peers' servers fill in empty ones. */
  has(key: string): boolean {
    return !isEmpty(this.raw(key));
  }

  /** For known fields that have no bearing on which images are admitted. */
  ignore(...keys: string[]): void {
    for (const key of keys) this.#read.add(key);
  }

  refuse(key: string, why: string): void {
    if (this.has(key)) throw this.untranslatable(why, key);
  }

  /** Which of several fields that exclude each other is set. */
  oneOf<Key extends string>(keys: readonly Key[]): Key {
    const [found, other] = keys.filter((key) => (this.raw(key) ?? '') !== '');
    if (found === undefined || other !== undefined)
      throw this.untranslatable(`expected exactly one of ${keys.join(', ')}`);
    return found;
  }

  /** As in Go, empty text is the same as none. */
  text(key: string): string | undefined {
    const value = this.raw(key);
    if (value !== undefined && typeof value !== 'string') throw this.untranslatable('expected text', key);
    return value === '' ? undefined : value;
  }

  requiredText(key: string): string {
    const text = this.text(key);
    if (text === undefined) throw this.untranslatable('it is missing', key);
    return text;
  }

  choice<Choice extends string>(key: string, choices: readonly Choice[]): Choice | undefined {
    const text = this.text(key);
    const found = choices.find((choice) => choice === text);
    if (text !== undefined && !found) throw this.untranslatable(`expected one of ${choices.join(', ')}`, key);
    return found;
  }

  flag(key: string): boolean | undefined {
    const value = this.raw(key);
    if (value !== undefined && typeof value !== 'boolean') throw this.untranslatable('expected true or false', key);
    return value;
  }

  texts(key: string): string[] {
    const list = this.#list(key);
    if (!list.every((each) => typeof each === 'string')) throw this.untranslatable('expected a list of text', key);
    return list;
  }

  textMap(key: string): Record<string, string> {
    const value = this.raw(key) ?? {};
    if (!isObject(value) || !Object.values(value).every((each) => typeof each === 'string'))
      throw this.untranslatable('expected a map of text', key);
    return value as Record<string, string>;
  }

  object(key: string): Fields | undefined {
    return this.raw(key) === undefined ? undefined : this.section(key);
  }

  /** Like `object`, where an absent one means the same as an empty one. */
  section(key: string): Fields {
    const child = this.#children.get(key)?.[0] ?? new Fields(this.raw(key) ?? {}, this.placeOf(key));
    this.#children.set(key, [child]);
    return child;
  }

  objects(key: string): Fields[] {
    const children = this.#children.get(key) ?? this.parts(key);
    this.#children.set(key, children);
    return children;
  }

  /** Like `objects`, but the caller finishes each part by itself, so that a fault in one spares the others. */
  parts(key: string): Fields[] {
    return this.#list(key).map((each, index) => new Fields(each, `${this.placeOf(key)}[${index}]`));
  }

  /** Throws if this, or anything read from it, has a field that nobody asked for. */
  finish(): void {
    const unread = this.#unread();
    if (unread.length > 0) throw new Untranslatable(`${unread.join(', ')}: unknown field`);
  }

  #unread(): string[] {
    const own = Object.keys(this.value).filter((key) => !this.#read.has(key));
    const children = [...this.#children.values()].flat();
    return [...own.map((key) => this.placeOf(key)), ...children.flatMap((child) => child.#unread())];
  }

  #list(key: string): unknown[] {
    const value = this.raw(key) ?? [];
    if (!Array.isArray(value)) throw this.untranslatable('expected a list', key);
    return value;
  }
}

function isEmpty(value: unknown): boolean {
  if (Array.isArray(value)) return value.length === 0;
  return isObject(value) ? Object.values(value).every(isEmpty) : value === undefined || value === null || value === '';
}
