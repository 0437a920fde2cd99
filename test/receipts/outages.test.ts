// The outages that are no clean 503, and the answers that only look like one.
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
// CEL notes the class Date as it loads, which must be before the clock is faked.
import '../../src/policy/expressions/cel.ts';
import { CosignSigner } from '../support/cosign.ts';
import { DAY, gpgSigner, simpleSigning } from '../support/gpg.ts';
import { ACCEPT, effectivePolicy, keychainOf, newRegistryClient, newVerifier, scoped } from '../support/judge.ts';
import { until } from '../support/process.ts';
import { newStore } from '../support/receipts.ts';
import { listen, Registry } from '../support/registry.ts';

const [ci, other, release] = [new CosignSigner(), new CosignSigner(), await gpgSigner()];
const HTML = { 'content-type': 'text/html' };
const answer = (status, headers, body) => (_, response) => response.writeHead(status, headers).end(body);
/** With a long Retry-After, it is not tried again. */
const DOWN = answer(503, { 'retry-after': '60' });
const PAGE = answer(200, HTML, '<!DOCTYPE html><title>Back soon</title>');
const only = (part, intercept) => (request, response) => request.url.includes(part) && intercept(request, response);
const insecure = ({ host }) => `[[registry]]\nlocation = "${host}"\ninsecure = true\n`;
const mirrored = (source, { host }, more = '') =>
  `${insecure(source)}[[registry.mirror]]\nlocation = "${host}"\ninsecure = true\n${more}\n`;
const remove = ({ registry, path }, name) => registry.routes.delete(`/v2/${path}/manifests/${name}`);
const unsign = (image) => remove(image, `${image.digest.replace(':', '-')}.sig`);
afterEach(() => vi.useRealTimers());

async function startRegistry(options) {
  const registry = await Registry.start(options);
  onTestFinished(registry.close);
  return registry;
}

/** Each call of `ask` is a new replica, with the receipts of those before it. */
function replicas(registry, requirements = ci.requirement(), files = {}) {
  const store = newStore(registry);
  const ask = async (image, options) =>
    (await store.ask(image, options?.requirements ?? requirements, { files, patienceMs: Infinity, ...options }))
      .outcome;
  const askWhile = async (intercepts, image, options) => {
    const before = intercepts.map(([server, intercept]) => [server, server.intercept, (server.intercept = intercept)]);
    return ask(image, options).finally(() => before.forEach(([server, old]) => (server.intercept = old)));
  };
  return { ask, askWhile, inOutage: (image, options) => askWhile([[registry, DOWN]], image, options) };
}

describe("a front end's answer voids nothing, and a receipt stands in", () => {
  test.each([
    ['a page', PAGE, 'unreachable'],
    ['a line of text', answer(200, {}, 'maintenance'), 'unreachable'],
    ["a gateway's JSON", answer(200, { 'content-type': 'application/json' }, '{"message":"down"}'), 'unreachable'],
    ["a firewall's 403", answer(403, HTML, '<html>Blocked</html>'), 'unauthorized'],
    ['a 410 page', answer(410, HTML, '<html>Gone</html>'), 'unreachable'],
    ['a plain 404', answer(404, {}, '404 page not found'), 'unreachable'],
    [
      'a page at /v2/, and a 404 elsewhere',
      (request, response) => (request.url === '/v2/' ? PAGE : answer(404, HTML, '<html>'))(request, response),
      'unreachable',
    ],
    ['a 404 in JSON', answer(404, {}, '{"message":"no route matched"}'), 'unreachable'],
  ])('%s', async (_, frontEnd, code) => {
    const registry = await startRegistry();
    for (const signer of [ci, release]) {
      const [image, unseen] = [await signer.sign(registry.push()), await signer.sign(registry.push())];
      const { ask, askWhile, inOutage } = replicas(registry, signer.requirement());
      for (const spelling of [image.ref, image.byDigest]) {
        const outcomes = [
          await ask(spelling),
          await askWhile([[registry, frontEnd]], spelling),
          await inOutage(spelling),
        ];
        expect(outcomes).toEqual(['allow', 'allow', 'allow']);
      }
      expect(await askWhile([[registry, frontEnd]], unseen)).toBe(code);
    }
  });

  test.each([
    ['the token service', '/token', PAGE],
    ["the token service's ingress", '/token', answer(404, {}, 'default backend')],
    ['the blobs', '/blobs/', PAGE],
    ['a referrers API that served the signature', '/referrers/', PAGE],
    ["that API, as a firewall's 403", '/referrers/', answer(403, HTML, '<html>Blocked</html>')],
    ['that API, as a 500', '/referrers/', answer(500, { 'retry-after': '60' })],
  ])('for %s alone', async (_, part, frontEnd) => {
    const registry = await startRegistry({ auth: 'bearer' });
    const [image, { ask, askWhile, inOutage }] = [await ci.bundle(registry.push()), replicas(registry)];
    const outcomes = [
      await ask(image),
      await askWhile([[registry, only(part, frontEnd)]], image),
      await inOutage(image),
    ];
    expect(outcomes).toEqual(['allow', 'allow', 'allow']);
  });

  test('onError: allow does not take it for an outage', async () => {
    const registry = await startRegistry();
    registry.intercept = PAGE;
    expect(await newStore(registry).ask(registry.push(), ci.requirement())).toMatchObject({ outage: false });
  });
});

