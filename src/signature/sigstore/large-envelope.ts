// A large envelope is nearly all one base64 string, its payload. `JSON.parse` would hold that text twice over, which for
// an SBOM is a hundred megabytes. So the payload is cut out first, and decoded straight from the bytes.
import { randomBytes } from 'node:crypto';

export interface SplitEnvelope {
  /** The JSON, with the base64 of `marker` in the place of the payload. */
  readonly rest: Buffer;
  /** Random, so that finding it in the parsed JSON proves that the string which was cut out is the payload. */
  readonly marker: Buffer;
  readonly payload: Buffer;
}

const SMALLEST_BYTES = 2 ** 18;
const KEY = '"payload"';
/** A multiple of four, so that each part decodes by itself. */
const PART_LENGTH = 2 ** 16;

/** Returns undefined if the envelope is small, or if its first string under the key `payload` is not plain base64. */
export function splitEnvelope(blob: Buffer): SplitEnvelope | undefined {
  const keyAt = blob.length < SMALLEST_BYTES ? -1 : blob.indexOf(KEY);
  const afterKey = keyAt + KEY.length;
  const opening = keyAt < 0 ? undefined : /^\s*:\s*"/.exec(blob.toString('latin1', afterKey, afterKey + 32))?.[0];
  if (opening === undefined) return undefined;
  const start = afterKey + opening.length;
  const end = blob.indexOf('"', start);
  const payload = end < 0 ? undefined : decodeInParts(blob.subarray(start, end));
  if (!payload) return undefined;
  const marker = randomBytes(18);
  const rest = Buffer.concat([blob.subarray(0, start), Buffer.from(marker.toString('base64')), blob.subarray(end)]);
  return { rest, marker, payload };
}

function decodeInParts(base64: Buffer): Buffer | undefined {
  const decoded = Buffer.alloc(Math.ceil(base64.length / 4) * 3);
  let length = 0;
  for (let start = 0; start < base64.length; start += PART_LENGTH) {
    const part = base64.toString('latin1', start, start + PART_LENGTH);
    const isLast = start + PART_LENGTH >= base64.length;
    if (/[^\w+/-]/.test(isLast ? part.replace(/==?$/, '') : part)) return undefined;
    length += decoded.write(part, length, 'base64');
  }
  return decoded.subarray(0, length);
}
