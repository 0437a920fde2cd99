// The rules in the header of src/verify/old-allows.ts, one at a time. Each test gives the live results itself.
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { parseImage } from '../../src/image/reference.ts';
import { aboutName, allow, deny, toUndecided, UndecidedError } from '../../src/image/verdict.ts';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { Ledger } from '../../src/receipts/ledger.ts';
import { memberOf } from '../../src/verify/caching/basis.ts';
import { OldAllows } from '../../src/verify/old-allows.ts';
import { CosignSigner } from '../support/cosign.ts';
import { DAY } from '../support/gpg.ts';
import { effectivePolicy, newRegistryClient, REJECT, scoped } from '../support/judge.ts';
import { newStore } from '../support/receipts.ts';
import { digestOf, Registry } from '../support/registry.ts';

/** No name under .invalid resolves, so each request for it fails at once. */
const APP = 'registry.invalid/app';
const MIRROR = 'mirror.invalid/app';
const DIGEST = digestOf('one');
const OTHER = digestOf('another');
const BY_TAG = `${APP}:1`;
const BY_DIGEST = `${APP}@${DIGEST}`;
const ci = new CosignSigner();
const SIGNED = ci.requirement();
const STRICTER = new CosignSigner().requirement();
const ROBOT = { id: 'robot' };
const INTERN = { id: 'intern' };

const errorOf = (code, kind, ...doubts) => ({ ...toUndecided(new UndecidedError(code, code, { kind })), doubts });
const OUTAGE = errorOf('unreachable', 'outage');
const REFUSED = errorOf('unauthorized', 'definitive');
const NOT_FOUND = errorOf('image-not-found', 'definitive');
const UNSIGNED = deny('unsigned', 'nothingFound', 'no signature');
const REVOKED = deny('revoked', 'validity', 'a revoked key');
const VERIFIED = { ...allow(), sources: [APP, `${APP} lookaside`] };
const down = (source) => ({ kind: 'down', source });
const at = (digest, isSingleImage = true) => ({ digest, isSingleImage, endpoint: { name: APP } });
const policyOf = (scopes = { [APP]: SIGNED }, files) => effectivePolicy({ 'policy.json': scoped(scopes), ...files });
const mirrorOf = (location, more = '') => ({
  'registries.conf': `[[registry]]\nlocation = "${location}"\n[[registry.mirror]]\nlocation = "${MIRROR}"\n${more}`,
});
const TAG_ONLY_MIRROR = mirrorOf(APP, 'pull-from-mirror = "tag-only"');
const POLICY = await policyOf();

let ledger, clock, trust;
const tools = {
  registry: newRegistryClient(),
  publicRoot: {
    idFor: () => trust.root,
    get current() {
      return { id: trust.root };
    },
  },
  remoteKeys: { idFor: () => trust.key, get: () => ({ keys: [{ materialId: trust.key }] }) },
};
beforeEach(() => {
  ledger = new Ledger(DAY);
  clock = Date.now() - 60_000;
  trust = { root: 'first root', key: 'first key' };
});

/** One query. `tag` and `verdict` are the results of its live lookups, and one that is unset has not finished. */
async function query(image, { tag, verdict, keychain = ROBOT, policy = POLICY, ...options } = {}) {
  const asked = { image, policy, namespace: 'shop', willBePinned: true, keychain: async () => ANONYMOUS, ...options };
  const oldAllows = new OldAllows(ledger, asked, tools);
  const reference = parseImage(image);
  const digest = reference.digest ?? tag?.digest ?? DIGEST;
  for (const lookup of [
    { digest: undefined, result: tag },
    { digest, result: verdict },
  ]) {
    if (!lookup.result) continue;
    const observation = { reference, keychain, seenAt: (clock += 10), ...lookup };
    await oldAllows.voidContradicted(observation);
    oldAllows.remember(observation);
  }
  return oldAllows;
}

