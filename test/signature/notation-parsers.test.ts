import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { readNotationEnvelope } from '../../src/signature/notation/envelope.ts';
import { formatSubject, parseSubject } from '../../src/signature/notation/subject.ts';
import { readCrl, statusInLists } from '../../src/signature/x509/crl.ts';
import { encodeDer, encodedMembers, parseDer } from '../../src/signature/x509/der.ts';
import { readOcspResponse } from '../../src/signature/x509/ocsp.ts';
import { readTimestamp, timestampChain } from '../../src/signature/x509/timestamp.ts';
import { readCertificates } from '../../src/signature/x509/certificate.ts';
import { InputError } from '../../src/support/errors.ts';
import { NotationSigner, timestampAuthority } from '../support/notation.ts';
import { ocspAnswer, revocationList } from '../support/revocation.ts';

const signer = await NotationSigner.create();
const [leaf, root] = signer.chain;
const image = { descriptor: { digest: `sha256:${'0'.repeat(64)}` } };

/** `bytes` with a few bytes changed, and perhaps cut short. */
const damaged = (bytes) =>
  fc
    .tuple(
      fc.array(fc.tuple(fc.nat(bytes.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 }),
      fc.nat(bytes.length),
    )
    .map(([changes, end]) => {
      const copy = Buffer.from(bytes);
      for (const [index, value] of changes) copy[index] = value;
      return end % 5 === 0 ? copy.subarray(0, end) : copy;
    });

function attempt(work) {
  try {
    return work();
  } catch {
    return undefined;
  }
}

test('a subject survives being written and read', () => {
  const value = fc.string({ minLength: 1, unit: fc.constantFrom(...'aB9 ,;+=#"<>\\é') });
  fc.assert(
    fc.property(fc.record({ C: value, ST: value, O: value, CN: value }), (subject) => {
      expect(parseSubject(formatSubject(subject))).toEqual({ ...subject });
    }),
  );
  expect(parseSubject('c=US; st=WA, o=Caf\\C3\\A9\\, Inc. ')).toEqual({ C: 'US', ST: 'WA', O: 'Café, Inc.' });
});

test('any text is a subject with C, ST and O, or is bad input', () => {
  const pieces = fc.constantFrom('C=US', 'ST=WA', 'O=x', 'O=', ', ', ',', '+', '\\', '#', '=', 'toString=x', ' ');
  fc.assert(
    fc.property(fc.array(pieces), (parts) => {
      let subject;
      try {
        subject = parseSubject(parts.join(''));
      } catch (error) {
        return error instanceof InputError;
      }
      return ['C', 'ST', 'O'].every((name) => subject[name]);
    }),
  );
});

test('DER survives being written and read, at any length', () => {
  fc.assert(
    fc.property(fc.nat(70_000), (length) => parseDer(encodeDer(0x0c, Buffer.alloc(length))).value.length === length),
  );
});

const members = fc.array(
  fc.oneof(fc.nat(300), fc.nat(70_000)).map((length) => encodeDer(0x0c, Buffer.alloc(length, length))),
  { maxLength: 3 },
);
const asHex = (buffers) => [...buffers].map((each) => each.toString('hex'));

test('the members of a sequence come out as they went in, and not if it is cut short or runs on', () => {
  fc.assert(
    fc.property(members, fc.nat(), (each, cut) => {
      const sequence = encodeDer(0x30, ...each);
      expect(asHex(encodedMembers(sequence))).toEqual(asHex(each));
      expect(() => [...encodedMembers(sequence.subarray(0, cut % sequence.length))]).toThrow(/cut short|not valid/);
      expect(() => [...encodedMembers(Buffer.concat([sequence, Buffer.of(0)]))]).toThrow('other bytes follow it');
    }),
  );
});

test.each(['jws', 'cose'])(
  'in a damaged %s envelope, what is signed never stays the same while its meaning changes',
  async (format) => {
    const { bytes } = await signer.layer(image, { format });
    const read = (each) => readNotationEnvelope({ format: `notation-${format}`, bytes: each });
    const meaning = ({ algorithm, attributes, critical, payload }) => ({ algorithm, attributes, critical, payload });
    const original = read(bytes);
    fc.assert(
      fc.property(damaged(bytes), (each) => {
        const envelope = attempt(() => read(each));
        if (envelope && Buffer.from(envelope.signedBytes).equals(original.signedBytes))
          expect(meaning(envelope)).toEqual(meaning(original));
      }),
    );
  },
);

test.each([
  [
    'OCSP answer',
    ocspAnswer(leaf, root, { status: 'revoked' }),
    (bytes) => readOcspResponse(bytes, leaf.certificate, root.certificate),
  ],
  [
    'list',
    revocationList(root, { revoked: [[leaf]] }),
    (bytes) => statusInLists(readCrl(bytes, '', leaf.certificate, root.certificate)),
  ],
])('no damage to a revoking %s makes the certificate good', (_, bytes, read) => {
  expect(read(bytes).revocation).toBeDefined();
  fc.assert(
    fc.property(damaged(bytes), (each) => (attempt(() => read(each)) ?? { revocation: {} }).revocation !== undefined),
  );
});

test('no damage to a timestamp makes it vouch for another time or other bytes', async () => {
  const { stamp, pem } = await timestampAuthority(new Date());
  const bytes = await stamp(Buffer.from('signature'));
  const trust = { anchors: readCertificates(Buffer.from(pem)), intermediates: [] };
  const vouched = (each) => {
    const timestamp = readTimestamp(each);
    return timestampChain(timestamp, trust) && [timestamp.time, timestamp.imprint];
  };
  const original = vouched(bytes);
  expect(original).toBeDefined();
  fc.assert(
    fc.property(damaged(bytes), (each) => void expect(attempt(() => vouched(each)) ?? original).toEqual(original)),
  );
});
