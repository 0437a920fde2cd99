import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { Budget } from '../../src/concurrency/budget.ts';
import { Job } from '../../src/concurrency/job.ts';
import { thisUpdateOf } from '../../src/signature/x509/crl.ts';
import { LIMITS } from '../../src/support/limits.ts';
import { DAY, daysAgo } from '../support/gpg.ts';
import { judgeWith, newVerifier } from '../support/judge.ts';
import { NotationSigner, SUBJECT } from '../support/notation.ts';
import { certify, der } from '../support/pki.ts';
import { listen, Registry } from '../support/registry.ts';
import {
  crlAt,
  deltaAt,
  invalidSince,
  listExtension,
  ocspAnswer,
  ocspAt,
  onlyFor,
  ownDeltaAt,
  reason,
  revocationList,
} from '../support/revocation.ts';

const SILENT = Symbol('no answer');
let served = {};
const asked = [];
const registry = await Registry.start();
const responder = await listen(({ url }, response) => {
  const name = url.split('/')[1];
  asked.push(name);
  if (served[name] !== SILENT) response.writeHead(served[name] ? 200 : 404).end(served[name]);
});
afterAll(() => Promise.all([registry.close(), responder.close()]));

const [root, stranger] = [await certify({ ca: true }), await certify({ ca: true })];
const signer = await NotationSigner.create({
  root,
  extensions: [ocspAt(`${responder.url}/ocsp`), crlAt(`${responder.url}/crl`)],
});
const [leaf] = signer.chain;
const [delegate, notADelegate] = [
  await certify({ issuer: root, usages: ['ocspSigning'] }),
  await certify({ issuer: root }),
];
const named = { 'named.yaml': `docker: {"${responder.host}": {}}` };
const [ocsp, crl] = [(options) => ocspAnswer(leaf, root, options), (options) => revocationList(root, options)];
const withDelta = (options) => crl({ extensions: [deltaAt(`${responder.url}/delta`)], ...options });
const delta = (revoked, base = 5) => crl({ revoked, extensions: [listExtension(27, der(2, [base]), true)] });

async function judge(answers, { by = signer, fields, files = named, ...signing } = {}) {
  [served, asked.length] = [answers, 0];
  return judgeWith(registry)(await by.sign(registry.push(), signing), by.requirement(fields), { files });
}

test.each([
  ['good', { ocsp: ocsp() }, 'allow'],
  ['revoked', { ocsp: ocsp({ status: 'revoked' }), crl: crl() }, 'revoked'],
  ['good, by a certified responder', { ocsp: ocsp({ by: delegate }) }, 'allow'],
  ['good, by another certificate of the CA', { ocsp: ocsp({ by: notADelegate }) }, 'unreachable'],
  ['good, by a stranger', { ocsp: ocsp({ by: stranger }) }, 'unreachable'],
  ['good, of another certificate', { ocsp: ocspAnswer(delegate, root) }, 'unreachable'],
  ['good, out of date', { ocsp: ocsp({ until: daysAgo(1) }) }, 'unreachable'],
  ['good, with no end', { ocsp: ocsp({ until: null }) }, 'unreachable'],
  ['unknown', { ocsp: ocsp({ status: 'unknown' }) }, 'unreachable'],
  ['unknown, and not on the list', { ocsp: ocsp({ status: 'unknown' }), crl: crl({ revoked: [[delegate]] }) }, 'allow'],
  ['on the list', { crl: crl({ revoked: [[delegate], [leaf]] }) }, 'revoked'],
  ['on hold', { crl: crl({ revoked: [[leaf, reason(6)]] }) }, 'revoked'],
  ['a list by a stranger', { crl: crl({ by: stranger }) }, 'unreachable'],
  ['a list that is out of date', { crl: crl({ until: daysAgo(1) }) }, 'unreachable'],
  [
    'a list with an unknown critical extension',
    { crl: crl({ extensions: [listExtension(99, der(5), true)] }) },
    'unreachable',
  ],
  ['its part of a split list', { crl: crl({ extensions: [onlyFor(`${responder.url}/crl`)] }) }, 'allow'],
  ['another part', { crl: crl({ extensions: [onlyFor(`${responder.url}/other`)] }) }, 'unreachable'],
  ['a delta in place of the list', { crl: delta([]) }, 'unreachable'],
  ['in the delta', { crl: withDelta(), delta: delta([[leaf]]) }, 'revoked'],
  [
    'released by the delta',
    { crl: withDelta({ revoked: [[leaf, reason(6)]] }), delta: delta([[leaf, reason(8)]]) },
    'allow',
  ],
  ['a delta of a later list', { crl: withDelta(), delta: delta([], 6) }, 'unreachable'],
  ['a missing delta', { crl: withDelta() }, 'unreachable'],
  ['no answer', {}, 'unreachable'],
])('%s', async (_, answers, expected) => {
  const { outcome, outage } = await judge(answers);
  expect(outcome).toEqual(expected);
  expect(outage ?? false).toBe(false);
});

