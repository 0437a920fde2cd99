// V8 keeps a description, its *shape*, for each sequence of keys that an object begins with. The objects of a real
// document share a few shapes. One whose objects all differ takes several times the memory for as many values, and
// `JSON.parse` cannot be stopped once it has begun.
import { randomInt } from 'node:crypto';

const [QUOTE, BACKSLASH, COLON, OPEN, CLOSE, ZERO = 0, NINE = 0] = Buffer.from('"\\:{}09');
const TABLE_BITS = 22;

/** Estimates how many keys of a JSON document begin a new shape. */
export function countShapes(bytes: Buffer): number {
  // The hash is random, so that a document cannot be made of shapes that collide.
  const multiplier = 2 * randomInt(2 ** 29, 2 ** 30) + 1;
  const mix = (hash: number, more: number): number => Math.imul(hash ^ (hash >>> 15) ^ more, multiplier);
  const seen = new Uint8Array(2 ** TABLE_BITS);
  const outerShapes: number[] = [];
  let shape = 1;
  let count = 0;
  // Where the last string lies, which is a key if a colon follows.
  let start = 0;
  let end = 0;
  for (let index = 0; index < bytes.length; index++) {
    const byte = bytes[index];
    if (byte === QUOTE) {
      start = index + 1;
      end = index = endOfString(bytes, index);
    } else if (byte === OPEN) {
      outerShapes.push(shape);
      shape = 1;
    } else if (byte === CLOSE) shape = outerShapes.pop() ?? 1;
    else if (byte === COLON) {
      // An object with a number for a key gets a table of its own, which costs as much as a shape.
      const isNumber = mayBeDigit(bytes[start]) && mayBeDigit(bytes[end - 1]);
      shape = mix(shape, 0);
      for (; start < end; start++) shape = mix(shape, bytes[start] ?? 0);
      const slot = shape >>> (32 - TABLE_BITS);
      if (!seen[slot] || isNumber) count++;
      seen[slot] = 1;
    }
  }
  return count;
}

/** Returns the position of the quote that closes the string which opens at `start`. */
export function endOfString(bytes: Buffer, start: number): number {
  let index = start + 1;
  while (index < bytes.length && bytes[index] !== QUOTE) index += bytes[index] === BACKSLASH ? 2 : 1;
  return index;
}

/** True for a digit, or the start of an escape that may stand for one. */
function mayBeDigit(byte = 0): boolean {
  return byte === BACKSLASH || (byte >= ZERO && byte <= NINE);
}