async function earn(image, { digest = DIGEST, ...options } = {}) {
  const tag = image.includes('@') ? undefined : at(digest);
  await (await query(image, { tag, verdict: VERIFIED, ...options })).earn({ ...allow(), digest });
}
const admits = async (image, options) => (await (await query(image, options)).standIn()) !== undefined;

describe('earning', () => {
  test('a receipt by tag gives the digest, its expiry, and the time of the earlier lookup', async () => {
    const validUntil = Date.now() + DAY;
    const lookedUpAt = clock + 10;
    await earn(BY_TAG, { verdict: { ...VERIFIED, validUntil } });
    expect(await (await query(BY_TAG)).standIn()).toMatchObject({ digest: DIGEST, validUntil, staleSince: lookedUpAt });
  });

  test.each([
    ['a dry run', { dryRun: true }],
    ['an allow that read the clock', { verdict: { ...VERIFIED, readsClock: true } }],
    ['a denial, though the image passed in another way', { verdict: UNSIGNED }],
    ['an error, though the image passed in another way', { verdict: OUTAGE }],
  ])('%s earns none', async (_, options) => {
    for (const image of [BY_TAG, BY_DIGEST]) {
      await earn(image, options);
      expect(await admits(image), image).toBe(false);
    }
  });

  test('a tag earns none for a digest that it does not lead to', async () => {
    const oldAllows = await query(BY_TAG, { tag: at(OTHER) });
    const reference = parseImage(BY_TAG);
    oldAllows.remember({ reference, digest: DIGEST, result: VERIFIED, seenAt: clock, keychain: ROBOT });
    await oldAllows.earn({ ...allow(), digest: DIGEST });
    expect(ledger.dirtyPages()).toEqual([]);
  });

  test('a record of where a tag led admits only by an exception for that digest', async () => {
    const policy = await policyOf(undefined, { 'countersign.yaml': { exceptions: [{ images: [BY_DIGEST] }] } });
    await earn(BY_TAG, { verdict: UNSIGNED, policy });
    expect(await admits(BY_TAG, { policy })).toBe(true);
    expect(await admits(BY_TAG)).toBe(false);
  });

  describe('such a record', async () => {
    const excepted = { 'countersign.yaml': { exceptions: [{ images: [BY_DIGEST] }] } };
    const policy = await policyOf(undefined, excepted);
    beforeEach(() => earn(BY_TAG, { verdict: UNSIGNED, policy }));

    test('marks its allow as stale', async () => {
      expect(await (await query(BY_TAG, { policy })).standIn()).toMatchObject({ staleSince: expect.any(Number) });
    });

    test('ends when the tag is fetched from another mirror', async () => {
      expect(await admits(BY_TAG, { policy: await policyOf(undefined, { ...excepted, ...mirrorOf(APP) }) })).toBe(
        false,
      );
    });

    test('ends when its registry no longer has the tag', async () => {
      await query(BY_TAG, { tag: errorOf('unreachable', 'outage', { kind: 'no-image', source: APP }), policy });
      expect(await admits(BY_TAG, { policy })).toBe(false);
    });
  });

  test('none is earned if the trust changed during the query', async () => {
    const oldAllows = await query(BY_DIGEST, { verdict: VERIFIED });
    trust.root = 'second root';
    await oldAllows.earn(allow());
    expect(await admits(BY_DIGEST)).toBe(false);
  });
});

