// The rules for tags, digests and indexes, in the corners where a failure could be taken for something that admits: an
// outage, which `onError: allow` waives, or a doubt, which lets a receipt stand in.
import { afterAll, afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { allow, deny, kindOf, toUndecided, UndecidedError } from '../../src/image/verdict.ts';
import { verifyImage } from '../../src/verify/rules/image.ts';
import { denialAsWritten } from '../../src/verify/rules/name.ts';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, effectivePolicy, judgeWith, REJECT, scoped } from '../support/judge.ts';
import { digestOf, INDEX, MANIFEST, Registry } from '../support/registry.ts';

const ci = new CosignSigner();
const SIGNED = ci.requirement();
const outcomeOf = (verdict) => (verdict.verdict === 'error' ? kindOf(verdict) : (verdict.code ?? 'allow'));

describe('given the results of the lookups', () => {
  const APP = 'a.example/app';
  const DIGEST = digestOf('one');
  const OTHER = digestOf('another');
  const PINNED = `${APP}:1@${DIGEST}`;
  const OUTAGE = toUndecided(new UndecidedError('unreachable', 'down'));
  const REFUSED = toUndecided(new UndecidedError('unauthorized', 'no login'));
  const NOT_FOUND = toUndecided(new UndecidedError('image-not-found', 'no such tag'));
  const UNSIGNED = deny('unsigned', 'nothingFound', 'no signature');
  const queryOf = async (image, { scopes = { [APP]: SIGNED }, settings, conf, ...options } = {}) => {
    const files = { 'policy.json': scoped(scopes), 'countersign.yaml': settings, 'registries.conf': conf };
    return { image, policy: await effectivePolicy(files), ...options };
  };

  /** `tag` is what the tag resolves to. `byTag` and `byDigest` are the digest's verdicts under its two names. */
  async function judge(image, { tag = { digest: DIGEST }, byTag = UNSIGNED, byDigest = UNSIGNED, ...options } = {}) {
    return verifyImage(await queryOf(image, options), {
      resolveTag: async (reference) => tag[reference.name] ?? tag,
      verifyDigest: async (reference, { digest }) => ({ ...(reference.tag ? byTag : byDigest), digest }),
    });
  }

  test.each([
    ['passes by digest', { byDigest: allow(), tag: OUTAGE }, 'allow'],
    ['passes by its tag', { byTag: allow() }, 'allow'],
    ['passes by its tag, though the digest is undecided', { byTag: allow(), byDigest: OUTAGE }, 'allow'],
    ['has a tag that has moved', { byTag: allow(), tag: { digest: OTHER } }, 'unsigned'],
    ['has a tag that is gone', { byTag: allow(), tag: NOT_FOUND }, 'unsigned'],
    ['has a tag that cannot be resolved', { byTag: allow(), tag: OUTAGE }, 'outage'],
    ['is denied under both names, in an outage of tags', { tag: OUTAGE }, 'unsigned'],
    ['is refused under its tag, in an outage of tags', { byTag: REFUSED, tag: OUTAGE }, 'definitive'],
    ['meets an outage under its tag, which is refused', { byTag: OUTAGE, tag: REFUSED }, 'definitive'],
    ['is refused by digest, and meets an outage by tag', { byDigest: REFUSED, byTag: OUTAGE }, 'definitive'],
    ['is undecided under a tag that has moved', { byTag: OUTAGE, tag: { digest: OTHER } }, 'unsigned'],
    ['is rejected but for its tag, in an outage', { scopes: { [`${APP}:1`]: ACCEPT }, tag: OUTAGE }, 'inconclusive'],
    ['runs, and has outlived its tag', { byTag: allow(), tag: NOT_FOUND, runningDigest: DIGEST }, 'allow'],
    ['is not the digest that runs', { byTag: allow(), tag: NOT_FOUND, runningDigest: OTHER }, 'unsigned'],
    [
      'runs, under an accepted tag that has moved',
      { scopes: { [`${APP}:1`]: ACCEPT }, tag: { digest: OTHER }, runningDigest: DIGEST },
      'rejected',
    ],
  ])('repo:tag@digest that %s', async (_, world, expected) =>
    expect(outcomeOf(await judge(PINNED, world))).toBe(expected),
  );

  test('an allow through an accepted tag names the digest that the tag led to', async () => {
    expect(await judge(PINNED, { scopes: { [`${APP}:1`]: ACCEPT } })).toMatchObject({
      verdict: 'allow',
      digest: DIGEST,
    });
  });

  test('the audit judges the digest that runs, and not where its tag leads now', async () => {
    expect(await judge(`${APP}:1`, { runningDigest: OTHER })).toMatchObject({ digest: OTHER });
  });

  describe('an exception for a digest', () => {
    const settings = { exceptions: [{ images: [`${APP}@${DIGEST}`] }] };

    test.each([
      ['admits a rejected tag that leads to it', { scopes: {} }, 'allow'],
      ['admits no tag that leads elsewhere', { scopes: {}, tag: { digest: OTHER } }, 'rejected'],
      ['admits no tag that cannot be resolved', { scopes: {}, tag: OUTAGE }, 'rejected'],
      ['admits no other digest that runs under the tag', { scopes: {}, runningDigest: OTHER }, 'rejected'],
    ])('%s', async (_, world, expected) =>
      expect(outcomeOf(await judge(`${APP}:1`, { settings, ...world }))).toBe(expected),
    );
  });

  test('an allow by exception ends with the exception', async () => {
    const until = '2999-01-01T00:00:00.000Z';
    expect(await judge(`${APP}:1`, { settings: { exceptions: [{ images: [APP], until }] } })).toMatchObject({
      reason: `waived by an exception until ${until}`,
      validUntil: Date.parse(until),
    });
  });

  test('an exception is over at the moment of its end', async () => {
    const until = '2999-01-01T00:00:00.000Z';
    vi.useFakeTimers({ toFake: ['Date'], now: Date.parse(until) });
    onTestFinished(() => vi.useRealTimers());
    const settings = { exceptions: [{ images: [APP], until }] };
    expect(await judge(`${APP}:1`, { settings })).toMatchObject({ code: 'unsigned' });
  });

  test('an exception for one namespace does not cover a query from none', async () => {
    const settings = { exceptions: [{ images: [APP], namespaces: ['shop'] }] };
    expect(await judge(`${APP}:1`, { settings })).toMatchObject({ code: 'unsigned' });
  });

  test.each([
    ['a name that needs a signature', { [APP]: SIGNED }, 'outage'],
    ['a rejected name that a digest scope might save', { [`${APP}@${DIGEST}`]: ACCEPT }, 'inconclusive'],
    [
      'a tag that breaks a rule, which a digest scope might save',
      { [APP]: [SIGNED, { type: 'tagNotIn', tags: ['1'] }], [`${APP}@${OTHER}`]: REJECT, [`${APP}@${DIGEST}`]: ACCEPT },
      'inconclusive',
    ],
    ['a rejected name whose digest scopes all reject', { [`${APP}@${DIGEST}`]: REJECT }, 'rejected'],
    ['an accepted name with a rejected digest', { [APP]: ACCEPT, [`${APP}@${DIGEST}`]: REJECT }, 'outage'],
    ['a name that is accepted and needs a signature too', { [APP]: [ACCEPT, SIGNED] }, 'outage'],
    ['an allOf with a rejected part', { [APP]: { type: 'allOf', of: [SIGNED, REJECT] } }, 'rejected'],
    ['an anyOf with a rejected part', { [APP]: { type: 'anyOf', of: [SIGNED, REJECT] } }, 'outage'],
    ['an atLeast that is out of reach', { [APP]: { type: 'atLeast', count: 2, of: [SIGNED, REJECT] } }, 'rejected'],
    ['an atLeast in reach', { [APP]: { type: 'atLeast', count: 1, of: [SIGNED, REJECT] } }, 'outage'],
  ])('in an outage, %s', async (_, scopes, expected) =>
    expect(outcomeOf(await judge(`${APP}:1`, { scopes, tag: OUTAGE }))).toBe(expected),
  );

  test('a rejected digest is not saved by the scope of another', async () => {
    const scopes = { [`${APP}@${DIGEST}`]: REJECT, [`${APP}@${OTHER}`]: ACCEPT };
    expect(await judge(`${APP}@${DIGEST}`, { scopes, byDigest: allow() })).toMatchObject({ code: 'rejected' });
  });

  test('an outage under an accepted tag does not waive the rejected digest beside it', async () => {
    const scopes = { [APP]: ACCEPT, [`${APP}@${DIGEST}`]: REJECT };
    expect(outcomeOf(await judge(PINNED, { scopes, byTag: OUTAGE }))).toBe('inconclusive');
  });

  describe('a short name with an alias', () => {
    const HUB = 'docker.io/library/app';
    const both = { conf: `[aliases]\napp = "${APP}"\n`, scopes: { [APP]: SIGNED, [HUB]: SIGNED }, byTag: allow() };
    const differing = { ...both, tag: { [APP]: { digest: DIGEST }, [HUB]: { digest: OTHER } }, willBePinned: true };

    test('is refused if one pin cannot serve both names', async () => {
      expect(await judge('app:1', differing)).toMatchObject({ code: 'condition-failed' });
      const settings = { pinExceptions: [{ images: [HUB] }] };
      expect(await judge('app:1', { ...differing, settings })).toMatchObject({ code: 'condition-failed' });
      expect(await judge('app:1', { ...differing, willBePinned: false })).toMatchObject({ verdict: 'allow' });
    });

    test('is pinned to the digest that was verified, where the other name is accepted outright', async () => {
      const scopes = { [APP]: SIGNED, [HUB]: ACCEPT };
      expect(await judge('app:1', { ...both, scopes, willBePinned: true })).toMatchObject({
        verdict: 'allow',
        digest: DIGEST,
      });
    });

    test('is denied under one name without waiting for the other', async () => {
      const tag = { [APP]: { digest: DIGEST }, [HUB]: new Promise(() => {}) };
      expect(await judge('app:1', { ...both, tag, byTag: UNSIGNED })).toMatchObject({
        code: 'unsigned',
        reason: `as ${APP}, no signature`,
      });
    });

    test('needs no digest if both names are accepted outright', async () => {
      const verdict = await judge('app:1', { ...both, scopes: { '': ACCEPT } });
      expect(verdict).toMatchObject({ verdict: 'allow', digest: undefined });
    });
  });

  test.each([
    ['both names are rejected', {}, 'rejected'],
    ['its tag is accepted', { scopes: { [`${APP}:1`]: ACCEPT } }, undefined],
    ['it needs a signature', { scopes: { [APP]: SIGNED } }, undefined],
    ['it has an exception', { settings: { exceptions: [{ images: [APP] }] } }, undefined],
  ])('the denial of repo:tag@digest as written, where %s', async (_, options, expected) =>
    expect(denialAsWritten(await queryOf(PINNED, { scopes: {}, ...options }))?.code).toBe(expected),
  );
});

