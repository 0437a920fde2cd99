import { CelError, DURATION, TIMESTAMP, Type } from './values.ts';

/** Gives the value of a name. */
export type Scope = (name: string) => unknown;

const TYPE_NAMES = 'bool bytes double int list map null_type optional_type string type uint'.split(' ');
const CONSTANTS = new Map<string, unknown>([
  ...TYPE_NAMES.map((name) => [name, new Type(name)] as const),
  ['google', { protobuf: { Timestamp: new Type(TIMESTAMP), Duration: new Type(DURATION) } }],
]);

/** The outermost scope. A variable may be a getter, which runs only if the expression reads it. */
export function scopeOf(variables: Readonly<Record<string, unknown>>): Scope {
  return (name) => {
    const value = Object.hasOwn(variables, name) ? variables[name] : CONSTANTS.get(name);
    if (value === undefined) throw new CelError(`${name} has no value`);
    return value;
  };
}

export function withVariable(outer: Scope, variable: string, value: unknown): Scope {
  return (name) => (name === variable ? value : outer(name));
}