describe('using', () => {
  beforeEach(() => Promise.all([earn(BY_TAG), earn(BY_DIGEST)]));
  const lacking = { ...ANONYMOUS, isIncomplete: true };

  test.each([
    ['nothing yet', {}, true],
    ['an outage', { verdict: OUTAGE }, true],
    ['an inconclusive error', { verdict: errorOf('limit-exceeded', 'inconclusive') }, true],
    ['a refused login', { verdict: REFUSED }, false],
    ['a refusal while its lookaside is down', { verdict: { ...REFUSED, doubts: [down(`${APP} lookaside`)] } }, true],
    ['a refusal while another source is down', { verdict: { ...REFUSED, doubts: [down(MIRROR)] } }, false],
    [
      'a refusal, where its source only showed nothing',
      { verdict: errorOf('unauthorized', 'definitive', { kind: 'nothing-found', source: APP }) },
      false,
    ],
    ['a refusal while the pull Secret cannot be read', { verdict: REFUSED, keychain: lacking }, true],
    ['no signature while the pull Secret cannot be read', { verdict: UNSIGNED, keychain: lacking }, true],
    ['a denial while the pull Secret cannot be read', { verdict: REVOKED, keychain: lacking }, false],
    [
      'a refusal of its own logins, while another is missing',
      { verdict: REFUSED, keychain: { ...lacking, ...ROBOT } },
      false,
    ],
    ['a refusal of a pod without logins', { verdict: REFUSED, keychain: ANONYMOUS }, false],
    ['nothing yet, in another namespace', { namespace: 'bank' }, false],
  ])('where the live check has %s', async (_, options, expected) =>
    expect(await admits(BY_DIGEST, options)).toBe(expected),
  );

  test('it resolves a tag only for a pod that will be pinned', async () => {
    expect(await admits(BY_TAG, { tag: OUTAGE })).toBe(true);
    expect(await admits(BY_TAG, { tag: OUTAGE, willBePinned: false })).toBe(false);
  });

  test('a tag that the registry refuses is not resolved by it', async () => {
    expect(await admits(BY_TAG, { tag: REFUSED })).toBe(false);
  });

  test("a tag's receipt does not vouch for another digest under that tag", async () => {
    expect(await admits(BY_TAG, { runningDigest: OTHER })).toBe(false);
  });

  test('an allow by digest says since when it is stale', async () => {
    expect(await (await query(BY_DIGEST)).standIn()).toMatchObject({ staleSince: expect.any(Number) });
  });

  test('a live allow is not reported as stale', async () => {
    const oldAllows = await query(BY_DIGEST, { verdict: VERIFIED });
    expect(await oldAllows.standIn()).toMatchObject({ verdict: 'allow', staleSince: undefined });
  });
});

