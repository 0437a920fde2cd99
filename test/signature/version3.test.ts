import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { SignatureFault } from '../../src/signature/fault.ts';
import { isGenuineVersion3, readVersion3Signature } from '../../src/signature/openpgp/version3.ts';
import { gpgSigner, version3Packet } from '../support/gpg.ts';

const { keyPacket } = (await gpgSigner({ type: 'rsa', rsaBits: 2048 })).privateKey;

test('a packet over any data is read and verifies, also when its value lost a leading zero', async () => {
  let shortValues = 0;
  await fc.assert(
    fc.property(fc.uint8Array({ minLength: 8 }), (data) => {
      const signature = readVersion3Signature(version3Packet(keyPacket, data));
      shortValues += Number(signature.value.length < 256);
      expect(signature).toMatchObject({ keyId: keyPacket.getKeyID().toHex().toUpperCase(), type: 0, hashAlgorithm: 8 });
      expect(isGenuineVersion3(signature, 'sha256', keyPacket.publicParams, data)).toBe(true);
      expect(isGenuineVersion3(signature, 'sha256', keyPacket.publicParams, data.subarray(1))).toBe(false);
    }),
    { numRuns: 3000 },
  );
  expect(shortValues).toBeGreaterThan(0);
});

test('a packet that is cut short or has bytes added is refused', () => {
  const whole = version3Packet(keyPacket, Buffer.from('data'));
  for (let length = 0; length < whole.length; length++)
    expect(() => readVersion3Signature(whole.subarray(0, length))).toThrow(SignatureFault);
  expect(() => readVersion3Signature(Buffer.concat([whole, Buffer.alloc(1)]))).toThrow(SignatureFault);
});

test('random bytes are a fault or do not verify', async () => {
  const head = version3Packet(keyPacket, Buffer.from('data')).subarray(0, 19);
  await fc.assert(
    fc.property(fc.nat(19), fc.uint8Array({ maxLength: 300, size: 'max' }), (kept, rest) => {
      const bits = Buffer.from([rest.length >> 5, (rest.length << 3) & 255]);
      let signature;
      try {
        signature = readVersion3Signature(Buffer.concat([head.subarray(0, kept), bits, rest]));
      } catch (error) {
        expect(error).toBeInstanceOf(SignatureFault);
        return;
      }
      expect(isGenuineVersion3(signature, 'sha256', keyPacket.publicParams, Buffer.from('data'))).toBe(false);
    }),
  );
});
