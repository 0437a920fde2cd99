import { InputError } from '../support/errors.ts';

export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Returns the value at `path` in parsed JSON, or undefined if there is none. Follows only objects' own properties. */
export function dig(value: unknown, ...path: readonly string[]): unknown {
  let current = value;
  for (const key of path) {
    if (!isObject(current) || !Object.hasOwn(current, key)) return undefined;
    current = current[key];
  }
  return current;
}

/**
 * Like `dig`, but matches keys in any letter case and treats null as absent, as Go's JSON decoder does. Throws an
 * `InputError` if two keys match, because in Go a later "user" would override "User".
 */
export function digAsGo(value: unknown, ...path: readonly string[]): unknown {
  return path.reduce((holder, name) => {
    if (!isObject(holder)) return undefined;
    const isSpelling = (key: string): boolean =>
      key.length === name.length && key.toUpperCase().toLowerCase() === name.toLowerCase();
    const [key, twin] = Object.keys(holder).filter(isSpelling);
    if (twin !== undefined) throw new InputError(`"${name}" stands twice, in different case`);
    return key === undefined ? undefined : (holder[key] ?? undefined);
  }, value);
}

/**
 * Returns the last field that matches the lower-case `name` in any letter case, as Go does. Meant for a user's own
 * Docker or podman credentials file, which is trusted, so duplicate keys need not be refused.
 */
export function digAnyCase(value: unknown, name: string): unknown {
  return isObject(value) ? Object.entries(value).findLast(([key]) => key.toLowerCase() === name)?.[1] : undefined;
}

export function digString(value: unknown, ...path: readonly string[]): string | undefined {
  const found = dig(value, ...path);
  return typeof found === 'string' ? found : undefined;
}

/** Returns a number or numeric string as a number, and anything else as NaN. `Number` alone throws on some objects. */
export function digNumber(value: unknown, ...path: readonly string[]): number {
  const found = dig(value, ...path);
  return typeof found === 'number' || typeof found === 'string' ? Number(found) : NaN;
}

export function digList(value: unknown, ...path: readonly string[]): readonly unknown[] {
  const found = dig(value, ...path);
  return Array.isArray(found) ? found : [];
}

/** The string-valued entries of an object, such as labels or annotations. */
export function digStrings(value: unknown, ...path: readonly string[]): Record<string, string> {
  const found = dig(value, ...path);
  const entries = isObject(found) ? Object.entries(found) : [];
  return Object.fromEntries(entries.filter((entry): entry is [string, string] => typeof entry[1] === 'string'));
}

/** A Kubernetes object's `namespace/name`, or its name alone. */
export function objectKey(object: unknown): string {
  return ['namespace', 'name'].flatMap((field) => digString(object, 'metadata', field) || []).join('/');
}

export function hasExactly(value: unknown, ...keys: readonly string[]): value is JsonObject {
  return isObject(value) && Object.keys(value).length === keys.length && keys.every((key) => Object.hasOwn(value, key));
}

/** Returns the parsed JSON, or undefined if it is malformed. Applies no limits. */
export function tryParseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
