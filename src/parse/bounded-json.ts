import { type LimitName, LIMITS, PastLimitError } from '../support/limits.ts';
import { tryParseJson } from './values.ts';

const [QUOTE, BACKSLASH, COMMA, BRACE, BRACKET] = Buffer.from('"\\,{[');

/**
 * The native parser, for large documents, or undefined if this is not JSON. Values are counted first: the parser
 * cannot be interrupted, and megabytes of `{},` would exhaust the memory of the whole process.
 */
export function parseBoundedJson(bytes: Buffer, limit: LimitName): unknown {
  let values = 0;
  for (let index = 0; index < bytes.length; index++) {
    const byte = bytes[index];
    if (byte === QUOTE) {
      for (index++; index < bytes.length && bytes[index] !== QUOTE;) index += bytes[index] === BACKSLASH ? 2 : 1;
    } else if ((byte === COMMA || byte === BRACE || byte === BRACKET) && ++values > LIMITS[limit]) {
      throw new PastLimitError(limit, 'the number of values in a document');
    }
  }
  return tryParseJson(bytes.toString());
}
