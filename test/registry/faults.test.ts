import { afterAll, afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { LIMITS } from '../../src/support/limits.ts';
import { Backlog } from '../../src/verify/caching/backlog.ts';
import { BUNDLE, CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { judgeWith, newVerifier, outcomeWith, scoped } from '../support/judge.ts';
import { digestOf, INDEX, MANIFEST, Registry, toJson } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => void (registry.intercept = undefined));
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const [ci, release] = [new CosignSigner(), await gpgSigner()];
const on = (part, fault) => (request, response) => request.url.includes(part) && (fault(response, request), true);

const FAULTS = {
  hangs: [() => {}, 'timeout', true],
  'drips bytes': [
    (response) => {
      const timer = setInterval(() => response.write('{'), 20);
      response.writeHead(200).on('close', () => clearInterval(timer));
    },
    'timeout',
    true,
  ],
  resets: [(response) => response.socket.resetAndDestroy(), 'unreachable', true],
  'breaks off': [
    (response) => response.writeHead(200, { 'content-length': 99 }).write('{', () => response.destroy()),
    'unreachable',
    true,
  ],
  'answers 503': [(response) => response.writeHead(503).end(), 'unreachable', true],
  'answers 429': [(response) => response.writeHead(429).end(), 'rate-limited', true],
  'answers 403': [(response) => response.writeHead(403).end(), 'unauthorized', false],
  'redirects in a loop': [
    (response, request) => response.writeHead(302, { location: request.url }).end(),
    'limit-exceeded',
    false,
  ],
};

describe.each([
  ['the .sig tag', '.sig', ci, 'sign'],
  ['a blob', '/blobs/', ci, 'bundle'],
  ['the referrers', '/referrers/', ci, 'bundle'],
  ['the lookaside', '/lookaside/', release, 'sign'],
])('for %s', (_, part, signer, write) => {
  // Some registries refuse the referrers API in place of not having it; see quirks.test.ts.
  const faults = Object.keys(FAULTS).filter((name) => !(part === '/referrers/' && name === 'answers 403'));
  test.each(faults)('a registry that %s gives an error, never "unsigned", and it passes', async (name) => {
    const [fault, code] = FAULTS[name];
    // A limit on referrers alone is no outage; see endpoints.test.ts.
    const outage = FAULTS[name][2] && !(part === '/referrers/' && code === 'rate-limited');
    const image = await signer[write](registry.push());
    const verifier = newVerifier({ network: { requestTimeoutMs: code === 'timeout' ? 300 : 10_000 } });
    registry.intercept = on(part, fault);
    expect(await judge(image, signer.requirement(), { verifier })).toMatchObject({ verdict: 'error', code, outage });
    registry.intercept = undefined;
    await expect.poll(() => outcome(image, signer.requirement(), { verifier })).toBe('allow');
  });
});

test('a passing fault is retried', async () => {
  const image = await ci.sign(registry.push());
  const faults = [FAULTS.resets[0], FAULTS['answers 503'][0]];
  registry.intercept = (request, response) =>
    request.url.includes('/blobs/') && faults.length > 0 && (faults.shift()(response), true);
  expect(await outcome(image, ci.requirement())).toBe('allow');
  expect(faults).toEqual([]);
});

test('a short Retry-After is waited out, and during a long one nothing is asked', async () => {
  const verifier = newVerifier();
  const image = await ci.sign(registry.push());
  const limit = (seconds) =>
    (registry.intercept = (_, response) => (
      (registry.intercept = undefined),
      response.writeHead(429, { 'retry-after': seconds }).end()
    ));
  limit(1);
  expect(await outcome(image, ci.requirement(), { verifier })).toBe('allow');
  limit(3);
  const next = await ci.sign(registry.push());
  expect(await judge(next, ci.requirement(), { verifier })).toMatchObject({
    outcome: 'rate-limited',
    reason: expect.stringContaining('wait 3 s'),
  });
  registry.requests.length = 0;
  expect(await outcome(next, ci.requirement(), { verifier })).toBe('rate-limited');
  expect(registry.requests).toEqual([]);
  await expect.poll(() => outcome(next, ci.requirement(), { verifier })).toBe('allow');
});

test('a registry that lies about a digest is refused, and that is no outage', async () => {
  const [image, donor] = [registry.push(), await ci.sign(registry.push())];
  const { bytes, annotations, mediaType } = await ci.legacyLayer(image);
  registry.addLayer(image, 'sig', { bytes: Buffer.from('other'), annotations, mediaType });
  registry.routes.set(`/v2/${image.path}/blobs/${digestOf('other')}`, { bytes });
  expect(await judge(image, ci.requirement())).toMatchObject({
    verdict: 'error',
    outage: false,
    reason: expect.stringContaining('does not match'),
  });

  const unsigned = registry.push(donor.path, '2.0');
  const index = toJson({ mediaType: INDEX, manifests: [donor.descriptor] });
  registry.routes.set(`/v2/${donor.path}/manifests/${unsigned.digest}`, { bytes: index });
  expect(await judge(unsigned.byDigest, ci.requirement())).toMatchObject({ verdict: 'error', outage: false });
});

test('one good signature is enough, whatever else fails or hangs', async () => {
  const image = await release.sign(await release.sign(await ci.sign(registry.push())));
  registry.intercept = (request, response) =>
    on('/referrers/', () => {})(request, response) || on('signature-1', FAULTS['answers 503'][0])(request, response);
  expect(
    await outcome(image, [ci.requirement(), release.requirement()], { network: { requestTimeoutMs: 600_000 } }),
  ).toBe('allow');
});

test('a denial does not wait for a requirement that hangs, so onError cannot waive it', async () => {
  registry.intercept = on('/lookaside/', () => {});
  expect(
    await outcome(registry.push(), [release.requirement(), ci.requirement()], {
      network: { requestTimeoutMs: 600_000 },
    }),
  ).toBe('unsigned');
});

test("a registry that hangs holds only its own share of connections, and delays no other's images", async () => {
  const slow = await Registry.start();
  onTestFinished(slow.close);
  slow.intercept = () => true;
  const verifier = newVerifier({ network: { requestTimeoutMs: 600_000 } });
  for (let count = 0; count < 200; count++) void outcomeWith(slow)(slow.push(), ci.requirement(), { verifier });
  await expect.poll(() => verifier.backlog).toBe(200);
  expect(await outcome(await ci.sign(registry.push()), ci.requirement(), { verifier })).toBe('allow');
  await expect.poll(() => slow.requests.length).toBeGreaterThan(10);
  expect(slow.requests.length).toBeLessThanOrEqual(LIMITS.requestsPerHost);
  expect(verifier.backlog).toBe(200);
});

describe('past a limit, the answer names it', () => {
  const big = (bytes) => Buffer.alloc(bytes + 1, ' ');
  const index = (image, manifests) => registry.putManifest(image.path, '1.0', { mediaType: INDEX, manifests });
  const endless =
    (entriesPerPage) =>
    (response, { url }) => {
      const page = Number(url.split('=')[1] ?? 0);
      const manifests = Array.from({ length: entriesPerPage }, (_, entry) => ({
        mediaType: MANIFEST,
        digest: digestOf(`${page} ${entry}`),
      }));
      response
        .writeHead(200, { 'content-type': INDEX, link: `<?page=${page + 1}>; rel="next"` })
        .end(toJson({ manifests }));
    };

  test.each([
    [
      'manifestBytes',
      ci,
      (image) => registry.routes.set(`/v2/${image.path}/manifests/1.0`, { bytes: big(LIMITS.manifestBytes) }),
    ],
    [
      'manifestBytes',
      ci,
      () =>
        (registry.intercept = on('.sig', (response) => (response.write(big(LIMITS.manifestBytes)), response.end()))),
    ],
    [
      'manifestValues',
      ci,
      (image) =>
        registry.putManifest(image.path, '1.0', { mediaType: INDEX, filler: Array(LIMITS.manifestValues).fill(0) }),
    ],
    [
      'manifestValues',
      ci,
      (image) =>
        registry.addReferrer(image, { bytes: Buffer.from(`[${'{},'.repeat(10_000_000)}{}]`), mediaType: BUNDLE }),
    ],
    ['statementValues', ci, (image) => ci.bundle(image, { predicate: Array(LIMITS.statementValues).fill(0) })],
    ['documentDepth', ci, (image) => registry.putManifest(image.path, '1.0', '['.repeat(99), INDEX)],
    ['signatureBytes', release, (image) => registry.addLookaside(image, big(LIMITS.signatureBytes))],
    ['blobBytes', ci, (image) => registry.addReferrer(image, { bytes: big(LIMITS.blobBytes), mediaType: BUNDLE })],
    [
      'lookasideSignatures',
      release,
      () => (registry.intercept = on('/lookaside/', (response) => response.end('junk'))),
    ],
    [
      'referrersPerImage',
      ci,
      (image) => {
        for (let count = 0; count <= LIMITS.referrersPerImage; count++)
          registry.addReferrer(image, { bytes: toJson({ count }), mediaType: 'application/json' });
      },
    ],
    ['listedReferrers', ci, () => (registry.intercept = on('/referrers/', endless(1000)))],
    ['referrerPages', ci, () => (registry.intercept = on('/referrers/', endless(0)))],
    ['indexWidth', ci, (image) => index(image, Array(LIMITS.indexWidth + 1).fill(image.descriptor))],
    [
      'indexWidth',
      ci,
      async (image) =>
        index(await ci.sign(image), Array(20).fill(index(image, Array(20).fill(image.descriptor)).descriptor)),
    ],
    [
      'indexDepth',
      ci,
      (image) =>
        Array.from({ length: LIMITS.indexDepth + 1 }).reduce((inner) => index(image, [inner.descriptor]), image),
    ],
    ['redirects', ci, () => (registry.intercept = on('/', FAULTS['redirects in a loop'][0]))],
  ])('%s', async (limit, signer, prepare) => {
    const image = registry.push();
    await prepare(image);
    expect(await judge(image, signer.requirement())).toMatchObject({
      outcome: 'limit-exceeded',
      outage: false,
      reason: expect.stringContaining(limit),
    });
  });

  test('checksPerImage', async () => {
    const image = registry.push();
    for (let count = 0; count < 100; count++)
      registry.addLayer(image, 'sig', { ...(await ci.legacyLayer(image)), annotations: {} });
    const parts = Array.from({ length: 50 }, (_, number) =>
      ci.requirement({ annotations: { number: String(number) } }),
    );
    expect((await judge(image, scoped({}, { type: 'atLeast', count: 1, of: parts }))).reason).toContain(
      'checksPerImage',
    );
  });

  test('queued work, for each source and in all', async () => {
    const [backlog, never, work] = [new Backlog(), () => new Promise(() => {}), vi.fn(async () => 'done')];
    const fill = (host, namespace) =>
      Array.from({ length: LIMITS.queuedVerificationsPerNamespace }, () => backlog.run(host, namespace, never));
    fill('shared', 'a');
    await expect(backlog.run('other', 'a', work)).rejects.toThrow(
      'namespace a is past the limit queuedVerificationsPerNamespace',
    );
    expect(await backlog.run('shared', 'quiet', work)).toBe('done');
    for (const namespace of 'bcd') fill('shared', namespace);
    await expect(backlog.run('shared', 'quiet', work)).rejects.toThrow('queuedVerificationsPerRegistry');
    for (const namespace of 'efgh') fill('second', namespace);
    await expect(backlog.run('other', 'quiet', work)).rejects.toThrow('queuedVerifications (');
    expect(work).toHaveBeenCalledOnce();
  });
});

describe('what is certain is not lost to an outage', () => {
  const hangingMirror = {
    'registries.conf': `${registry.policyFiles['registries.conf']}[[registry.mirror]]\nlocation = "${registry.host}/mirror"\ninsecure = true`,
  };

  test('a ban, however the digest is spelled', async () => {
    const image = registry.push();
    registry.intercept = () => true;
    const policy = scoped({ [registry.host]: ci.requirement(), [image.byDigest]: { type: 'reject' } });
    expect(await outcome(image.pinned, policy, { files: hangingMirror, network: { requestTimeoutMs: 600_000 } })).toBe(
      'rejected',
    );
  });

  test('a rejected repository in which one build is allowed', async () => {
    const [image, other] = [registry.push('one/build'), registry.push('one/build', '2.0')];
    registry.intercept = on('/', FAULTS['answers 503'][0]);
    expect(await judge(other, scoped({ [image.byDigest]: { type: 'insecureAcceptAnything' } }))).toMatchObject({
      verdict: 'error',
      outage: false,
    });
  });

  test('a wrong signer, where the tag has said that there are no platforms to look at', async () => {
    const image = await new CosignSigner().sign(registry.push());
    registry.intercept = on(`/manifests/${image.digest}`, FAULTS['answers 429'][0]);
    expect(await outcome(image, ci.requirement())).toBe('untrusted-signer');
  });

  test("a mirror's refusal, where the origin cannot be reached", async () => {
    const image = registry.push();
    registry.intercept = (request, response) => response.writeHead(request.url.includes('/mirror/') ? 403 : 503).end();
    for (const spelling of [image.ref, image.byDigest])
      expect(await outcome(spelling, ci.requirement(), { files: hangingMirror })).toBe('unauthorized');
  });
});

test('atLeast is undecided where a failed fetch may have hidden a second signer', async () => {
  const second = await gpgSigner();
  const image = await second.sign(await release.sign(registry.push()));
  const either = release.requirement({ keyData: btoa(release.armored + second.armored) });
  registry.intercept = on('signature-2', FAULTS['answers 503'][0]);
  expect(await outcome(image, { type: 'atLeast', count: 2, of: [either, either] })).toBe('unreachable');
});
