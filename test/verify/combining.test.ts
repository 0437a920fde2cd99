// How verdicts add up, given the verdicts of the parts: in lists, in groups, and among attestations.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { allow, deny, kindOf, toUndecided, UndecidedError } from '../../src/image/verdict.ts';
import { allOf, anyOf, mergeAllows } from '../../src/verify/combine.ts';
import { checkAtLeast, metRule } from '../../src/verify/requirements/at-least.ts';
import { checkAllOf, checkAnyOf } from '../../src/verify/requirements/groups.ts';
import { select, selectorFor } from '../../src/verify/search/select.ts';

const errorOf = (kind) => toUndecided(new UndecidedError('unreachable', kind, { kind }));
const OUTAGE = errorOf('outage');
const INCONCLUSIVE = errorOf('inconclusive');
const DEFINITIVE = errorOf('definitive');
const UNSIGNED = deny('unsigned', 'nothingFound', 'no signature');
const REVOKED = deny('revoked', 'validity', 'a revoked key');
const NEVER = new Promise(() => {});
const DOWN = { kind: 'down', source: 'mirror' };
const NOTHING = { kind: 'nothing-found', source: 'origin' };
const by = (...signers) => ({ ...allow(), signers, signerSets: signers.map((signer) => [signer]) });
const all = (...verdicts) => allOf(verdicts.map(async (each) => each));
const outcomeOf = (verdict) => (verdict.verdict === 'error' ? kindOf(verdict) : (verdict.code ?? 'allow'));

describe('where all must pass', () => {
  test.each([
    ['allows', [by('a'), by('b')], 'allow'],
    ['an allow and a denial', [by('a'), UNSIGNED], 'unsigned'],
    ['an allow and an outage', [by('a'), OUTAGE], 'outage'],
    ['an outage and a denial', [OUTAGE, UNSIGNED], 'unsigned'],
    ['two denials', [UNSIGNED, REVOKED], 'revoked'],
    ['an outage and an inconclusive error', [OUTAGE, INCONCLUSIVE], 'inconclusive'],
    ['errors of every kind', [OUTAGE, INCONCLUSIVE, DEFINITIVE], 'definitive'],
    ['a denial and a check that hangs', [NEVER, by('a'), UNSIGNED], 'unsigned'],
  ])('%s', async (_, verdicts, expected) => expect(outcomeOf(await all(...verdicts))).toBe(expected));

  test('an allow waits for a denial that comes after the grace time', async () => {
    expect(await all(by('a'), sleep(300, UNSIGNED))).toMatchObject({ code: 'unsigned' });
  });

  test('an allow ends with the earliest of its parts', async () => {
    expect(await all(allow('a key', 9), allow('a maxAge', 5))).toMatchObject({ validUntil: 5 });
  });

  test('a check that throws is an error', async () => {
    expect(await all(by('a'), Promise.reject(new TypeError('bug')))).toMatchObject({ code: 'internal' });
  });

  // A doubt lets a receipt admit the image, so one sure denial must clear the doubts of the others.
  test.each([
    ['no doubts', [[DOWN], [NOTHING], undefined], undefined],
    ['an empty list', [[NOTHING], []], []],
    ['only what these logins could not find', [[{ kind: 'name' }], [NOTHING, DOWN], [NOTHING]], [NOTHING]],
    ['the first, if all depend on a source or a name', [[DOWN], [{ kind: 'name' }]], [DOWN]],
  ])('the doubts are those of the surest denial: %s', async (_, doubtsOfEach, expected) => {
    const { doubts } = await all(...doubtsOfEach.map((doubts) => ({ ...UNSIGNED, doubts })));
    expect(doubts).toEqual(expected);
  });

  test('a sure denial that comes a moment later still clears the doubts', async () => {
    const { doubts } = await allOf([Promise.resolve({ ...UNSIGNED, doubts: [DOWN] }), sleep(1, REVOKED)]);
    expect(doubts).toBeUndefined();
  });
});

describe('where one is enough', () => {
  test.each([
    ['a denial and an allow', [UNSIGNED, by('a')], 'allow'],
    ['a denial and an outage', [UNSIGNED, OUTAGE], 'outage'],
    ['an outage and a definitive error', [OUTAGE, DEFINITIVE], 'definitive'],
    ['two denials', [UNSIGNED, REVOKED], 'revoked'],
    ['nothing', [], 'inconclusive'],
  ])('%s', (_, verdicts, expected) => expect(outcomeOf(anyOf(...verdicts))).toBe(expected));

  test('a failure has the doubts of every alternative', () => {
    expect(anyOf({ ...UNSIGNED, doubts: [NOTHING] }, { ...REVOKED, doubts: [DOWN] }).doubts).toEqual([DOWN, NOTHING]);
  });
});

