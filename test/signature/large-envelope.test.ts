// A large envelope is read by a shortcut, which must give what the JSON parser gives.
import { expect, test } from 'vitest';
import { readEnvelope } from '../../src/signature/sigstore/envelope.ts';
import { splitEnvelope } from '../../src/signature/sigstore/large-envelope.ts';
import { base64, IN_TOTO, preAuthEncoding } from '../support/cosign.ts';

const payload = Buffer.alloc(300_001, 'a statement ???>>>');
const [real, decoy] = [base64(payload), base64('decoy')];
const layer = (fields) => ({
  format: 'dsse',
  annotations: {},
  bytes: Buffer.from(`{${fields}, "payloadType": "${IN_TOTO}", "signatures": [{"sig": "AAAA"}]}`),
});

test.each([
  ['plain', `"payload": "${real}"`, true],
  ['in URL-safe base64', `"payload":"${payload.toString('base64url')}"`, true],
  ['after a nested field of that name', `"other": {"payload": "${decoy}"}, "payload": "${real}"`, true],
  ['after a duplicate', `"payload": "${decoy}", "payload": "${real}"`, true],
  ['with escaped slashes', `"payload": "${real.replaceAll('/', '\\/')}"`, false],
  ['under an escaped key', `"p\\u0061yload": "${real}"`, false],
  ['after a value of that name', `"note": "payload", "payload": "${real}"`, false],
])('a payload that is %s', (_, fields, isSplit) => {
  const stored = layer(fields);
  const envelope = readEnvelope(stored);
  expect(splitEnvelope(stored.bytes) !== undefined).toBe(isSplit);
  expect(envelope.payload.equals(payload) && envelope.signedBytes.equals(preAuthEncoding(payload))).toBe(true);
  expect(envelope.blob.equals(stored.bytes)).toBe(true);
});

test('an envelope that ends inside its payload is malformed', () => {
  expect(() => readEnvelope({ ...layer(''), bytes: Buffer.from(`{"payload": "${real}`) })).toThrow('not JSON');
});