describe('voiding', () => {
  beforeEach(async () => {
    await earn(BY_TAG);
    await earn(BY_DIGEST);
    await earn(BY_DIGEST, { namespace: 'bank' });
  });
  const ALL = ['by tag', 'by digest', 'of another namespace'];
  async function left() {
    const admitted = [await admits(BY_TAG), await admits(BY_DIGEST), await admits(BY_DIGEST, { namespace: 'bank' })];
    return ALL.filter((_, index) => admitted[index]);
  }
  const gone = (source) => ({ kind: 'no-image', source });
  const hidden = (source) => ({ kind: 'nothing-found', source });

  test.each([
    ['a denial', { verdict: REVOKED }, []],
    ['a denial, under other logins', { verdict: REVOKED, keychain: INTERN, namespace: 'lab' }, []],
    ['no signature', { verdict: UNSIGNED }, []],
    ['no signature, under rotated logins', { verdict: UNSIGNED, keychain: INTERN }, ['of another namespace']],
    ["no signature, under a stranger's logins", { verdict: UNSIGNED, keychain: INTERN, namespace: 'lab' }, ALL],
    ['no signature, with no logins', { verdict: UNSIGNED, keychain: ANONYMOUS }, ALL],
    [
      'a denial elsewhere, where its source showed nothing',
      { verdict: { ...REVOKED, doubts: [hidden(APP)] }, keychain: ANONYMOUS },
      ALL,
    ],
    ['a denial while its source is down', { verdict: { ...REVOKED, doubts: [down(APP)] } }, ALL],
    ['a denial while another source is down', { verdict: { ...REVOKED, doubts: [down(MIRROR)] } }, []],
    ['a denial of that spelling alone', { verdict: aboutName(REVOKED) }, ['by tag']],
    ['a deletion', { verdict: NOT_FOUND }, []],
    ['a deletion, seen with no logins', { verdict: NOT_FOUND, keychain: ANONYMOUS }, ALL],
    [
      'a deletion at its source, while its lookaside is down',
      { verdict: errorOf('unreachable', 'outage', down(`${APP} lookaside`), gone(APP)) },
      [],
    ],
    ['a deletion at a mirror that did not serve it', { verdict: errorOf('unreachable', 'outage', gone(MIRROR)) }, ALL],
    [
      'no image at a source that served only a signature',
      { verdict: errorOf('unreachable', 'outage', gone(`${APP} lookaside`)) },
      ALL,
    ],
    [
      "an error that is a denial but for a registry's quirk",
      { verdict: errorOf('unreachable', 'definitive', down(MIRROR), { kind: 'quirk' }) },
      [],
    ],
    ['an outage beside a quirk', { verdict: errorOf('unreachable', 'outage', { kind: 'quirk' }) }, ALL],
    ['a refused login', { verdict: errorOf('unauthorized', 'definitive', hidden(MIRROR)) }, ALL],
    ['an allow', { verdict: VERIFIED }, ALL],
  ])('after %s by digest', async (_, options, expected) => {
    await query(BY_DIGEST, options);
    expect(await left()).toEqual(expected);
  });

  test.each([
    ['the same digest', BY_TAG, { tag: at(DIGEST) }, ALL],
    ['a move', BY_TAG, { tag: at(OTHER) }, ['by digest', 'of another namespace']],
    ['no such tag', BY_TAG, { tag: NOT_FOUND }, ['by digest', 'of another namespace']],
    ['another tag that leads elsewhere', `${APP}:2`, { tag: at(OTHER), verdict: REVOKED }, ALL],
    ['a denial under another tag', `${APP}:2`, { verdict: REVOKED }, []],
    ['a denial of another tag alone', `${APP}:2`, { verdict: aboutName(REVOKED) }, ALL],
  ])('after %s', async (_, image, options, expected) => {
    await query(image, options);
    expect(await left()).toEqual(expected);
  });

  test.each([
    ['a scope of its own', { [APP]: SIGNED, [`${APP}:2`]: STRICTER }, {}],
    [
      'a lookaside of its own',
      undefined,
      { 'stores.yaml': { docker: { [`${APP}:2`]: { lookaside: 'https://a.invalid' } } } },
    ],
    ['an edited policy', { [APP]: STRICTER }, {}],
  ])('a denial of a tag under %s voids nothing', async (_, scopes, files) => {
    for (const verdict of [REVOKED, aboutName(REVOKED)])
      await query(`${APP}:2`, { verdict, policy: await policyOf(scopes, files) });
    expect(await left()).toEqual(ALL);
  });

  test.each([
    [MIRROR, true],
    [APP, false],
  ])('with a mirror for tags, a denial by tag at %s, and the receipt by digest', async (servedBy, survives) => {
    const policy = await policyOf(undefined, TAG_ONLY_MIRROR);
    await earn(BY_DIGEST, { policy });
    await query(BY_TAG, { verdict: { ...REVOKED, sources: [servedBy] }, policy });
    expect(await admits(BY_DIGEST, { policy })).toBe(survives);
  });

  test('a denial from a mirror that serves both spellings voids what the origin earned', async () => {
    await query(BY_TAG, { verdict: { ...REVOKED, sources: [MIRROR] } });
    expect(await left()).toEqual([]);
  });

  test('a cached allow from before a void is superseded, in every namespace', async () => {
    const cachedAt = clock;
    const isSuperseded = async (namespace) =>
      (await query(BY_TAG, { namespace })).isSuperseded(parseImage(BY_TAG), DIGEST, cachedAt);
    expect(await isSuperseded('lab')).toBe(false);
    await query(BY_DIGEST, { verdict: REVOKED });
    expect(await isSuperseded('lab')).toBe(true);
  });

  test("a denial voids a receipt that another namespace's slower check earns afterwards", async () => {
    const slow = await query(`${APP}@${OTHER}`, { verdict: VERIFIED, namespace: 'bank' });
    await query(`${APP}@${OTHER}`, { verdict: REVOKED });
    // A later result of another kind must not take the denial's place.
    await query(BY_DIGEST, { verdict: REVOKED });
    await slow.earn(allow());
    expect(await admits(`${APP}@${OTHER}`, { namespace: 'bank' })).toBe(false);
  });

  test('a tag that has moved earns a receipt for its new image', async () => {
    await earn(BY_TAG, { digest: OTHER });
    expect(await (await query(BY_TAG)).standIn()).toMatchObject({ digest: OTHER });
  });
});

