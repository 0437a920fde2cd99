import { type LimitName, LIMITS, PastLimitError } from '../support/limits.ts';
import { countShapes, endOfString } from './json-shapes.ts';
import { tryParseJson } from './values.ts';

const [QUOTE, COMMA, BRACE, BRACKET] = Buffer.from('",{[');

/**
 * Parses a large document with `JSON.parse`, or returns undefined if it is not JSON. Throws `PastLimitError` if it has
 * more values than `limit`, estimated by counting commas and opening brackets. They are counted first because the
 * parser cannot be interrupted, and megabytes of `{},` would exhaust the process's memory.
 *
 * Unlike `parseStrictJson`, this accepts duplicate keys, deep nesting and invalid UTF-8.
 */
export function parseBoundedJson(bytes: Buffer, limit: LimitName): unknown {
  let values = 0;
  for (let index = 0; index < bytes.length; index++) {
    const byte = bytes[index];
    if (byte === QUOTE) index = endOfString(bytes, index);
    else if ((byte === COMMA || byte === BRACE || byte === BRACKET) && ++values > LIMITS[limit]) {
      throw new PastLimitError(limit, 'the number of values in a document');
    }
  }
  if (values > LIMITS.statementShapes && countShapes(bytes) > LIMITS.statementShapes)
    throw new PastLimitError('statementShapes', 'the number of distinct keys in a document');
  return tryParseJson(bytes.toString());
}
