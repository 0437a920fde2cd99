import { createHash } from 'node:crypto';
import { InputError } from './errors.ts';

/** Wraps `bytes` in a Buffer without copying. Buffers arrive from other threads as plain Uint8Arrays. */
export function asBuffer(bytes: Uint8Array): Buffer<ArrayBuffer> {
  return Buffer.from(bytes.buffer as ArrayBuffer, bytes.byteOffset, bytes.byteLength);
}

export function sha256(data: Uint8Array | string): Buffer {
  return createHash('sha256').update(data).digest();
}

/** Returns a 160-bit hash of `parts`, for cache keys. Each part is length-prefixed, so boundaries are unambiguous. */
export function contentId(...parts: readonly (string | Uint8Array)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${Buffer.byteLength(part)}:`).update(part);
  return hash.digest().toString('base64url', 0, 20);
}

/**
 * Decodes standard or URL-safe base64, ignoring whitespace, with or without padding. Throws an `InputError` for any
 * other character, which `Buffer.from` would skip, or for an impossible length.
 */
export function decodeBase64(text: string): Buffer<ArrayBuffer> {
  const compact = text.replace(/\s+/g, '');
  if (/[^\w+/-]/.test(compact.replace(/==?$/, '')) || compact.length % 4 === 1) {
    throw new InputError('this is not valid base64');
  }
  return Buffer.from(compact, 'base64');
}