test('a receipt of release 0.2.0, which names no logins or sources, is voided whoever finds nothing', async () => {
  const lookup = { reference: parseImage(BY_DIGEST), digest: DIGEST, result: allow(), seenAt: clock };
  await (await query(BY_DIGEST)).write(lookup);
  expect(await admits(BY_DIGEST)).toBe(true);
  await query(BY_DIGEST, { verdict: { ...UNSIGNED, doubts: [down(APP)] }, keychain: INTERN, namespace: 'lab' });
  expect(await admits(BY_DIGEST)).toBe(false);
});

test('such a receipt is also voided by a denial from a mirror that may not have served it', async () => {
  const policy = await policyOf(undefined, TAG_ONLY_MIRROR);
  const lookup = { reference: parseImage(BY_DIGEST), digest: DIGEST, result: allow(), seenAt: clock };
  await (await query(BY_DIGEST, { policy })).write(lookup);
  expect(await admits(BY_DIGEST, { policy })).toBe(true);
  await query(BY_TAG, { verdict: { ...REVOKED, sources: [MIRROR] }, policy });
  expect(await admits(BY_DIGEST, { policy })).toBe(false);
});

test('under pinnedByDigest, a denial by tag voids the receipt by digest', async () => {
  const policy = await policyOf({ [APP]: [{ type: 'pinnedByDigest' }, SIGNED] });
  await earn(BY_DIGEST, { policy });
  expect(await admits(BY_DIGEST, { policy })).toBe(true);
  await query(BY_TAG, { verdict: REVOKED, policy });
  expect(await admits(BY_DIGEST, { policy })).toBe(false);
});

test.each([
  ['alone leaves the receipt by digest', ['tag'], 'allow'],
  ['with its image voids the receipt by digest', ['tag', 'digest'], 'unreachable'],
])('a tag that is deleted %s', async (_, deleted, expected) => {
  const registry = await Registry.start();
  onTestFinished(registry.close);
  const image = await ci.sign(registry.push());
  const { ask } = newStore(registry);
  for (const spelling of [image.ref, image.byDigest]) await ask(spelling, SIGNED);
  for (const name of deleted) registry.routes.delete(`/v2/${image.path}/manifests/${image[name]}`);
  expect(await ask(image, SIGNED)).toMatchObject({ code: 'image-not-found' });
  registry.intercept = (_, response) => response.writeHead(503, { 'retry-after': '60' }).end();
  expect((await ask(image.byDigest, SIGNED)).outcome).toBe(expected);
});