describe('against a registry', async () => {
  const registry = await Registry.start();
  afterAll(registry.close);
  afterEach(() => void (registry.intercept = undefined));
  const judge = judgeWith(registry);
  const { host } = registry;
  const EVERY_SCAN = ci.requirement({ type: 'attested', predicateType: 'vuln', select: 'all' });
  /** With a long Retry-After, it is not tried again. */
  const failFor = (part, status = 503) =>
    (registry.intercept = ({ url }, response) =>
      url.includes(part) && response.writeHead(status, { 'retry-after': '60' }).end());
  const remove = ({ path, digest }) => registry.routes.delete(`/v2/${path}/manifests/${digest}`);

  test('a rejected digest is denied under its tag with no further request', async () => {
    const image = await ci.sign(registry.push());
    registry.requests.length = 0;
    expect(await judge(image, scoped({ [host]: SIGNED, [image.byDigest]: REJECT }))).toMatchObject({
      code: 'rejected',
      digest: image.digest,
    });
    expect(registry.requests.filter(({ path }) => path.includes('sha256'))).toEqual([]);
  });

  // If either became an outage, `onError: allow` would admit it.
  test('a rejected index inside an index is denied even if it cannot be fetched', async () => {
    const inner = registry.pushIndex();
    const document = { schemaVersion: 2, mediaType: INDEX, manifests: [inner.descriptor] };
    const outer = registry.putManifest(inner.path, 'outer', document);
    failFor(`/manifests/${inner.digest}`);
    expect(await judge(outer, scoped({ [host]: ACCEPT, [inner.byDigest]: REJECT }))).toMatchObject({
      code: 'rejected',
    });
  });

  test('an unsigned single image is denied under its tag even if its manifest cannot be fetched', async () => {
    const image = registry.push();
    failFor(`/manifests/${image.digest}`);
    expect(await judge(image, SIGNED)).toMatchObject({ code: 'unsigned' });
  });

  describe('behind a mirror', async () => {
    const mirror = await Registry.start();
    afterAll(mirror.close);
    const conf = `${registry.policyFiles['registries.conf']}[[registry.mirror]]\nlocation = "${mirror.host}"\ninsecure = true\n`;
    const files = { 'registries.conf': conf };

    test('a rejected digest is denied with no request, so no outage can waive it', async () => {
      const image = registry.push();
      mirror.requests.length = 0;
      const policy = scoped({ [host]: SIGNED, [image.byDigest]: REJECT });
      expect(await judge(image, policy, { files, runningDigest: image.digest })).toMatchObject({ code: 'rejected' });
      expect(mirror.requests).toEqual([]);
    });

    test('an allow records which endpoint served the image, for its receipt', async () => {
      const image = await ci.sign(registry.push());
      expect(await judge(image, SIGNED, { files })).toMatchObject({ verdict: 'allow', sources: [image.name] });
    });

    test("an error at the origin does not hide that the mirror's copy is gone", async () => {
      const image = registry.push();
      failFor(`/manifests/${image.digest}`, 400);
      for (const requirement of [SIGNED, { type: 'nonRootUser' }]) {
        const { doubts } = await judge(image.byDigest, requirement, { files });
        expect(doubts, requirement.type).toContainEqual({ kind: 'no-image', source: `${mirror.host}/${image.path}` });
      }
    });
  });

  test('a rule that holds counts toward atLeast once', async () => {
    const image = await ci.sign(registry.push());
    expect(await judge(image, { type: 'atLeast', count: 2, of: [ACCEPT, SIGNED] })).toMatchObject({ verdict: 'allow' });
    expect(await judge(image, { type: 'atLeast', count: 2, of: [ACCEPT, ACCEPT] })).toMatchObject({ verdict: 'deny' });
  });

  test("under an index's digest scope, a platform must meet that scope and its own", async () => {
    const index = registry.pushIndex(['linux/amd64']);
    const [image] = index.images;
    const judgeUnder = (ofIndex, ofImage) =>
      judge(index, scoped({ [index.byDigest]: ofIndex, [image.byDigest]: ofImage }));
    expect(await judgeUnder(SIGNED, ACCEPT)).toMatchObject({ code: 'unsigned', scope: `"${index.byDigest}"` });
    expect(await judgeUnder(ACCEPT, SIGNED)).toMatchObject({ code: 'unsigned', scope: `"${image.byDigest}"` });
    await ci.sign(image);
    expect(await judgeUnder(SIGNED, SIGNED)).toMatchObject({ verdict: 'allow' });
  });

  test('a rejected index passes only if each of its platforms has a scope that accepts it', async () => {
    const index = registry.pushIndex();
    const [amd, arm] = index.images;
    expect(await judge(index, scoped({ [amd.byDigest]: ACCEPT }))).toMatchObject({ code: 'rejected' });
    const both = scoped({ [amd.byDigest]: ACCEPT, [arm.byDigest]: ACCEPT });
    expect(await judge(index, both)).toMatchObject({ verdict: 'allow' });
  });

  test('an attested index does not pass while its entries cannot be read, if they could fail it', async () => {
    const index = await ci.attest(registry.pushIndex());
    expect(await judge(index.byDigest, EVERY_SCAN)).toMatchObject({ verdict: 'allow' });
    failFor(`/manifests/${index.digest}`);
    expect(await judge(index.byDigest, EVERY_SCAN)).toMatchObject({ code: 'unreachable' });
  });

  test('select inside a group still lets a platform fail its index', async () => {
    const index = await ci.attest(registry.pushIndex(), { predicate: { clean: true } });
    await ci.attest(index.images[1], { predicate: { clean: false } });
    const group = { type: 'allOf', of: [{ ...EVERY_SCAN, conditions: [{ expression: 'predicate.clean' }] }, ACCEPT] };
    expect(await judge(index, group)).toMatchObject({ code: 'condition-failed' });
  });

  test("an index that is served as a single image does not hide its platforms' attestations", async () => {
    const index = await ci.attest(registry.pushIndex(), { predicate: { clean: true } });
    await ci.attest(index.images[1], { predicate: { clean: false } });
    registry.routes.get(`/v2/${index.path}/manifests/${index.tag}`).headers['content-type'] = MANIFEST;
    const clean = { ...EVERY_SCAN, conditions: [{ expression: 'predicate.clean' }] };
    expect(await judge(index, clean)).toMatchObject({ code: 'condition-failed' });
  });

  test('a signed index does not pass while a rejected digest could hide in it', async () => {
    const index = await ci.sign(registry.pushIndex());
    failFor(`/manifests/${index.digest}`);
    const policy = scoped({ [host]: SIGNED, [index.images[0].byDigest]: REJECT });
    expect(await judge(index.byDigest, policy)).toMatchObject({ verdict: 'error' });
  });

  test('an index with nothing to run is unsigned, or undecided, as the index itself is', async () => {
    const index = registry.pushIndex([]);
    expect((await judge(index, SIGNED)).reason).toMatch(/the index lists no image to run$/);
    failFor('.sig');
    expect(await judge(index, SIGNED)).toMatchObject({ code: 'unreachable' });
  });

  describe('when a manifest cannot be read', () => {
    const kindsOf = ({ doubts = [] }) => doubts.map(({ kind }) => kind);

    test('a deleted image is marked as gone, and not as down', async () => {
      const image = registry.push();
      remove(image);
      const verdict = await judge(image.byDigest, SIGNED);
      expect(verdict.code).toBe('image-not-found');
      expect(kindsOf(verdict).sort()).toEqual(['no-image', 'nothing-found']);
    });

    test.each([
      [503, ['down', 'nothing-found']],
      [400, ['nothing-found']],
    ])('a status %i is marked as %j', async (status, expected) => {
      const image = registry.push();
      failFor(`/manifests/${image.digest}`, status);
      expect(kindsOf(await judge(image.byDigest, SIGNED)).sort()).toEqual(expected);
    });

    test('a deleted inner index does not mark the outer one as gone', async () => {
      const inner = registry.pushIndex();
      const manifests = [inner.descriptor];
      const outer = registry.putManifest(inner.path, 'outer', { schemaVersion: 2, mediaType: INDEX, manifests });
      remove(inner);
      expect(kindsOf(await judge(outer.byDigest, SIGNED))).not.toContain('no-image');
    });

    test("a stranger's signature is reported ahead of a deletion, but not of an outage", async () => {
      const image = await new CosignSigner().sign(registry.push());
      remove(image);
      expect(await judge(image.byDigest, SIGNED)).toMatchObject({ code: 'untrusted-signer' });
      failFor(`/manifests/${image.digest}`);
      expect(await judge(image.byDigest, SIGNED)).toMatchObject({ code: 'unreachable' });
    });
  });

  test("a denial is sure once an endpoint has shown any of the image's signatures", async () => {
    const index = registry.pushIndex();
    await ci.sign(index.images[0]);
    expect(await judge(index, SIGNED)).toMatchObject({ code: 'unsigned', doubts: [] });
  });

  test('a broken rule in a group is about the name, and a reject is not', async () => {
    const image = await new CosignSigner().sign(registry.push());
    const doubtsUnder = async (rule) => (await judge(image, { type: 'anyOf', of: [rule, SIGNED] })).doubts;
    expect(await doubtsUnder({ type: 'pinnedByDigest' })).toEqual([{ kind: 'name' }]);
    expect(await doubtsUnder(REJECT)).toBeUndefined();
  });

  test.each([
    ['ROOT', 'condition-failed'],
    ['0x0', 'condition-failed'],
    ['-0o00', 'condition-failed'],
    ['-1', 'condition-failed'],
    ['+4294967295', 'condition-failed'],
    ['4294967294', 'allow'],
    ['0x01', 'allow'],
    ['a0x0', 'allow'],
  ])('nonRootUser, with User %j: %s', async (user, expected) =>
    expect(outcomeOf(await judge(registry.push(undefined, '1', { user }), { type: 'nonRootUser' }))).toBe(expected),
  );
});
