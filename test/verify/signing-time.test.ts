import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
// CEL notes the class Date as it loads, which must be before the clock is faked.
import '../../src/policy/expressions/cel.ts';
import { lintPolicy } from '../../src/policy/tools/lint.ts';
import { VULN } from '../support/cosign.ts';
import { DAY, daysAgo } from '../support/gpg.ts';
import { compile, judgeWith, outcomeWith } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => vi.useRealTimers());
// The mock's authorities are valid from the moment they are made.
vi.setSystemTime(daysAgo(30));
const sigstore = await Sigstore.create();
vi.useRealTimers();
const [judge, outcome] = [judgeWith(registry, sigstore.files()), outcomeWith(registry, sigstore.files())];
const signer = sigstore.signer({});
/** Logs record whole seconds. */
const SIGNED_AT = new Date(Math.floor(daysAgo(10) / 1000) * 1000);
const after = (ms) => new Date(Number(SIGNED_AT) + ms).toISOString();
const attested = (fields) => signer.requirement({ type: 'attested', predicateType: VULN, ...fields });

describe.each([
  ['a signature', (options) => signer.sign(registry.push(), options), (fields) => signer.requirement(fields)],
  ['a bundle', (options) => signer.bundle(registry.push(), options), (fields) => signer.requirement(fields)],
  ['an attestation', (options) => signer.attest(registry.push(), options), attested],
])('%s', (_, signed, requirement) => {
  test.each([
    ['minAge', '9d', '11d', 'condition-failed'],
    ['maxAge', '11d', '9d', 'expired'],
    ['signedAfter', after(0), after(1), 'expired'],
    ['signedBefore', after(1), after(0), 'expired'],
  ])('%s alone turns an allow into a denial', async (field, passing, failing, code) => {
    const image = await signed({ at: SIGNED_AT });
    expect(await outcome(image, requirement({ [field]: passing }))).toBe('allow');
    expect(await judge(image, requirement({ [field]: failing }))).toMatchObject({
      code,
      reason: expect.stringContaining(field),
    });
  });

  test.each([{ minAge: '0s' }, { maxAge: '900d' }, { signedAfter: 20000101 }, { signedBefore: '2999-01-01' }])(
    'with no verified time fails %o, and is told why',
    async (limit) => {
      const image = await signed({ log: false });
      expect(await outcome(image, requirement())).toBe('allow');
      expect((await judge(image, requirement(limit))).reason).toContain(
        `${Object.keys(limit)[0]} needs a verified time`,
      );
    },
  );
});

test('a timestamp counts as a log entry does', async () => {
  const image = await signer.bundle(registry.push(), { log: false, stamp: true, at: SIGNED_AT });
  expect(await outcome(image, signer.requirement({ signedBefore: after(1000) }))).toBe('allow');
  expect(await outcome(image, signer.requirement({ signedBefore: after(0) }))).toBe('expired');
});

test("a time from a log that the policy does not trust is the signer's own word", async () => {
  vi.setSystemTime(daysAgo(30));
  const own = await Sigstore.create();
  vi.useRealTimers();
  const backdated = await own.signer({ keys: signer.keys }).sign(registry.push(), { at: SIGNED_AT });
  const { reason } = await judge(backdated, signer.requirement({ signedBefore: after(DAY) }));
  expect(reason).toContain('signedBefore needs a verified time, and its transparency log entry does not verify');
});

test('minAge says when the image will pass, and it does so then', async () => {
  const image = await signer.sign(registry.push(), { at: SIGNED_AT });
  const requirement = signer.requirement({ minAge: '12d' });
  expect((await judge(image, requirement)).reason).toContain(`the image will pass at ${after(12 * DAY)}`);
  vi.setSystemTime(after(12 * DAY));
  expect(await outcome(image, requirement)).toBe('allow');
});

test('an allow ends with maxAge', async () => {
  const image = await signer.sign(registry.push(), { at: SIGNED_AT });
  expect((await judge(image, signer.requirement({ maxAge: '11d' }))).validUntil).toBe(Date.parse(after(11 * DAY)));
});

test('a later signature does not spoil one that passes', async () => {
  const image = await signer.sign(await signer.sign(registry.push()), { at: SIGNED_AT });
  expect(await outcome(image, signer.requirement({ minAge: '3d', signedBefore: after(DAY) }))).toBe('allow');
});

test('select ignores what a key attested after it was cut off, whether that would pass or fail', async () => {
  const conditions = [{ expression: 'predicate.clean' }];
  const scanned = async (...results) => {
    const image = registry.push();
    for (const [index, clean] of results.entries())
      await signer.attest(image, { at: new Date(after(index * 2 * DAY)), predicate: { clean } });
    return outcome(image, attested({ select: 'newest', signedBefore: after(DAY), conditions }));
  };
  expect(await scanned(true, false)).toBe('allow');
  expect(await scanned(false, true)).toBe('condition-failed');
});

test.each([
  [{ minAge: 'soon' }, 'minAge: "soon" is not a duration'],
  [{ signedBefore: '01/02/2030' }, 'signedBefore: "01/02/2030" is ambiguous'],
  [{ signedBefore: null }, 'signedBefore: expected a date'],
  [{ minAge: '3d', maxAge: '72h' }, 'minAge must be shorter than maxAge'],
  [{ signedAfter: '2030-01-01', signedBefore: '2030-01-01' }, 'signedAfter must be earlier than signedBefore'],
])('%o is invalid', async (fields, problem) => {
  const policy = await compile({ ...sigstore.files(), 'policy.json': { default: [signer.requirement(fields)] } });
  expect(policy.problem).toContain(problem);
});

test('minAge on attestations that must be the newest draws a warning', async () => {
  const warningsWith = async (select) =>
    lintPolicy(
      await compile({ ...sigstore.files(), 'policy.json': { default: [attested({ minAge: '3d', select })] } }),
    );
  expect(await warningsWith('any')).toEqual([]);
  expect(await warningsWith('newest')).toEqual([expect.stringContaining('refuses the image again for minAge 3d')]);
});