test('merged allows end with the earliest, and keep what any of them was unsure of', () => {
  const first = { ...by('a'), validUntil: 9, readsClock: true };
  const second = { ...by('a', 'b'), validUntil: 5, incomplete: OUTAGE };
  expect(mergeAllows([first, second])).toMatchObject({
    reason: 'signed by a, b',
    validUntil: 5,
    readsClock: true,
    incomplete: OUTAGE,
    signerSets: [['a'], ['a'], ['b']],
  });
  expect(mergeAllows([allow()])).toMatchObject({ reason: allow().reason, readsClock: false, incomplete: undefined });
});

/** Each part is its own verdict, or a function of `everySigner` that gives it. */
const check = async (part, everySigner) => (typeof part === 'function' ? part(everySigner) : part);
const atLeast = (count, ...of) => checkAtLeast({ count, of }, check, false);

describe('atLeast', () => {
  const RULE = metRule({ type: 'nonRootUser' });
  const hidden = (signer) => ({ ...by(signer), incomplete: OUTAGE });
  const firstThenAll = (everySigner) => (everySigner ? by('a', 'b') : by('a'));

  test.each([
    ['two signers', 2, [by('a'), UNSIGNED, by('b')], 'allow'],
    ['two signers, while a third part hangs', 2, [by('a'), NEVER, by('b')], 'allow'],
    ['one signer twice', 2, [by('a'), by('a')], 'untrusted-signer'],
    ['one signer twice, and a denial', 2, [by('a'), by('a'), UNSIGNED], 'untrusted-signer'],
    ['two signers in one part', 2, [by('a', 'b'), UNSIGNED], 'unsigned'],
    ['two signers for three parts', 3, [by('a', 'b'), by('a', 'b'), by('a', 'b')], 'untrusted-signer'],
    ['signers that share one of their IDs', 2, [{ ...by(), signerSets: [['a', 'b']] }, by('b')], 'untrusted-signer'],
    ['the same, in the other order', 2, [by('b'), { ...by(), signerSets: [['a', 'b']] }], 'untrusted-signer'],
    ['three signers in one part', 3, [by('a', 'b', 'c'), by('a'), by('a')], 'untrusted-signer'],
    ['a choice that must be taken back', 2, [by('a', 'b'), by('a')], 'allow'],
    ['a part that must be skipped', 2, [{ ...by(), signerSets: [['a', 'b']] }, by('a'), by('b')], 'allow'],
    ['a second signer that only a full search finds', 2, [firstThenAll, firstThenAll], 'allow'],
    ['the same rule twice', 2, [RULE, RULE], 'untrusted-signer'],
    ['two rules', 2, [RULE, metRule({ type: 'pinnedByDigest' })], 'allow'],
    // An outage can be waived, so it must be the verdict only where the missing parts could have made up the count.
    ['an outage that could make up the count', 2, [by('a'), OUTAGE, UNSIGNED], 'outage'],
    ['two outages', 1, [OUTAGE, OUTAGE], 'outage'],
    ['an outage that could not', 2, [UNSIGNED, OUTAGE, UNSIGNED], 'unsigned'],
    ['an outage beside one signer twice', 3, [by('a'), by('a'), OUTAGE], 'untrusted-signer'],
    ['a part that may hide another signer', 2, [by('a'), hidden('a')], 'outage'],
    ['such a part alone', 2, [hidden('a'), UNSIGNED], 'unsigned'],
  ])('%s', async (_, count, parts, expected) => expect(outcomeOf(await atLeast(count, ...parts))).toBe(expected));

  test('a search that is too large for its limit denies', async () => {
    const nine = by(...'abcdefghi');
    expect(await atLeast(10, ...Array(10).fill(nine))).toMatchObject({ code: 'untrusted-signer' });
  });

  test('an allow reports the sets that met the count, and not the single signers', async () => {
    expect((await atLeast(2, by('a'), by('b'))).signerSets).toEqual([['a', 'b']]);
  });

  test('a denial says how many held, and has the doubts of its parts', async () => {
    expect(await atLeast(2, by('a'), { ...UNSIGNED, doubts: [DOWN] })).toMatchObject({
      reason: 'atLeast needs 2 of 2, and 1 hold (a): no signature',
      doubts: [DOWN],
    });
  });
});