describe('these are no outage', () => {
  test('a bare 404 from a registry whose /v2/ answers', async () => {
    const registry = await startRegistry();
    const [image, { ask, askWhile, inOutage }] = [await ci.sign(registry.push()), replicas(registry)];
    await ask(image);
    expect(await askWhile([[registry, only('.sig', answer(404))]], image)).toBe('unsigned');
    expect(await inOutage(image)).toBe('unreachable');
  });

  test("a proxy's 401 that asks for a login, in HTML", async () => {
    const registry = await startRegistry();
    const [image, { ask, askWhile, inOutage }] = [await ci.sign(registry.push()), replicas(registry)];
    await ask(image);
    const challenge = answer(401, { ...HTML, 'www-authenticate': 'Basic realm="r"' }, '<html>401</html>');
    expect(await askWhile([[registry, challenge]], image)).toBe('unauthorized');
    // It says nothing of the image either, so the receipt is still there.
    expect(await inOutage(image)).toBe('allow');
  });

  test.each([
    [
      'a 500 from a referrers API that has never worked',
      '/referrers/',
      answer(500, { 'retry-after': '60' }),
      'unreachable',
    ],
    ['a page in place of that API', '/referrers/', PAGE, 'unsigned'],
  ])('%s', async (_, part, quirk, code) => {
    const registry = await startRegistry({ referrers: false });
    registry.intercept = only(part, quirk);
    const [image, { ask, inOutage }] = [await ci.sign(registry.push()), replicas(registry)];
    expect(await ask(image)).toBe('allow');
    unsign(image);
    expect(await ask(image)).toEqual(code);
    expect(await inOutage(image)).toBe('unreachable');
  });

  test.each([
    ["a bucket's 403", answer(403, {}, '<Error><Code>AccessDenied</Code></Error>'), ['unauthorized', 'unreachable']],
    [
      'a 403 page, which may also be a firewall',
      answer(403, HTML, '<html>Forbidden</html>'),
      ['unauthorized', 'allow'],
    ],
    ['an empty file', answer(200), ['bad-signature', 'unreachable']],
  ])('%s in place of a signature in a lookaside', async (_, missing, expected) => {
    const registry = await startRegistry();
    const [image, { ask, askWhile, inOutage }] = [
      await release.sign(registry.push()),
      replicas(registry, release.requirement()),
    ];
    await ask(image);
    expect(await askWhile([[registry, only('/signature-1', missing)]], image)).toBe(expected[0]);
    expect(await inOutage(image)).toBe(expected[1]);
  });

  test('an image that is deleted while its lookaside is down', async () => {
    const registry = await startRegistry();
    const [image, { ask, askWhile, inOutage }] = [
      await release.sign(registry.push()),
      replicas(registry, release.requirement()),
    ];
    await ask(image.byDigest);
    remove(image, image.digest);
    const seen = await askWhile([[registry, only('/lookaside/', DOWN)]], image.byDigest);
    expect(seen).toBe('image-not-found');
    expect(await inOutage(image.byDigest)).toBe('unreachable');
  });

  test('a deleted signature, where one for another repository is left', async () => {
    const registry = await startRegistry();
    const [image, { ask, inOutage }] = [registry.push(), replicas(registry, release.requirement())];
    await release.sign(
      await release.sign(image, { payload: simpleSigning({ ...image, ref: 'staging.example/app:1.0' }) }),
    );
    expect(await ask(image)).toBe('allow');
    registry.routes.delete(registry.lookasidePath(image, 2));
    expect(await ask(image.byDigest)).toBe('identity-mismatch');
    expect(await inOutage(image)).toBe('unreachable');
  });

  test("a lookaside's 404, though its server has no /v2/; but its page is one", async () => {
    const [registry, lookaside] = [await startRegistry(), { intercept: undefined }];
    const image = registry.push();
    const signature = await release.message(simpleSigning(image));
    const server = await listen((request, response) =>
      (lookaside.intercept ?? answer(200, {}, signature))(request, response),
    );
    onTestFinished(server.close);
    const files = { 'stores.yaml': `default-docker:\n  lookaside: ${server.url}\n` };
    const { ask, askWhile, inOutage } = replicas(registry, release.requirement(), files);
    expect(await ask(image)).toBe('allow');
    expect(await askWhile([[lookaside, PAGE]], image)).toBe('allow');
    expect(await inOutage(image)).toBe('allow');
    expect(await askWhile([[lookaside, answer(404)]], image)).toBe('unsigned');
    expect(await inOutage(image)).toBe('unreachable');
  });
});

