import { sha256 } from '../support/bytes.ts';

const DIGEST = /^(?:sha256:[0-9a-f]{64}|sha384:[0-9a-f]{96}|sha512:[0-9a-f]{128})$/;

export function isDigest(text: string): boolean {
  return DIGEST.test(text);
}

/** Signatures and digest scopes name images by SHA-256 alone. */
export function isSha256Digest(text: string): boolean {
  return text.startsWith('sha256:') && isDigest(text);
}

export function digestOf(bytes: Uint8Array): string {
  return `sha256:${sha256(bytes).toString('hex')}`;
}