test('a list just under its limit is read to the last entry', async () => {
  const others = 400_000;
  expect((await judge({ crl: crl({ others }) })).outcome).toBe('allow');
  expect((await judge({ crl: crl({ others, revoked: [[leaf]] }) })).outcome).toBe('revoked');
});

test.each([
  ['an OCSP answer', (extensions) => ({ ocsp: ocsp({ extensions }) })],
  ['a list', (extensions) => ({ crl: crl({ extensions }) })],
])('%s with more to parse than its limit names that limit', async (_, answersWith) => {
  const padded = (bytes) => judge(answersWith([listExtension(99, der(0x0c, Buffer.alloc(bytes)))]));
  expect((await padded(LIMITS.derBytes / 2)).outcome).toBe('allow');
  expect(await padded(LIMITS.derBytes)).toMatchObject({
    outcome: 'unreachable',
    reason: expect.stringContaining('past the limit derBytes'),
  });
});

test('an allow lasts no longer than the answer', async () => {
  const until = new Date(Math.floor(Date.now() / 1000 + 90) * 1000);
  expect((await judge({ ocsp: ocsp({ until }) })).validUntil).toBe(until.getTime());
});

test('an intermediate is checked too', async () => {
  const intermediate = await certify({ ca: true, issuer: root, extensions: [crlAt(`${responder.url}/crl`)] });
  const by = new NotationSigner(await certify({ issuer: intermediate, subject: SUBJECT }), intermediate, root);
  expect((await judge({ crl: crl() }, { by })).outcome).toBe('allow');
  expect((await judge({ crl: crl({ revoked: [[intermediate]] }) }, { by })).outcome).toBe('revoked');
});

test("only a signing authority's time can show that a signature came before the key was lost", async () => {
  const lostAt = daysAgo(2);
  const answers = { ocsp: ocsp({ status: 'revoked', extensions: [invalidSince(lostAt)] }) };
  const fields = { caRootsData: undefined, signingAuthorityRootsData: root.pem };
  const at = async (days) => (await judge(answers, { fields, authenticTime: daysAgo(days) })).outcome;
  const claimed = await judge(answers, { plain: { 'io.cncf.notary.signingTime': daysAgo(3) } });
  expect(await at(3)).toBe('allow');
  expect(await at(1)).toBe('revoked');
  expect(claimed.outcome).toBe('revoked');
  const sameSecond = new Date(Math.floor(lostAt / 1000) * 1000);
  expect((await judge(answers, { fields, authenticTime: sameSecond })).outcome).toBe('revoked');
});

test('nothing is dialled with revocation: skip, for the wrong signer, or on a local address that no policy names', async () => {
  const answers = { ocsp: ocsp({ status: 'revoked' }) };
  expect((await judge(answers, { fields: { revocation: 'skip' } })).outcome).toBe('allow');
  expect(asked).toEqual([]);
  expect((await judge(answers, { fields: { subjects: ['C=US, ST=WA, O=Other'] } })).outcome).toBe('untrusted-signer');
  expect(asked).toEqual([]);
  expect((await judge(answers, { files: {} })).reason).toEqual(expect.stringContaining('refused to dial'));
  expect(asked).toEqual([]);
});

describe('a delta that the certificate names', async () => {
  const [whole, own] = [`${responder.url}/crl`, `${responder.url}/own`];
  const by = await NotationSigner.create({ root, extensions: [crlAt(whole), ownDeltaAt('ldap://ca.invalid/d', own)] });
  const revoking = delta([[by.chain[0]]]);

  test.each([
    ['is clean', { crl: crl(), own: delta([]) }, 'allow'],
    ['revokes it', { crl: crl(), own: revoking }, 'revoked'],
    ['is missing', { crl: crl() }, 'unreachable'],
    ['is a whole list', { crl: crl(), own: crl() }, 'unreachable'],
    ["revokes it, beside the list's clean one", { crl: withDelta(), delta: delta([]), own: revoking }, 'revoked'],
    ["is clean, beside the list's that revokes it", { crl: withDelta(), delta: revoking, own: delta([]) }, 'revoked'],
  ])('%s', async (_, answers, expected) => expect((await judge(answers, { by })).outcome).toBe(expected));
});

test("a list's delta is needed even if only LDAP has it, and one of its addresses is enough", async () => {
  const naming = (...urls) => crl({ extensions: [deltaAt(...urls)] });
  expect(await judge({ crl: naming('ldap://ca.invalid/d') })).toMatchObject({
    outcome: 'unreachable',
    reason: expect.stringContaining('its delta ldap://ca.invalid/d: only http'),
    remedy: expect.stringContaining('revocation servers'),
  });
  const twice = naming(`${responder.url}/gone`, `${responder.url}/delta`);
  expect((await judge({ crl: twice, delta: delta([[leaf]]) })).outcome).toBe('revoked');
});