describe('with a mirror', () => {
  /** The same image in both, signed only in the mirror. */
  async function mirroredImage() {
    const [source, mirror, config] = [await startRegistry(), await startRegistry(), { os: 'linux' }];
    const [image, copy] = [source, mirror].map((each) => each.push('team/app', '1.0', { config }));
    await ci.sign(copy);
    const asking = replicas(source, ci.requirement(), { 'registries.conf': mirrored(source, mirror) });
    expect(await asking.ask(image)).toBe('allow');
    expect(await asking.ask(image.byDigest)).toBe('allow');
    return {
      source,
      mirror,
      image,
      copy,
      ...asking,
      bothDown: [
        [source, DOWN],
        [mirror, DOWN],
      ],
    };
  }

  test.each([
    ['has no signature', undefined],
    ['refuses the login', answer(401)],
    ['lacks the image', answer(404, {}, '{"errors":[{"code":"NAME_UNKNOWN"}]}')],
  ])('that is down, a source that %s voids nothing', async (_, refusal) => {
    const { source, mirror, image, askWhile, bothDown } = await mirroredImage();
    for (const spelling of [image.ref, image.byDigest]) {
      expect(
        await askWhile(
          [
            [mirror, DOWN],
            [source, refusal],
          ],
          spelling,
        ),
      ).toBe('allow');
      expect(await askWhile(bothDown, spelling)).toBe('allow');
    }
  });

  test.each([
    ['signature', unsign, 'unsigned'],
    ['image', (copy) => [unsign(copy), remove(copy, copy.tag), remove(copy, copy.digest)], 'unreachable'],
  ])('in an air gap, deleting the %s from the mirror voids it', async (_, withdraw, code) => {
    for (const seenAs of ['ref', 'byDigest']) {
      const { source, image, copy, askWhile, bothDown } = await mirroredImage();
      withdraw(copy);
      expect(await askWhile([[source, DOWN]], image[seenAs])).toBe(code);
      expect(await askWhile(bothDown, image)).toBe('unreachable');
      expect(await askWhile(bothDown, image.byDigest)).toBe('unreachable');
    }
  });

  test('that serves only tags, a denial by digest from the source leaves the receipt by tag', async () => {
    const { source, mirror, image, bothDown } = await mirroredImage();
    const files = { 'registries.conf': mirrored(source, mirror, 'pull-from-mirror = "tag-only"') };
    const { ask, askWhile } = replicas(source, ci.requirement(), files);
    expect(await ask(image)).toBe('allow');
    expect(await ask(image.byDigest)).toBe('unsigned');
    expect(await askWhile(bothDown, image)).toBe('allow');
  });

  test.each([
    ['store', 'allow'],
    ['mirror', 'unsigned'],
  ])('of the signatureRepository, its 404 counts only if it had the signature: in the %s', async (holder, expected) => {
    const [registry, store, mirror] = [await startRegistry(), await startRegistry(), await startRegistry()];
    const image = registry.push();
    const signatures = await ci.sign({ ...image, registry: { store, mirror }[holder], path: 'signatures' });
    const requirement = ci.requirement({ signatureRepository: `${store.host}/signatures` });
    const { ask, askWhile } = replicas(registry, requirement, {
      'registries.conf': insecure(registry) + mirrored(store, mirror),
    });
    expect(await ask(image)).toBe('allow');
    if (holder === 'mirror') unsign(signatures);
    expect(await askWhile([[store, DOWN]], image)).toBe(expected);
  });
});

