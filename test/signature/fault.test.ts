import { X509Certificate } from 'node:crypto';
import { ASN1Obj } from '@sigstore/core';
import { expect, test } from 'vitest';
import { describeDamage, isDamage, malformed, parseWithLibrary } from '../../src/signature/fault.ts';
import { InputError } from '../../src/support/errors.ts';
import { errorOf } from '../support/faults.ts';

const loadFailure = Object.assign(new Error('no module'), { code: 'ERR_MODULE_NOT_FOUND' });
const parse = (hex) => ASN1Obj.parseBuffer(Buffer.from(hex, 'hex'));
const failWith = (error) => () => {
  throw error;
};

test.each([
  ['an InputError', new InputError('bad')],
  ['a SignatureFault', malformed('bad')],
  ["OpenSSL's error", await errorOf(() => new X509Certificate('bad'))],
  ['an ASN1ParseError', await errorOf(() => parse('010101').toBoolean())],
  ['an ASN1TypeError', await errorOf(() => parse('020101').toBitString())],
])('%s is damage', (_, error) => {
  expect(isDamage(error)).toBe(true);
  expect(describeDamage(error)).toBe(error.message);
});

test.each([
  ['a plain Error', new Error('bug')],
  ['a TypeError', new TypeError('bug')],
  ['a RangeError', new RangeError('bug')],
  ['a thrown string', 'bug'],
  ['a load failure', loadFailure],
  ['an InputError that a load failure caused', new InputError('bad', { cause: loadFailure })],
])('%s is no damage, and is rethrown', async (_, error) => {
  expect(isDamage(error)).toBe(false);
  expect(await errorOf(() => describeDamage(error))).toBe(error);
});

test("a library's error becomes damage, unless it is a load failure", async () => {
  expect(parseWithLibrary(() => 1)).toBe(1);
  expect(() => parseWithLibrary(failWith(new TypeError('odd input')))).toThrow(InputError);
  expect(await errorOf(() => parseWithLibrary(failWith(loadFailure)))).toBe(loadFailure);
});
