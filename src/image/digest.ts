import { sha256 } from '../support/bytes.ts';

const DIGEST = /^(?:sha256:[0-9a-f]{64}|sha384:[0-9a-f]{96}|sha512:[0-9a-f]{128})$/;

export function isDigest(text: string): boolean {
  return DIGEST.test(text);
}

/** True for a well-formed SHA-256 digest, the only kind by which signatures and policy scopes name images. */
export function isSha256Digest(text: string): boolean {
  return text.startsWith('sha256:') && isDigest(text);
}

export function digestOf(bytes: Uint8Array): string {
  return `sha256:${sha256(bytes).toString('hex')}`;
}