describe('a denial by tag', () => {
  const scan = (expression) =>
    ci.requirement({ type: 'attested', predicateType: 'vuln', select: 'all', conditions: [{ expression }] });
  const NOT_OLD = { type: 'tagNotIn', tags: ['old'] };

  test.each([
    ['for the name it was signed under', 'allow', release.requirement(), () => {}],
    ['for a rule on tags', 'allow', { type: 'anyOf', of: [NOT_OLD, other.requirement()] }, () => {}],
    ['for a condition on the tag', 'allow', scan("image.tag != 'old'"), () => {}],
    [
      'for a condition on the build',
      'unreachable',
      scan("!has(predicate.bad) && image.digest != ''"),
      (image) => ci.attest(image, { predicate: { bad: true } }),
    ],
    ['for its name and for a lost signature', 'unreachable', [release.requirement(), ci.requirement()], unsign],
  ])('%s leaves the other spellings at %s', async (_, expected, requirements, change) => {
    const registry = await startRegistry();
    const image = await ci.attest(await ci.sign(await release.sign(registry.push())));
    // `nonRootUser` needs the registry, so that there is a receipt to earn.
    const { ask, inOutage } = replicas(registry, [requirements, { type: 'nonRootUser' }].flat());
    expect(await ask(image)).toBe('allow');
    expect(await ask(image.byDigest)).toBe('allow');
    await change(image);
    expect(await ask(registry.retag(image, 'old'))).toMatch(/identity-mismatch|condition-failed/);
    expect(await inOutage(image)).toEqual(expected);
    expect(await inOutage(image.byDigest)).toEqual(expected);
  });
});

describe('under other logins', () => {
  const [robot, intern] = ['robot', 'intern'].map((username) => keychainOf({ username, password: 'p' }));

  test.each([
    ['no signature', 'allow', () => {}],
    ['a foreign signature', 'unreachable', (image) => other.sign(image)],
  ])('finding %s on an index leaves it at %s', async (_, expected, change) => {
    const registry = await startRegistry();
    const [image, { ask, inOutage }] = [await ci.sign(registry.pushIndex()), replicas(registry)];
    await ask(image, { keychain: robot });
    unsign(image);
    await change(image);
    expect(await ask(image, { namespace: 'lab', keychain: intern })).not.toBe('allow');
    expect(await inOutage(image, { keychain: robot })).toBe(expected);
  });

  test.each([
    ['a rotated login', 'unreachable', intern],
    ['no login', 'allow', ANONYMOUS],
  ])('finding nothing in the same namespace with %s leaves it at %s', async (_, expected, keychain) => {
    const registry = await startRegistry();
    const [image, { ask, inOutage }] = [await ci.sign(registry.push()), replicas(registry)];
    await ask(image, { keychain: robot });
    unsign(image);
    expect(await ask(image, { keychain })).toBe('unsigned');
    expect(await inOutage(image, { keychain: robot })).toEqual(expected);
  });

  test.each([
    ['cannot be read', 'allow', { ...ANONYMOUS, isIncomplete: true }],
    ['is not named', 'unauthorized', ANONYMOUS],
  ])('a pod whose pull Secret %s gets %s', async (_, expected, keychain) => {
    const registry = await startRegistry({ auth: 'basic', users: { robot: 'p' } });
    const [image, { ask }] = [await ci.sign(registry.push()), replicas(registry)];
    expect(await ask(image, { keychain: robot })).toBe('allow');
    expect(await ask(image, { keychain })).toEqual(expected);
  });
});

