// `Fields` reads a source object and tracks which fields were read, so that unknown fields are reported and never
// silently dropped.
import { isObject, type JsonObject } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';

/** Thrown for a part of a source policy that cannot be converted. The message includes the part's location. */
export class Untranslatable extends InputError {
  override name = 'Untranslatable';
}

/** A variable of Flux's, envsubst's or kustomize's: `${TEAM}`, `$TEAM` or `$(TEAM)`. */
const UNFILLED_VARIABLE = /(?<!\\)\$(?:\{[A-Za-z_][^}]*\}|\([A-Za-z_]\w*\)|[A-Z][A-Z0-9_]+)/;

export class Fields {
  /** The object's location for messages, such as `ClusterPolicy "a": spec.rules[0]`. */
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

  /** Runs `read`, and puts the place of the field before the message of an `InputError` that has none yet. */
  reading<T>(key: string, read: () => T): T {
    try {
      return read();
    } catch (error) {
      if (error instanceof Untranslatable || !(error instanceof InputError)) throw error;
      throw this.untranslatable(error.message, key);
    }
  }

  raw(key: string): unknown {
    this.#read.add(key);
    return Object.hasOwn(this.value, key) ? (this.value[key] ?? undefined) : undefined;
  }

  /** True if the field is set and not empty. Objects exported from a cluster often have empty defaults filled in. */
  has(key: string): boolean {
    return !isEmpty(this.raw(key));
  }

  /**
   * Marks fields as read, so that they are not reported as unsupported. Use it for fields that do not affect which
   * images are admitted.
   */
  ignore(...keys: string[]): void {
    for (const key of keys) this.#read.add(key);
  }

  /** Throws `Untranslatable` if the field is set and not empty. */
  refuse(key: string, why: string): void {
    if (this.has(key)) throw this.untranslatable(why, key);
  }

  /** Returns which of the mutually exclusive `keys` is set. Throws unless exactly one is. */
  oneOf<Key extends string>(keys: readonly Key[]): Key {
    const [found, other] = keys.filter((key) => (this.raw(key) ?? '') !== '');
    if (found === undefined || other !== undefined)
      throw this.untranslatable(`expected exactly one of ${keys.join(', ')}`);
    return found;
  }

  /** Returns a string field. As in Go, an empty string is treated as unset. */
  text(key: string): string | undefined {
    const value = this.raw(key);
    if (value !== undefined && typeof value !== 'string') throw this.untranslatable('expected text', key);
    this.#refuseUnfilled(key, [value ?? '']);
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
    this.#refuseUnfilled(key, list);
    return list;
  }

  textMap(key: string): Record<string, string> {
    const value = this.raw(key) ?? {};
    if (!isObject(value) || !Object.values(value).every((each) => typeof each === 'string'))
      throw this.untranslatable('expected a map of text', key);
    this.#refuseUnfilled(key, Object.entries(value as Record<string, string>).flat());
    return value as Record<string, string>;
  }

  object(key: string): Fields | undefined {
    return this.raw(key) === undefined ? undefined : this.section(key);
  }

  /** Like `object`, but returns an empty object if the field is absent. */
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

  /**
   * Returns the objects in a list field. Unlike with `objects`, this object's `finish` does not check them for unknown
   * fields. Call `finish` on each item instead, so that one bad item does not fail the others.
   */
  parts(key: string): Fields[] {
    return this.#list(key).map((each, index) => new Fields(each, `${this.placeOf(key)}[${index}]`));
  }

  /** Throws if this object, or a child from `object`, `section` or `objects`, has a field that was never read. */
  finish(): void {
    const unread = this.#unread();
    if (unread.length > 0) throw new Untranslatable(`${unread.join(', ')}: unknown field`);
  }

  #refuseUnfilled(key: string, texts: readonly string[]): void {
    const [variable] =
      key === 'message' || key === 'name' ? [] : texts.flatMap((text) => UNFILLED_VARIABLE.exec(text) ?? []);
    if (variable === undefined) return;
    const why = `${quote(variable)} is filled in on the way to the cluster; convert what the cluster has, from kubectl get`;
    throw this.untranslatable(why, key);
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