describe('the basis', () => {
  const KEYLESS = { type: 'cosignSigned', keyless: { issuer: 'https://issuer.example', subject: 'ci@example.com' } };
  const FROM_KMS = { type: 'cosignSigned', keyRef: 'hashivault://release' };
  const ELSEWHERE = { ...SIGNED, signatureRepository: 'signatures.invalid/app' };

  test.each([
    ['another key', SIGNED, { [APP]: STRICTER }, {}, false],
    ['a field that is switched on', SIGNED, { [APP]: { ...SIGNED, requireTlog: true } }, {}, false],
    ['an annotation', SIGNED, { [APP]: { ...SIGNED, annotations: { source: 'ci' } } }, {}, false],
    ['a scope for its digest', SIGNED, { [APP]: SIGNED, [BY_DIGEST]: STRICTER }, {}, false],
    ['a scope for another digest', SIGNED, { [APP]: SIGNED, [`${APP}@${OTHER}`]: REJECT }, {}, true],
    ['other platforms', SIGNED, undefined, { 'countersign.yaml': { platforms: ['linux/arm64'] } }, false],
    ['a mirror', SIGNED, undefined, mirrorOf(APP), false],
    ['a mirror of its signatures', ELSEWHERE, { [APP]: ELSEWHERE }, mirrorOf('signatures.invalid/app'), false],
    [
      'a lookaside',
      SIGNED,
      undefined,
      { 'stores.yaml': { 'default-docker': { lookaside: 'https://a.invalid' } } },
      false,
    ],
    ['another mode', SIGNED, undefined, { 'countersign.yaml': { mode: 'warn' } }, true],
  ])('after an edit that brings %s', async (_, before, scopes, files, serves) => {
    await earn(BY_TAG, { policy: await policyOf({ [APP]: before }) });
    expect(await admits(BY_TAG, { policy: await policyOf(scopes, files) })).toBe(serves);
  });

  test.each([
    ['root', [SIGNED, KEYLESS], false],
    ['root', SIGNED, true],
    ['key', [SIGNED, FROM_KMS], false],
    ['key', SIGNED, true],
  ])('after a new %s from outside the policy (%#)', async (changed, requirements, serves) => {
    const policy = await policyOf({ [APP]: requirements });
    await earn(BY_TAG, { policy });
    expect(await admits(BY_TAG, { policy })).toBe(true);
    trust[changed] = 'the second';
    expect(await admits(BY_TAG, { policy })).toBe(serves);
  });

  test('where pinnedByDigest may have passed it, a receipt does not serve the bare tag', async () => {
    const policy = await policyOf({ [APP]: { type: 'anyOf', of: [{ type: 'pinnedByDigest' }, SIGNED] } });
    const oldAllows = await query(`${BY_TAG}@${DIGEST}`, { policy });
    const reference = parseImage(BY_TAG);
    await oldAllows.write({ reference, digest: DIGEST, result: VERIFIED, seenAt: clock, keychain: ROBOT });
    expect(oldAllows.find(reference, DIGEST)).toBeDefined();
    expect(await admits(BY_TAG, { policy })).toBe(false);
  });

  describe('of an index', () => {
    const rejecting = () => policyOf({ [APP]: SIGNED, [`${APP}@${OTHER}`]: REJECT });

    test('covers every digest scope while its entries are unknown', async () => {
      await earn(BY_TAG, { tag: at(DIGEST, false) });
      expect(await admits(BY_TAG)).toBe(true);
      expect(await admits(BY_TAG, { policy: await rejecting() })).toBe(false);
    });

    test("does not take the entries of its tag's previous image for its own", async () => {
      await earn(BY_TAG, { digest: digestOf('previous') });
      const oldAllows = await query(BY_TAG);
      const lookup = { reference: parseImage(BY_TAG), digest: DIGEST, seenAt: clock + 10, keychain: ROBOT };
      await oldAllows.write({ ...lookup, result: VERIFIED });
      expect(await admits(BY_TAG)).toBe(true);
      expect(await admits(BY_TAG, { policy: await rejecting() })).toBe(false);
    });

    test('covers the scope of an entry', async () => {
      await earn(BY_TAG);
      const [number] = ledger.dirtyPages();
      const { text } = ledger.rewrite(number, '');
      ledger = new Ledger(DAY);
      ledger.setStored(number, text.replace(',[],', `,["${memberOf(OTHER)}"],`));
      expect(await admits(BY_TAG)).toBe(true);
      expect(await admits(BY_TAG, { policy: await rejecting() })).toBe(false);
    });
  });
});
