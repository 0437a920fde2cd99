import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { afterAll, afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
// CEL notes the class Date as it loads, which must be before the clock is faked.
import '../../src/policy/expressions/cel.ts';
import { CosignSigner } from '../support/cosign.ts';
import { DAY, gpgSigner } from '../support/gpg.ts';
import { effectivePolicy, newVerifier, scoped } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [release, ci] = [await gpgSigner(), new CosignSigner()];
const [SECOND, MINUTE] = [1000, 60_000];

// The clock stands still unless a test moves it, so no result here depends on how fast the machine is.
beforeEach(() => void vi.useFakeTimers({ toFake: ['Date', 'performance'] }));
afterEach(() => (vi.useRealTimers(), void (registry.intercept = undefined)));
const wait = (ms) => vi.setSystemTime(Date.now() + ms);
const goDown = () => (registry.intercept = (_, response) => response.writeHead(503).end());

async function verifierFor(requirement = release.requirement(), { files, verifier = newVerifier() } = {}) {
  const policy = await effectivePolicy({
    'policy.json': scoped({ [registry.host]: requirement }),
    ...registry.policyFiles,
    ...files,
  });
  const verify = async (image, context) => {
    const { code, verdict } = await verifier.verify(image.ref ?? image, policy, {
      keychain: async () => ANONYMOUS,
      ...context,
    });
    return code ?? verdict;
  };
  return Object.assign(verify, { verifier });
}

async function requestsDuring(work) {
  registry.requests.length = 0;
  await work();
  return registry.requests.map(({ method, path }) => `${method} ${path.split('/').at(-1)}`);
}

test('a refused login behind repo:tag@digest is not waived because the tag cannot be looked up', async () => {
  const image = registry.push();
  const scopes = { [image.name]: ci.requirement(), [image.ref]: release.requirement() };
  const policy = await effectivePolicy({ 'policy.json': scoped(scopes), ...registry.policyFiles });
  registry.intercept = ({ url }, response) =>
    url.startsWith('/lookaside/')
      ? response.writeHead(403).end()
      : url.endsWith('/1.0') && response.writeHead(503).end();
  const verdict = await newVerifier().verify(image.pinned, policy, { keychain: async () => ANONYMOUS });
  expect(verdict).toMatchObject({ code: 'unauthorized', outage: false });
});

test('an allow whose conditions read the clock is never stale', async () => {
  const scanned = (expression) =>
    ci.requirement({ type: 'attested', predicateType: 'vuln', conditions: [{ expression }] });
  const image = await ci.attest(registry.push(), { predicate: { at: new Date().toISOString() } });
  const timeless = await verifierFor(scanned('has(predicate.at)'));
  const timed = await verifierFor({ type: 'anyOf', of: [scanned('now - timestamp(predicate.at) < duration("1h")')] });
  const both = () => Promise.all([timeless(image.byDigest), timed(image.byDigest)]);
  expect(await both()).toEqual(['allow', 'allow']);
  goDown();
  wait(10 * MINUTE);
  expect(await both()).toEqual(['allow', 'unreachable']);
  registry.intercept = undefined;
  wait(60 * MINUTE);
  expect(await both()).toEqual(['allow', 'condition-failed']);
});

test('a thousand pods of one new image cost the requests of one, and a warm one costs none', async () => {
  const [verify, image] = [await verifierFor(), await release.sign(registry.push())];
  const crowd = async () =>
    expect(new Set(await Promise.all(Array.from({ length: 1000 }, () => verify(image))))).toEqual(new Set(['allow']));
  expect(await requestsDuring(crowd)).toEqual(['HEAD 1.0', 'GET ', 'GET signature-1']);
  expect(await requestsDuring(crowd)).toEqual([]);
  expect(await requestsDuring(async () => expect(await verify(image.pinned)).toBe('allow'))).toEqual([]);
});

test('a push is seen within seconds, and costs one HEAD until then', async () => {
  const [verify, image] = [await verifierFor(), await release.sign(registry.push())];
  await verify(image);
  wait(4 * SECOND);
  expect(await requestsDuring(() => verify(image))).toEqual(['HEAD 1.0']);
  registry.push(image.path);
  expect(await verify(image)).toBe('allow');
  wait(4 * SECOND);
  expect(await verify(image)).toBe('unsigned');
});

test('signing and trying again works within seconds', async () => {
  const [verify, image] = [await verifierFor(), registry.push()];
  expect(await verify(image)).toBe('unsigned');
  await release.sign(image);
  expect(await verify(image)).toBe('unsigned');
  wait(4 * SECOND);
  expect(await verify(image)).toBe('allow');
});

test('an error is not kept at all', async () => {
  const [verify, image] = [await verifierFor(), await release.sign(registry.push())];
  goDown();
  expect(await verify(image.byDigest)).toBe('unreachable');
  registry.intercept = undefined;
  expect(await verify(image.byDigest)).toBe('allow');
});

test('a busy entry is refreshed ahead of expiry, which also finds a deleted signature', async () => {
  const [verify, image] = [await verifierFor(), await release.sign(registry.push())];
  await verify(image.byDigest);
  registry.routes.delete(registry.lookasidePath(image, 1));
  wait(4 * MINUTE);
  expect(await verify(image.byDigest)).toBe('allow');
  await vi.waitUntil(() => verify.verifier.backlog === 0, { timeout: 30_000 });
  expect(await verify(image.byDigest)).toBe('unsigned');
  expect(verify.verifier.cacheStats.verdicts.miss).toBe(1);
});

test('a changed key applies to the very next request', async () => {
  const image = await ci.sign(registry.push());
  const verifier = newVerifier();
  const withKey = async (pem) =>
    (await verifierFor({ type: 'cosignSigned', keyPath: 'k.pub' }, { files: { 'k.pub': pem }, verifier }))(image);
  expect(await withKey(ci.pem)).toBe('allow');
  expect(await withKey(new CosignSigner().pem)).toBe('untrusted-signer');
  expect(await withKey(ci.pem)).toBe('allow');
});

test('a verdict for one spelling does not serve another', async () => {
  const image = await release.sign(registry.push());
  const verify = await verifierFor(release.requirement({ signedIdentity: { type: 'matchExact' } }));
  expect(await verify(image)).toBe('allow');
  expect(await verify(registry.retag(image, '2.0'))).toBe('identity-mismatch');
  expect(await verify(image.byDigest)).toBe('identity-mismatch');
  const either = await verifierFor({ type: 'atLeast', count: 1, of: [{ type: 'pinnedByDigest' }, ci.requirement()] });
  expect(await either(image.pinned)).toBe('allow');
  expect(await either(image)).toBe('condition-failed');
});

describe('an allow never outlives', () => {
  test("its key's expiry, even while the registry is down", async () => {
    const brief = await gpgSigner({ keyExpirationTime: (10 * DAY + MINUTE) / 1000 });
    const [verify, image] = [await verifierFor(brief.requirement()), await brief.sign(registry.push())];
    expect(await verify(image.byDigest)).toBe('allow');
    wait(MINUTE);
    goDown();
    expect(await verify(image.byDigest)).toBe('unreachable');
    registry.intercept = undefined;
    expect(await verify(image.byDigest)).toBe('expired');
  });

  test('a maxAge', async () => {
    const sigstore = await Sigstore.create();
    const signer = await sigstore.keyless();
    const verify = await verifierFor(signer.requirement({ type: 'attested', predicateType: 'vuln', maxAge: '1m' }), {
      files: sigstore.files(),
    });
    const image = await signer.attest(registry.push());
    expect(await verify(image)).toBe('allow');
    wait(MINUTE);
    expect(await verify(image)).toBe('expired');
  });

  test('an exception', async () => {
    const exceptions = [{ images: [registry.host], until: new Date(Date.now() + MINUTE).toISOString() }];
    const [verify, image] = [
      await verifierFor(undefined, { files: { 'countersign.yaml': { exceptions } } }),
      registry.push(),
    ];
    expect(await verify(image)).toBe('allow');
    wait(MINUTE);
    expect(await verify(image)).toBe('unsigned');
  });
});

describe('while a registry is down', () => {
  test('a verified digest stays admitted for a bounded time, and its tag only with pinning', async () => {
    const [verify, image] = [await verifierFor(), await release.sign(registry.push())];
    await Promise.all([verify(image), verify(image.byDigest)]);
    goDown();
    wait(30 * MINUTE);
    const all = () =>
      Promise.all([verify(image.byDigest), verify(image.pinned), verify(image, { willBePinned: true }), verify(image)]);
    expect(await all()).toEqual(['allow', 'allow', 'allow', 'unreachable']);
    wait(40 * MINUTE);
    expect(await all()).toEqual(Array(4).fill('unreachable'));
  });

  test('the same holds when it hangs', async () => {
    const verify = await verifierFor(undefined, { verifier: newVerifier({ network: { requestTimeoutMs: 600_000 } }) });
    const image = await release.sign(registry.push());
    await verify(image);
    registry.intercept = () => true;
    wait(30 * MINUTE);
    expect(await verify(image, { willBePinned: true, patienceMs: 10 })).toBe('allow');
  });

  test('a denial is not bridged, nor a refusal of the credentials, nor a changed policy', async () => {
    const [verify, image, unsigned] = [await verifierFor(), await release.sign(registry.push()), registry.push()];
    await Promise.all([verify(image.byDigest), verify(unsigned.byDigest)]);
    wait(30 * MINUTE);
    goDown();
    const changed = await verifierFor([release.requirement(), { type: 'pinnedByDigest' }], {
      verifier: verify.verifier,
    });
    expect(await verify(unsigned.byDigest)).toBe('unreachable');
    expect(await changed(image.byDigest)).toBe('unreachable');
    registry.intercept = (_, response) => response.writeHead(403).end();
    expect(await verify(image.byDigest, { patienceMs: 60_000 })).toBe('unauthorized');
    goDown();
    expect(await verify(image.byDigest)).toBe('unreachable');
  });
});

test('no cache and no void receipt keeps an old policy in memory', async () => {
  setFlagsFromString('--expose-gc');
  const [verifier, images] = [
    newVerifier(),
    [await ci.sign(registry.push()), registry.push(), { ref: 'other.example/app' }],
  ];
  const useOnce = async () => {
    const policy = await effectivePolicy({
      'policy.json': scoped({ [registry.host]: ci.requirement() }),
      ...registry.policyFiles,
    });
    for (const { ref } of images) await verifier.verify(ref, policy, { keychain: async () => ANONYMOUS });
    await verifier.receiptsRecorded();
    return new WeakRef(policy.scopes);
  };
  const scopes = await useOnce();
  await expect
    .poll(async () => (await new Promise(setImmediate), runInNewContext('gc')(), scopes.deref() === undefined))
    .toBe(true);
  expect(verifier.cacheStats.verdicts.bytes).toBeGreaterThan(0);
});

test('the caches stay within their size', async () => {
  const verify = await verifierFor(ci.requirement(), { verifier: newVerifier({ cache: { maxBytes: 20_000 } }) });
  for (let count = 0; count < 100; count++) await verify(await ci.sign(registry.push()));
  const { tags, verdicts } = verify.verifier.cacheStats;
  expect(tags.bytes + verdicts.bytes).toBeGreaterThan(15_000);
  expect(tags.bytes + verdicts.bytes).toBeLessThanOrEqual(20_000);
});