describe('anyOf and allOf', () => {
  test.each([
    ['an allow, while another part hangs', [NEVER, UNSIGNED, by('a')], 'allow'],
    ['a denial, and a later allow', [UNSIGNED, () => sleep(5, by('a'))], 'allow'],
    ['a denial and an outage', [UNSIGNED, OUTAGE], 'outage'],
    ['two denials', [UNSIGNED, REVOKED], 'revoked'],
  ])('anyOf of %s', async (_, of, expected) =>
    expect(outcomeOf(await checkAnyOf({ of }, check, false))).toBe(expected),
  );

  test('asked for every signer, anyOf waits for each part, and says if one failed', async () => {
    const of = [by('a'), () => sleep(5, by('b')), OUTAGE];
    expect(await checkAnyOf({ of }, check, true)).toMatchObject({ signers: ['a', 'b'], incomplete: OUTAGE });
  });

  test('allOf denies without waiting for a part that hangs', async () => {
    expect(await checkAllOf({ of: [NEVER, UNSIGNED] }, check, false)).toMatchObject({ code: 'unsigned' });
  });

  test('allOf needs one signer of each part', async () => {
    const of = [by('a', 'b'), by('b'), metRule({ type: 'nonRootUser' })];
    expect((await checkAllOf({ of }, check, true)).signerSets).toEqual([['b'], ['a', 'b']]);
  });

  test('two allOf of the same rules count once', async () => {
    const group = await checkAllOf({ of: [metRule({ type: 'nonRootUser' })] }, check, false);
    expect(await atLeast(2, group, group)).toMatchObject({ code: 'untrusted-signer' });
  });
});

describe('among attestations', () => {
  const passes = (witnessedAt) => ({ ...by('scanner'), attestation: { witnessedAt } });
  const fails = (witnessedAt) => ({ ...deny('condition-failed', 'conditions', 'a CVE'), attestation: { witnessedAt } });

  test.each([
    ['newest', 'a later pass', [fails(1), passes(2)], 'allow'],
    ['newest', 'a later failure', [passes(1), fails(2)], 'condition-failed'],
    ['newest', 'an undated failure', [passes(2), fails()], 'condition-failed'],
    ['newest', 'an undated pass', [passes(), fails(1)], 'condition-failed'],
    ['newest', 'a pass and an outage', [passes(2), OUTAGE], 'outage'],
    ['newest', 'a failure that a newer one might mend', [fails(2), OUTAGE], 'outage'],
    ['newest', 'an undated failure and an outage', [fails(), OUTAGE], 'condition-failed'],
    ['newest', "only a stranger's", [REVOKED], 'revoked'],
    ['all', 'a later pass', [fails(1), passes(2)], 'condition-failed'],
    ['all', 'a failure and an outage', [fails(1), OUTAGE], 'condition-failed'],
    ['all', "a pass beside a stranger's", [passes(1), REVOKED], 'allow'],
    ['all', 'a pass and an outage', [passes(1), OUTAGE], 'outage'],
    ['any', 'an earlier pass', [passes(1), fails(2), OUTAGE], 'allow'],
  ])('%s, with %s', (selection, _, verdicts, expected) =>
    expect(outcomeOf(select(selection, verdicts))).toBe(expected),
  );

  test('an allow ends with the earliest maxAge of those that decided', () => {
    const verdicts = [
      { ...passes(1), validUntil: 5 },
      { ...passes(2), validUntil: 9 },
    ];
    expect(select('all', verdicts).validUntil).toBe(5);
    expect(select('newest', verdicts).validUntil).toBe(9);
  });

  test('an allow keeps the newest time, or none, for the next comparison', () => {
    expect(select('all', [passes(1), passes(3), passes()]).attestation).toEqual({ witnessedAt: 3 });
    expect(select('newest', [passes()]).attestation).toEqual({ witnessedAt: undefined });
  });

  test.each([
    ['any', 'a denial and an outage', [UNSIGNED, OUTAGE], 'unsigned'],
    ['any', 'a denial and a refusal', [UNSIGNED, DEFINITIVE], 'definitive'],
    ['any', 'two outages', [OUTAGE, OUTAGE], 'outage'],
    ['newest', 'a pass and an outage', [passes(1), OUTAGE], 'outage'],
  ])('%s across mirrors, with %s', (selection, _, verdicts, expected) => {
    expect(outcomeOf(selectorFor({ type: 'attested', keyRefs: [], select: selection }).acrossMirrors(verdicts))).toBe(
      expected,
    );
  });

  test('in one repository, a failed fetch is never passed over in silence', () => {
    const first = selectorFor({ type: 'cosignSigned', keyRefs: [] });
    const newest = selectorFor({ type: 'attested', keyRefs: [], select: 'newest' });
    expect(first.acrossSignatures([by('a'), OUTAGE], [])).toMatchObject({ verdict: 'allow', incomplete: OUTAGE });
    expect(first.acrossSignatures([REVOKED, OUTAGE], [])).toBe(OUTAGE);
    expect(newest.acrossSignatures([REVOKED, OUTAGE], [])).toBe(OUTAGE);
    expect(newest.acrossSignatures([REVOKED, passes(1)], [DEFINITIVE])).toBe(DEFINITIVE);
    expect(newest.acrossSignatures([REVOKED], [DEFINITIVE])).toBeUndefined();
  });
});
