import { expect, test } from 'vitest';
import { instancesOf, readTrustedRoot } from '../../src/signature/sigstore/trusted-root.ts';
import { InputError } from '../../src/support/errors.ts';
import { Sigstore } from '../support/sigstore.ts';

const sigstore = await Sigstore.create();
const edited = (edit) => sigstore.files(edit)['root.json'];
const read = (json) => instancesOf(readTrustedRoot(json));

test('a null field is absent', () => {
  expect(read(edited((root) => (root.ctlogs = null)))).toMatchObject([{ ctlogs: [] }]);
});

test('a log with only a checkpointKeyId is known by that in entries too', () => {
  const keyId = Buffer.from('id');
  const json = edited(({ tlogs: [log] }) => {
    delete log.logId;
    log.checkpoint_key_id = { key_id: keyId.toString('base64') };
  });
  expect(read(json)[0].tlogs).toMatchObject([{ logID: keyId, checkpointID: keyId }]);
});

test('a file holds at most 16 roots', () => {
  expect(read(`${edited()}\n`.repeat(16))).toHaveLength(16);
  expect(() => read(`${edited()}\n`.repeat(17))).toThrow('it holds more than 16 trusted roots');
});

const authority = (fields) => edited((root) => Object.assign(root.certificateAuthorities[0], fields));
const log = (fields) => edited((root) => Object.assign(root.tlogs[0], fields));

test.each([
  ['a list', '[]', 'expected an object with'],
  ['no authority or log', '{}', 'it names no authority and no log'],
  ['logs that are no list', edited((root) => (root.tlogs = {})), 'tlogs: expected a list'],
  ['an empty chain', authority({ certChain: { certificates: [] } }), 'its certChain is empty'],
  ['a certificate with no bytes', authority({ certChain: { certificates: [{}] } }), 'rawBytes is missing'],
  ['a period that is text', authority({ validFor: 'always' }), 'validFor is not an object'],
  ['a time that is a number', authority({ validFor: { end: 1 } }), 'validFor.end is not a time'],
  ['an unknown bound', authority({ validFor: { until: 'x' } }), 'validFor takes start and end'],
  ['both spellings of a field', authority({ valid_for: {} }), 'validFor stands twice'],
  ['a misspelt field', authority({ validFr: {} }), 'unknown field "validFr"'],
  ['a log with no start', log({ publicKey: { rawBytes: 'AA==' } }), 'needs validFor.start'],
  ['a log with no ID', log({ logId: {} }), 'keyId is missing'],
])('refused with %s', (_, json, message) => {
  expect(() => read(json)).toThrow(InputError);
  expect(() => read(json)).toThrow(message);
});