describe('a list that verified', async () => {
  const by = await NotationSigner.create({ root, extensions: [crlAt(`${responder.url}/a`, `${responder.url}/b`)] });
  const revoking = () => crl({ revoked: [[by.chain[0]]] });
  let verifier;
  beforeEach(() => {
    vi.useFakeTimers({ toFake: ['Date', 'performance'], shouldAdvanceTime: true });
    verifier = newVerifier({ cache: { staleMs: 0 } });
    return () => vi.useRealTimers();
  });
  async function after(hours, lists) {
    vi.advanceTimersByTime((hours * DAY) / 24);
    served = lists;
    const image = await by.sign(registry.push());
    return (await judgeWith(registry)(image, by.requirement(), { files: named, verifier })).outcome;
  }

  test('serves until its next update while its server is down, or serves something else', async () => {
    expect(await after(0, { a: crl() })).toBe('allow');
    expect(await after(1, {})).toBe('allow');
    expect(await after(1, { a: '<html>Down for maintenance</html>' })).toBe('allow');
    expect(await after(1, { a: crl({ by: stranger }) })).toBe('allow');
    expect(await after(1, {})).toBe('allow');
    expect(await after(24, {})).toBe('unreachable');
  });

  test.each([
    ["does not serve if the namespace's own budgets may be why no new one came", 0, 6000, 'limit-exceeded'],
    ['does not serve if they let the request go only near its timeout', 0, 4500, 'limit-exceeded'],
    ['serves if the namespace waited only for a moment, even at the timeout', 4700, 1300, 'allow'],
  ])('%s', async (_, fromMs, forMs, outcome) => {
    expect(await after(0, { a: crl() })).toBe('allow');
    const budget = new Budget({ total: 1, share: 1 });
    const holdUp = async () => {
      await sleep(fromMs);
      await Promise.all([forMs, 0].map((ms) => budget.run(new Job(), 1, () => sleep(ms))));
    };
    const [found] = await Promise.all([after(1, { a: SILENT }), holdUp()]);
    expect(found).toBe(outcome);
  });

  test('gives way to a new one at any address, and an old one does not come back', async () => {
    const old = crl();
    expect(await after(0, { a: old })).toBe('allow');
    vi.advanceTimersByTime(60_000);
    expect(await after(1, { b: revoking() })).toBe('revoked');
    expect(await after(1, {})).toBe('revoked');
    await after(1, { b: old });
    expect(await after(1, {})).toBe('revoked');
  });
});

test('a revocation in the whole list stands while its delta is missing, unless it is only a hold', async () => {
  expect((await judge({ crl: withDelta({ revoked: [[leaf]] }) })).outcome).toBe('revoked');
  expect((await judge({ crl: withDelta({ revoked: [[leaf, reason(6)]] }) })).outcome).toBe('unreachable');
});

test('an issuer that may not sign lists is told so', async () => {
  const KEY_CERT_SIGN = 32;
  const issuer = await certify({ ca: true, keyUsage: KEY_CERT_SIGN });
  const by = await NotationSigner.create({ root: issuer, extensions: [crlAt(`${responder.url}/crl`)] });
  expect((await judge({ crl: revocationList(issuer) }, { by })).reason).toContain(
    'lacks the key usage for signing lists',
  );
});

test('a list that claims a time to come is not kept, since no real one could replace it', () => {
  vi.useFakeTimers({ toFake: ['Date'], now: daysAgo(-10) });
  const early = crl();
  vi.useRealTimers();
  expect(thisUpdateOf(early)).toBeUndefined();
  expect(thisUpdateOf(crl())).toBeInstanceOf(Date);
});

test('a list may be signed with SHA-1, by its issuer', async () => {
  expect((await judge({ crl: crl({ hash: 'sha1' }) })).outcome).toBe('allow');
  expect((await judge({ crl: crl({ hash: 'sha1', by: stranger }) })).outcome).toBe('unreachable');
});

describe('servers that keep us waiting', async () => {
  const held = [];
  const slow = await listen((request, response) => held.push({ url: request.url, response }));
  afterAll(slow.close);
  beforeEach(() => void (held.length = 0));
  const files = { 'named.yaml': `docker: {"${slow.host}": {}}` };
  const issuer = await certify({ ca: true, issuer: root, extensions: [crlAt(`${slow.url}/root`)] });
  const own = await certify({
    issuer,
    subject: SUBJECT,
    extensions: [crlAt(`${slow.url}/silent`, `${slow.url}/issuer`)],
  });
  const by = new NotationSigner(own, issuer, root);

  test('are asked side by side, and a silent one is not waited for if another has the list', async () => {
    const verdict = judge({}, { by, files });
    await expect
      .poll(() => held.map(({ url }) => url).sort(), { timeout: 4000 })
      .toEqual(['/issuer', '/root', '/silent']);
    for (const [url, list] of [
      ['/root', crl()],
      ['/issuer', revocationList(issuer)],
    ])
      held.find((each) => each.url === url).response.end(list);
    expect((await verdict).outcome).toBe('allow');
  });

  test('are named by a timeout', async () => {
    const verdict = await judgeWith(registry)(await by.sign(registry.push()), by.requirement(), {
      files,
      timeoutMs: 2000,
    });
    expect(verdict).toMatchObject({ outcome: 'timeout', outage: false });
    expect(verdict.reason).toContain(`it was waiting for a revocation status from ${slow.url}`);
  });
});
