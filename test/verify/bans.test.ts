import { afterAll, afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { DAY } from '../support/gpg.ts';
import { ACCEPT, compile, effectivePolicy, judgeWith, newVerifier, REJECT, scoped } from '../support/judge.ts';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { newStore } from '../support/receipts.ts';
import { INDEX, MANIFEST, Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
afterEach(() => {
  registry.intercept = undefined;
  vi.useRealTimers();
});
const ci = new CosignSigner();
const judge = judgeWith(registry);
const OTHER = { digest: `sha256:${'0'.repeat(64)}` };
const DOWN = (_, response) => response.writeHead(503, { 'retry-after': '60' }).end();
const banning = ({ digest }, more) => ({
  files: { 'countersign.yaml': { bans: [{ digest, reason: 'GHSA-1234' }], ...more } },
});
const BANNED = { outcome: 'rejected', isBan: true, reason: expect.stringContaining('is banned: GHSA-1234') };
const glass = (image) => ({
  namespace: 'shop',
  breakGlass: [{ name: 'one', image, namespace: 'shop', user: 'ada', reason: 'a fix', until: Date.now() + DAY }],
});

describe('a ban', () => {
  test('alone turns an allow into a denial, under every spelling', async () => {
    const image = await ci.sign(registry.push());
    for (const written of [image.ref, image.byDigest, image.pinned, registry.retag(image, 'other').ref]) {
      expect((await judge(written, ci.requirement(), banning(OTHER))).outcome, written).toBe('allow');
      expect(await judge(written, ci.requirement(), banning(image)), written).toMatchObject(BANNED);
    }
  });

  test('stops the same build in another repository', async () => {
    const config = { os: 'linux' };
    const [image, copy] = ['team/first', 'mirror/second'].map((path) => registry.push(path, '1', { config }));
    expect(await judge(copy, ACCEPT, banning(image))).toMatchObject({ ...BANNED, digest: image.digest });
  });

  test.each([
    ['an exception for its repository', (image) => banning(image, { exceptions: [{ images: [image.name] }] })],
    ['an exception for its digest', (image) => banning(image, { exceptions: [{ images: [image.byDigest] }] })],
    ['a break-glass for its tag', (image) => ({ ...banning(image), ...glass(image.ref) })],
    ['a break-glass for its digest', (image) => ({ ...banning(image), ...glass(image.byDigest) })],
  ])('outranks %s', async (_, optionsFor) => {
    const image = registry.push();
    for (const requirement of [REJECT, ci.requirement()])
      expect(await judge(image, requirement, optionsFor(image)), requirement.type).toMatchObject(BANNED);
  });

  test('outranks an accepting digest scope, and is named in place of a missing signature', async () => {
    const image = registry.push();
    expect(await judge(image, scoped({ [image.byDigest]: ACCEPT }), banning(image))).toMatchObject(BANNED);
    expect(await judge(image, ci.requirement(), banning(image))).toMatchObject(BANNED);
  });

  test('of a platform stops each index that holds it, however deep or mislabelled', async () => {
    const index = await ci.sign(registry.pushIndex());
    const outer = {
      schemaVersion: 2,
      mediaType: INDEX,
      manifests: [index.descriptor, { ...index.descriptor, ...OTHER }],
    };
    const nested = registry.putManifest(index.path, 'nested', outer);
    const mislabelled = registry.putManifest(index.path, 'odd', { ...outer, annotations: {} }, MANIFEST);
    expect(await judge(index, ci.requirement(), banning(index.images[1]))).toMatchObject(BANNED);
    for (const image of [nested, mislabelled])
      expect(await judge(image, ACCEPT, banning(index.images[1])), image.tag).toMatchObject(BANNED);
  });

  test('of a platform is not hidden by an index that is too wide, or has an entry of another algorithm', async () => {
    const image = registry.push();
    for (const filler of [Array(300).fill(OTHER), [{ digest: `sha512:${'a'.repeat(128)}` }]]) {
      const index = registry.putManifest(image.path, 'odd', {
        schemaVersion: 2,
        mediaType: INDEX,
        manifests: [...filler, image.descriptor],
      });
      expect(await judge(index, ACCEPT, banning(image)), `${filler.length}`).toMatchObject(BANNED);
    }
  });

  test('of an index does not reach a platform by its own digest', async () => {
    const index = registry.pushIndex();
    expect((await judge(index.images[0].byDigest, ACCEPT, banning(index))).outcome).toBe('allow');
  });

  test('holds under the alias of a short name', async () => {
    const [hub, aliased] = [registry.push('library/tool'), registry.push('team/tool')];
    const conf = `[aliases]\ntool = "${aliased.name}"\n[[registry]]\nprefix = "docker.io"\nlocation = "${registry.host}"\ninsecure = true\n`;
    const under = (image) => ({
      files: { ...banning(image).files, 'registries.conf': conf + registry.policyFiles['registries.conf'] },
    });
    const open = { default: [ACCEPT] };
    expect((await judge('tool:1.0', open, under(OTHER))).outcome).toBe('allow');
    for (const image of [hub, aliased])
      expect(await judge('tool:1.0', open, under(image)), image.path).toMatchObject(BANNED);
  });

  test('cannot be dodged by another digest algorithm', async () => {
    const written = `${registry.host}/team/app@sha512:${'a'.repeat(128)}`;
    expect((await judge(written, ACCEPT)).outcome).toBe('allow');
    expect((await judge(written, ACCEPT, banning(OTHER))).outcome).toBe('invalid-reference');
  });

  test('is applied to a pod whose pull Secrets cannot be used', async () => {
    const image = registry.push();
    const policy = await effectivePolicy({
      ...registry.policyFiles,
      'policy.json': { default: [ACCEPT] },
      ...banning(image).files,
    });
    const keychain = () => Promise.reject(new Error('too many pull secrets'));
    expect((await newVerifier().verify(image.ref, policy, { keychain })).code).toBe('rejected');
  });

  test('needs no registry for an image by digest, and no reason', async () => {
    registry.intercept = DOWN;
    const files = { 'countersign.yaml': { bans: [OTHER] } };
    expect((await judge(`${registry.host}/app@${OTHER.digest}`, ci.requirement(), { files })).reason).toBe(
      `the build ${OTHER.digest} is banned`,
    );
  });

  test('does not wait for signatures that hang, or give way to their outage', async () => {
    const index = registry.pushIndex();
    for (const intercept of [() => true, DOWN]) {
      registry.intercept = (request, response) => /\.sig$|referrers/.test(request.url) && intercept(request, response);
      expect(await judge(index, ci.requirement(), banning(index.images[0], { onError: 'allow' }))).toMatchObject(
        BANNED,
      );
    }
  });

  test.each(['sha256:abc', `sha256:${'A'.repeat(64)}`, `example.com/app@${OTHER.digest}`])(
    'written as %s is invalid',
    async (digest) => {
      const policy = await compile({ 'policy.json': scoped({}), ...banning({ digest }).files });
      expect(policy.problem).toContain('bans[0].digest: write the digest alone');
    },
  );
});

describe('a ban is no outage', () => {
  const WARNED = {
    outcome: 'allow',
    warning: expect.stringContaining("checked against the policy's bans"),
  };

  test('an unchecked image is looked up, and is not given a digest to pin', async () => {
    const image = registry.push();
    const finding = await judge(image, ACCEPT, banning(OTHER));
    expect(finding).toMatchObject({ seenDigest: image.digest, warning: undefined });
    expect(finding.digest).toBeUndefined();
  });

  test('without bans, or for a name that is rejected, no registry is asked', async () => {
    const image = registry.push();
    registry.requests.length = 0;
    await judge(image, ACCEPT);
    await judge(image, REJECT, { files: { 'countersign.yaml': { exceptions: [{ images: [image.name] }] } } });
    expect((await judge(image, REJECT, banning(OTHER))).outcome).toBe('rejected');
    expect(registry.requests).toEqual([]);
  });

  test.each([
    ['is down', DOWN],
    ['wants a login', (_, response) => response.writeHead(401, { 'www-authenticate': 'Basic realm="x"' }).end()],
    ['lacks the image', (_, response) => response.writeHead(404).end('{"errors":[{"code":"MANIFEST_UNKNOWN"}]}')],
    ['hangs', () => true],
    ['serves only HEAD', (request, response) => request.method === 'GET' && DOWN(request, response)],
  ])('if its registry %s, it is admitted with a warning', async (_, intercept) => {
    const image = registry.push();
    registry.intercept = intercept;
    expect(await judge(image, ACCEPT, { ...banning(OTHER), timeoutMs: 1500, patienceMs: 100 })).toMatchObject(WARNED);
  });

  test('a failed look-up is not remembered, and a slow one is waited for', async () => {
    const image = registry.push();
    const verifier = newVerifier();
    const policy = await effectivePolicy({
      ...registry.policyFiles,
      'policy.json': { default: [ACCEPT] },
      ...banning(image).files,
    });
    const ask = () => verifier.verify(image.ref, policy, { keychain: async () => ANONYMOUS, patienceMs: 10 });
    registry.intercept = (_, response) => response.writeHead(400).end();
    expect((await ask()).verdict).toBe('allow');
    registry.intercept = () => new Promise((resume) => setTimeout(resume, 200));
    expect((await ask()).code).toBe('rejected');
  });

  test('a registry that hangs is waited for in full only once', async () => {
    const hanging = await Registry.start();
    onTestFinished(hanging.close);
    hanging.intercept = () => true;
    const options = {
      ...banning(OTHER),
      verifier: newVerifier({ network: { requestTimeoutMs: 600_000 } }),
      patienceMs: 600,
    };
    expect(await judgeWith(hanging)(hanging.push(), ACCEPT, { ...options, timeoutMs: 700 })).toMatchObject(WARNED);
    // With no timeout, this would never end if it waited.
    expect(await judgeWith(hanging)(hanging.push(), ACCEPT, options)).toMatchObject(WARNED);
  });
});

describe('in an outage', () => {
  async function withReceipts() {
    const store = newStore(registry);
    const index = await ci.sign(registry.pushIndex());
    await store.ask(index, ci.requirement());
    registry.intercept = DOWN;
    return { index, ask: (options, image = index) => store.ask(image, ci.requirement(), options) };
  }

  test('a ban of the image or a platform outranks its receipt', async () => {
    const { index, ask } = await withReceipts();
    for (const banned of [index, index.images[1]]) expect(await ask(banning(banned))).toMatchObject(BANNED);
  });

  test("another image's ban leaves the receipt standing, with no warning", async () => {
    const { ask } = await withReceipts();
    expect(await ask(banning(OTHER))).toMatchObject({ outcome: 'allow', assurance: 'verified', warning: undefined });
  });

  test('a receipt that stands in for a hanging registry does not wait for it again', async () => {
    const { ask } = await withReceipts();
    registry.intercept = () => true;
    const tools = { network: { requestTimeoutMs: 600_000 } };
    expect(await ask({ ...banning(OTHER), tools, patienceMs: 50 })).toMatchObject({
      outcome: 'allow',
      warning: undefined,
    });
  });

  test('an image that onError admits is said to have missed the bans', async () => {
    const { ask } = await withReceipts();
    expect((await ask(banning(OTHER, { onError: 'allow' }), registry.push())).warning).toContain('bans');
    expect((await ask(banning(OTHER), registry.push())).warning).toBeUndefined();
  });

  test('onError cannot admit a tag that last led to a banned build', async () => {
    const { index, ask } = await withReceipts();
    const unpinned = (image) => ({ ...banning(image, { onError: 'allow' }), willBePinned: false });
    expect((await ask(unpinned(OTHER))).verdict).toBe('error');
    for (const banned of [index, index.images[0]]) expect(await ask(unpinned(banned))).toMatchObject(BANNED);
  });
});

describe('a reject scope for a digest', () => {
  const rejecting = ({ byDigest }) => scoped({ [registry.host]: ci.requirement(), [byDigest]: REJECT });
  const excepting = (...exceptions) => ({ files: { 'countersign.yaml': { exceptions } } });
  const REJECTED = { outcome: 'rejected', isBan: true };

  test('outranks an exception for the repository or the tag, and leaves other builds waived and unpinned', async () => {
    const image = registry.push();
    for (const written of [image.ref, image.byDigest, image.pinned])
      expect(
        await judge(written, rejecting(image), excepting({ images: [image.name, image.ref] })),
        written,
      ).toMatchObject(REJECTED);
    const other = registry.push(image.path, '2');
    expect(await judge(other, rejecting(image), excepting({ images: [image.name] }))).toMatchObject({
      assurance: 'waived',
      digest: undefined,
    });
  });

  test('of a platform outranks an exception that names the index', async () => {
    const index = registry.pushIndex();
    expect(await judge(index, rejecting(index.images[0]), excepting({ images: [index.byDigest] }))).toMatchObject(
      REJECTED,
    );
    expect(await judge(await ci.sign(index), rejecting(index.images[0]))).toMatchObject(REJECTED);
  });

  test('outranks a break-glass, even one that names the digest', async () => {
    const image = registry.push();
    for (const written of [image.ref, image.byDigest])
      expect(await judge(written, rejecting(image), glass(written)), written).toMatchObject(REJECTED);
  });

  test('gives way to an exception that names the digest, only where and while that holds', async () => {
    const image = registry.push();
    const until = new Date(Date.now() + DAY);
    const options = excepting({ images: [image.name] }, { images: [image.byDigest], namespaces: ['lab'], until });
    const ask = (namespace) => judge(image, rejecting(image), { ...options, namespace });
    expect(await ask('lab')).toMatchObject({ outcome: 'allow', validUntil: Number(until) });
    expect(await ask('shop')).toMatchObject(REJECTED);
    vi.setSystemTime(until);
    expect(await ask('lab')).toMatchObject(REJECTED);
  });

  test('admits a waived image with a warning if the look-up fails', async () => {
    const image = registry.push();
    registry.intercept = DOWN;
    expect((await judge(image, rejecting(image), excepting({ images: [image.name] }))).warning).toContain('bans');
  });
});

test('an index is not called verified if one of its platforms is accepted unsigned', async () => {
  const index = registry.pushIndex();
  await ci.sign(index.images[0]);
  const policy = scoped({ [registry.host]: ci.requirement(), [index.images[1].byDigest]: ACCEPT });
  expect((await judge(index, policy)).assurance).toBe('unchecked');
  expect((await judge(await ci.sign(index), policy)).assurance).toBe('verified');
});

describe('a refusal names what has ended', () => {
  const lapsed = (images, more) => ({ images, until: '2020-01-31', ...more });

  test('the exception that lapsed last, by name or by digest', async () => {
    const image = registry.push();
    const exceptions = [lapsed([image.name], { until: '2019-01-01' }), lapsed([image.byDigest], { reason: 'vendor' })];
    const { reason } = await judge(image, ci.requirement(), { files: { 'countersign.yaml': { exceptions } } });
    expect(reason).toMatch(/no cosign signature; an exception for it lapsed at 2020-01-31T00:00:00.000Z \(vendor\)$/);
  });

  test('and not one for another image or namespace, or beside a ban', async () => {
    const image = registry.push();
    const exceptions = [lapsed([`${image.name}:2`]), lapsed([image.name], { namespaces: ['lab'] })];
    const options = { files: { 'countersign.yaml': { exceptions } }, namespace: 'shop' };
    expect((await judge(image, REJECT, options)).reason).not.toContain('lapsed');
    expect((await judge(image, ACCEPT, banning(image, { exceptions: [lapsed([image.name])] }))).reason).not.toContain(
      'lapsed',
    );
  });

  test('a break-glass, which admits nothing from the moment of its end', async () => {
    const image = registry.push();
    const options = glass(image.ref);
    expect((await judge(image, REJECT, options)).outcome).toBe('allow');
    vi.setSystemTime(options.breakGlass[0].until);
    expect((await judge(image, REJECT, options)).reason).toMatch(/a break-glass for it ended at .* \(a fix\)$/);
  });
});