test('a tag that passes by an exception for its digest outlasts an outage, and ends with the exception', async () => {
  const registry = await startRegistry();
  const [image, { ask, inOutage }] = [registry.push(), replicas(registry)];
  const excepted = { files: { 'countersign.yaml': { exceptions: [{ images: [image.byDigest] }] } } };
  expect(await ask(image, excepted)).toBe('allow');
  expect(await inOutage(image, excepted)).toBe('allow');
  expect(await inOutage(image)).toBe('unreachable');
  expect(await inOutage(image.pinned)).toBe('unreachable');
});

test('a tag that is not pinned stays admitted while only its signatures are out of reach', async () => {
  const registry = await startRegistry();
  const [image, { ask, askWhile }] = [await release.sign(registry.push()), replicas(registry, release.requirement())];
  await ask(image, { willBePinned: false });
  expect(await askWhile([[registry, only('/lookaside/', DOWN)]], image, { willBePinned: false })).toBe('allow');
});

describe('one replica, with its receipts in memory', () => {
  async function replica(cache) {
    const [registry, client] = [await startRegistry(), newRegistryClient({ requestTimeoutMs: 600_000 })];
    const verifier = newVerifier({ registry: client, cache: { allowMs: 0, tagMs: 0, staleMs: DAY, ...cache } });
    const policyWith = (scopes) =>
      effectivePolicy({
        ...registry.policyFiles,
        'policy.json': scoped({ [registry.host]: ci.requirement(), ...scopes }),
      });
    const first = await policyWith({});
    const ask = async (image, { policy = first, ...more } = {}) => {
      const options = { namespace: 'shop', willBePinned: true, patienceMs: Infinity, keychain: async () => ANONYMOUS };
      const { code = 'allow' } = await verifier.verify(image.ref ?? image, policy, { ...options, ...more });
      await verifier.receiptsRecorded();
      return code;
    };
    const isHanging = () =>
      client.isHanging({ registries: first.registryConfig, imageHost: registry.host, route: registry.host });
    return { registry, verifier, ask, policyWith, isHanging };
  }
  const setClock = (ms) => vi.setSystemTime(Date.now() + ms);

  test('serves only the namespace that earned one, also after an edit of another scope, and counts it', async () => {
    const { registry, verifier, ask, policyWith } = await replica();
    const image = await ci.sign(registry.push());
    await ask(image);
    registry.intercept = DOWN;
    const policy = await policyWith({ 'other.example': ACCEPT });
    expect(await ask(image, { policy })).toBe('allow');
    expect(await ask(image, { namespace: 'bank' })).toBe('unreachable');
    expect(verifier.cacheStats).toMatchObject({ tags: { stale: 1 }, verdicts: { stale: 1 } });
  });

  test('earns one back when a tag is rolled back, though the first allow is still cached', async () => {
    const { registry, ask } = await replica({ allowMs: DAY / 24 });
    const good = await ci.sign(registry.push());
    const next = await ci.sign(registry.push(good.path, 'next'));
    for (const image of [good, next, good]) expect(await ask(registry.retag(image, good.tag))).toBe('allow');
    registry.intercept = DOWN;
    expect(await ask(good)).toBe('allow');
    expect(await ask(good.pinned)).toBe('allow');
  });

  test('earns one back when an edit is undone, though the first allow is still cached', async () => {
    const { registry, ask, policyWith } = await replica({ allowMs: DAY / 24 });
    const image = await other.sign(await ci.sign(registry.push()));
    for (const signer of [ci, other, ci])
      expect(await ask(image, { policy: await policyWith({ [registry.host]: signer.requirement() }) })).toBe('allow');
    registry.intercept = DOWN;
    expect(await ask(image)).toBe('allow');
  });

  test('waits once for a registry that hangs, and again once it has answered', async () => {
    const { registry, ask, isHanging } = await replica();
    const images = [await ci.sign(registry.push()), await ci.sign(registry.push())];
    for (const image of images) await ask(image);
    const recovery = Promise.withResolvers();
    registry.intercept = () => recovery.promise;
    expect(await ask(images[0], { patienceMs: 200 })).toBe('allow');
    await until('the hang to be known', isHanging);
    // With no end to its patience, this would never return if it waited.
    expect(await ask(images[1])).toBe('allow');
    recovery.resolve();
    await until('the recovery to be known', () => !isHanging());
    remove(images[1], images[1].tag);
    await expect.poll(() => ask(images[1])).toBe('image-not-found');
  });

  test('stops waiting for a registry whose /v2/ answers, once it has held up two repositories', async () => {
    const { registry, ask, isHanging } = await replica();
    const images = await Promise.all([1, 2, 3].map(() => ci.sign(registry.push())));
    for (const image of images) await ask(image);
    registry.intercept = ({ url }) => url !== '/v2/';
    for (const image of images.slice(0, 2)) expect(await ask(image, { patienceMs: 1000 })).toBe('allow');
    expect(isHanging()).toBe(true);
    expect(await ask(images[2])).toBe('allow');
  });

  test("still waits for a repository that does not use another's hanging mirror", async () => {
    const [{ registry, ask }, mirror] = [await replica(), await startRegistry()];
    const [mirroredImage, direct] = [await ci.sign(mirror.push('mirrored/app')), await ci.sign(registry.push())];
    const conf = `${insecure(registry)}${mirrored({ host: `${registry.host}/mirrored` }, { host: `${mirror.host}/mirrored` })}`;
    const policy = await effectivePolicy({
      'registries.conf': conf,
      'policy.json': scoped({ [registry.host]: ci.requirement() }),
    });
    const throughMirror = `${registry.host}/${mirroredImage.path}:1.0`;
    for (const image of [throughMirror, direct]) expect(await ask(image, { policy })).toBe('allow');
    mirror.intercept = () => true;
    expect(await ask(throughMirror, { policy, patienceMs: 1000 })).toBe('allow');
    registry.push(direct.path);
    expect(await ask(direct, { policy })).toBe('unsigned');
  });

  test('does not take one image that hangs for a registry that does', async () => {
    const { registry, ask, isHanging } = await replica();
    const stuck = await ci.sign(registry.push());
    await ask(stuck);
    registry.intercept = only(stuck.path, () => true);
    registry.requests.length = 0;
    expect(await ask(stuck, { patienceMs: 1000 })).toBe('allow');
    await until('a probe', () => registry.requests.some(({ path }) => path === '/v2/'));
    await until('its answer', () => !isHanging());
  });

  test.each([30_000, 3_600_000])('keeps every lifetime when the clock is set back by %d ms', async (setBackMs) => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const { registry, ask } = await replica({ allowMs: 5000, staleMs: 600_000 });
    const [kept, withdrawn] = [await ci.sign(registry.push()), await ci.sign(registry.push())];
    for (const { byDigest } of [kept, withdrawn]) await ask(byDigest);
    unsign(withdrawn);
    setClock(-setBackMs);
    await ask(kept.byDigest);
    setClock(6000);
    expect(await ask(withdrawn.byDigest)).toBe('unsigned');
    setClock(30_000);
    registry.intercept = DOWN;
    expect(await ask(kept.byDigest)).toBe('allow');
    expect(await ask(withdrawn.byDigest)).toBe('unreachable');
    setClock(570_000);
    expect(await ask(kept.byDigest)).toBe('unreachable');
  });
});

test.each([0, 5000])('a moved tag earns its receipt on a slow replica that caches tags for %i ms', async (tagMs) => {
  // No two readings of the clock fall in the same millisecond, as on a busy node.
  const now = performance.now.bind(performance);
  const slowClock = vi.spyOn(performance, 'now').mockImplementation(() => {
    const end = now() + 1;
    while (now() < end);
    return now();
  });
  onTestFinished(() => slowClock.mockRestore());
  const registry = await startRegistry();
  const { ask, inOutage } = replicas(registry);
  const options = { cache: { tagMs } };
  const first = await ci.sign(registry.push('team/app'));
  expect(await ask(first, options)).toBe('allow');

  const next = await ci.sign(registry.push('team/app'));
  expect(await ask(next, options)).toBe('allow');
  expect(await inOutage(next), 'after the release').toBe('allow');

  expect(await ask(registry.retag(first, '1.0'), options)).toBe('allow');
  expect(await inOutage(first), 'after the rollback').toBe('allow');
});
