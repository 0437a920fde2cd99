import { describe, expect, test } from 'vitest';
import { parseCertificate } from '../../src/signature/x509/certificate.ts';
import { readCrl, statusInLists } from '../../src/signature/x509/crl.ts';
import { parseDer, timeOf } from '../../src/signature/x509/der.ts';
import { meetsNameConstraints } from '../../src/signature/x509/name-constraints.ts';
import { shortenCrl } from '../../src/signature/x509/shorten-crl.ts';
import { integer } from '../support/der-builders.ts';
import { certify, der, extension, sequence } from '../support/pki.ts';
import { listExtension, onlyFor, revocationList } from '../support/revocation.ts';

test.each([
  ['491231235959Z', '2049-12-31T23:59:59.000Z'],
  ['500101000000Z', '1950-01-01T00:00:00.000Z'],
])('the UTCTime %s is %s', (text, expected) => {
  expect(timeOf(parseDer(der(0x17, text))).toISOString()).toBe(expected);
});

describe('name constraints', () => {
  const email = (text) => der(0x81, text);
  const dns = (text) => der(0x82, text);
  const uri = (text) => der(0x86, text);
  const directoryName = der(0xa4, sequence());
  const permit = (base) => der(0xa0, sequence(base));
  const exclude = (base) => der(0xa1, sequence(base));

  async function meets(subtrees, names, critical = true) {
    const ca = await certify({ ca: true, extensions: [extension('2.5.29.30', sequence(subtrees), critical)] });
    return meetsNameConstraints(parseCertificate(ca.certificate.raw), {
      emails: [],
      hostnames: [],
      uris: [],
      ...names,
    });
  }

  test.each([
    ['a permitted mailbox', permit(email('ci@a.example')), { emails: ['CI@a.example'] }, true],
    ['another mailbox', permit(email('ci@a.example')), { emails: ['dev@a.example'] }, false],
    ['a subdomain', permit(dns('a.example')), { hostnames: ['ci.a.example'] }, true],
    ['a longer label', permit(dns('a.example')), { hostnames: ['evila.example'] }, false],
    ['one name of two outside', permit(dns('a.example')), { hostnames: ['a.example', 'b.example'] }, false],
    ['a subdomain under a leading dot', permit(dns('.a.example')), { hostnames: ['ci.a.example'] }, true],
    ['the domain itself under a leading dot', permit(dns('.a.example')), { hostnames: ['a.example'] }, false],
    ['a name beside an excluded one', exclude(dns('ci.a.example')), { hostnames: ['dev.a.example'] }, true],
    ['a wildcard over an excluded name', exclude(dns('ci.a.example')), { hostnames: ['*.a.example'] }, false],
    ['a permitted URI', permit(uri('a.example')), { uris: ['https://a.example/x'] }, true],
    ['a URI with the name as its user', permit(uri('a.example')), { uris: ['https://a.example@b.example'] }, false],
    ['a URI with no host', exclude(uri('a.example')), { uris: ['urn:x'] }, false],
    ['a URI that does not parse', exclude(uri('a.example')), { uris: ['x'] }, false],
    ['a constraint on IP addresses', permit(der(0x87, Buffer.alloc(8))), { hostnames: ['a.example'] }, true],
    ['a critical constraint on directory names', permit(directoryName), {}, false],
  ])('%s', async (_, subtrees, names, expected) => {
    expect(await meets(subtrees, names)).toBe(expected);
  });

  test('a constraint on directory names is ignored if it is not critical', async () => {
    expect(await meets(permit(directoryName), {}, false)).toBe(true);
  });
});

describe('CRLs', async () => {
  const URL = 'http://127.0.0.1/crl';
  const root = await certify({ ca: true });
  const holders = { leaf: await certify({ issuer: root }), ca: await certify({ issuer: root, ca: true }) };
  const read = (extensions, holder = 'leaf') =>
    readCrl(revocationList(root, { extensions }), URL, holders[holder].certificate, root.certificate);
  const scope = (tag) => listExtension(28, sequence(der(tag, [255])), true);
  const SCOPES = { onlyUserCerts: scope(0x81), onlyCaCerts: scope(0x82), indirectCrl: scope(0x84) };

  test.each([
    ['onlyUserCerts', 'leaf'],
    ['onlyCaCerts', 'ca'],
  ])('%s covers a %s', (name, holder) => {
    expect(read([SCOPES[name]], holder)).toMatchObject({ number: 5n, entry: undefined });
  });

  test.each([
    ['onlyUserCerts', 'ca'],
    ['onlyCaCerts', 'leaf'],
    ['indirectCrl', 'leaf'],
  ])('%s does not cover a %s', (name, holder) => {
    expect(() => read([SCOPES[name]], holder)).toThrow('it does not cover this certificate');
  });

  test("only a delta may name another URL as its scope, since that is the complete CRL's", () => {
    const elsewhere = onlyFor(`${URL}/other`);
    expect(read([elsewhere, listExtension(27, integer(4), true)]).base).toBe(4n);
    expect(() => read([elsewhere])).toThrow('it does not cover this certificate');
  });

  const whole = { number: 5n, nextUpdate: new Date(2000) };
  const delta = { number: 6n, base: 5n, nextUpdate: new Date(1000) };

  test('a status lasts until the earlier nextUpdate', () => {
    expect(statusInLists(whole, delta).nextUpdate).toEqual(delta.nextUpdate);
    expect(statusInLists(whole, { ...delta, nextUpdate: new Date(3000) }).nextUpdate).toEqual(whole.nextUpdate);
  });

  test.each([
    ['no base', { base: undefined }],
    ['a later base', { base: 6n }],
    ['an earlier number', { number: 4n }],
    ['no number', { number: undefined }],
  ])('a delta is refused with %s', (_, fields) => {
    expect(() => statusInLists(whole, { ...delta, ...fields })).toThrow('its delta belongs to another list');
  });

  test.each([
    ['a SET', der(0x31, sequence()), 'it is not a revocation list'],
    ['no fields', sequence(), 'it is not a revocation list'],
    ['four fields', sequence(...Array(4).fill(sequence())), 'more fields than a revocation list'],
    ['an empty entry', sequence(sequence(sequence(), sequence(), sequence(sequence()))), 'has no serial number'],
  ])('shortening refuses %s', (_, bytes, message) => {
    expect(() => shortenCrl(bytes, Buffer.of(1))).toThrow(message);
  });
});
