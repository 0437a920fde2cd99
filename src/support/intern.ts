import { LRUCache } from 'lru-cache';
import { getOrCreate } from './maps.ts';

/** Returns a function that maps equal values to one shared copy, so that cache entries do not each hold their own. */
export function interner<T extends object | string>(keyOf: (value: T) => string): (value: T) => T {
  const recent = new LRUCache<string, T>({ maxSize: 2 ** 20, sizeCalculation: (_, key) => 300 + 3 * key.length });
  return (value) => getOrCreate(recent, keyOf(value), () => value);
}
