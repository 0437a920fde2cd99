/**
 * Functions by their signatures, written as cel-js's type checker takes them: `size(list): int` for a function, and
 * `string.trim(): string` for a method, whose receiver becomes the first argument.
 */
export type Overloads = Readonly<Record<string, (...args: never[]) => unknown>>;
