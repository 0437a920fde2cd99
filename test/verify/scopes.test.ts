import { afterAll, describe, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { daysAgo, gpgSigner } from '../support/gpg.ts';
import { ACCEPT, judgeWith, outcomeWith, REJECT, scoped } from '../support/judge.ts';
import { INDEX, MANIFEST, Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const release = await gpgSigner();
const signed = release.requirement();
const { host } = registry;
const settings = (value) => ({ files: { 'countersign.yaml': value } });
const indexOf = (path, ...manifests) =>
  registry.putManifest(path, 'outer', { schemaVersion: 2, mediaType: INDEX, manifests });

describe('scope lookup', () => {
  const order = [
    'a.b.example:5000/x/y:t',
    'a.b.example:5000/x/y',
    'a.b.example:5000/x',
    'a.b.example:5000',
    '*.b.example',
    '*.example',
    '',
  ];
  test.each(order.map((scope, index) => [scope, order.slice(index + 1)]))(
    '%j wins over every wider scope',
    async (scope, wider) => {
      const policy = (own, others) =>
        scoped({ ...Object.fromEntries(wider.map((each) => [each, others])), [scope]: own }, others);
      expect(await judge(order[0], policy(ACCEPT, REJECT))).toMatchObject({ outcome: 'allow', scope: `"${scope}"` });
      expect(await outcome(order[0], policy(REJECT, ACCEPT))).toBe('rejected');
    },
  );

  test.each([
    'a.b.example',
    'a.b.example:5000/x/',
    'a.b.example:5000/x/y:u',
    'a.b.example:500',
    '*.a.b.example',
    'b.example',
  ])('%j does not match', async (scope) => {
    expect(await judge(order[0], scoped({ [scope]: ACCEPT }))).toMatchObject({ outcome: 'rejected', scope: 'default' });
  });

  test.each([
    [
      'docker.io/library/bad',
      ['bad', 'library/bad:1', 'index.docker.io/bad', 'registry-1.docker.io/library/bad', 'DOCKER.IO:443/bad'],
    ],
    ['Bad.Example:443', ['bad.example/a', 'BAD.example:0443/a']],
    ['bad.example:5000', ['bad.example:05000/a']],
  ])('no spelling dodges %j', async (scope, images) => {
    for (const image of images) expect(await outcome(image, scoped({ [scope]: REJECT }, ACCEPT))).toBe('rejected');
  });

  test('two spellings of one scope must both hold', async () => {
    expect(await outcome('a.example/b', scoped({ 'a.example': ACCEPT, 'A.example': REJECT }))).toBe('rejected');
  });

  test('atomic scopes apply where no named docker scope does', async () => {
    const policy = (docker) => ({
      default: [ACCEPT],
      transports: { docker, atomic: { 'a.example/team': [REJECT] }, dir: { '': [REJECT] } },
    });
    expect(await outcome('a.example/team/app', policy({ '': [ACCEPT] }))).toBe('rejected');
    expect(await outcome('a.example/team/app', policy({ '*.example': [ACCEPT] }))).toBe('allow');
    expect(await outcome('a.example/other/app', policy({}))).toBe('allow');
  });

  test('an outright verdict costs no request', async () => {
    const image = registry.push();
    registry.requests.length = 0;
    for (const spelling of [image.ref, image.byDigest, image.pinned]) {
      expect(await outcome(spelling, ACCEPT)).toBe('allow');
      expect(await outcome(spelling, [signed, REJECT])).toBe('rejected');
    }
    expect(await outcome(image.byDigest, scoped({ [image.byDigest]: ACCEPT }))).toBe('allow');
    expect(await outcome(image.ref, scoped({ [image.byDigest]: REJECT }))).toBe('rejected');
    expect(await outcome(`${host}/Team/app`, ACCEPT)).toBe('invalid-reference');
    expect(registry.requests).toEqual([]);
  });
});

describe('a digest scope always wins', () => {
  test('by tag, by digest and by both', async () => {
    const image = await release.sign(registry.push());
    const sibling = await release.sign(registry.push(image.path, '2.0'));
    for (const wider of [signed, ACCEPT]) {
      const policy = scoped({ [host]: wider, [image.ref]: wider, [image.byDigest]: REJECT });
      for (const spelling of [image.ref, image.byDigest, image.pinned])
        expect(await judge(spelling, policy)).toMatchObject({ outcome: 'rejected', scope: `"${image.byDigest}"` });
      expect(await judge(sibling, policy)).toMatchObject({ outcome: 'allow', digest: sibling.digest });
    }
  });

  test('when it lets one build through', async () => {
    const image = registry.push();
    const policy = scoped({ [image.byDigest]: ACCEPT });
    expect(await judge(image, policy)).toMatchObject({ outcome: 'allow', digest: image.digest });
    expect(await outcome(registry.push(image.path, '2.0'), policy)).toBe('rejected');
  });

  test('when it was copied from a pinned pod', async () => {
    const image = registry.push();
    expect(await outcome(image, scoped({ [host]: ACCEPT, [image.pinned]: REJECT }))).toBe('rejected');
  });

  test('inside a signed index, at any depth and under any platform', async () => {
    const index = await release.sign(registry.pushIndex(['linux/amd64', 'unknown/unknown']));
    const outer = await release.sign(indexOf(index.path, index.descriptor));
    for (const banned of index.images) {
      const policy = scoped({ [host]: signed, [banned.byDigest]: REJECT });
      for (const spelling of [index.ref, index.byDigest, outer.ref])
        expect(await outcome(spelling, policy)).toBe('rejected');
    }
  });

  test('over the wider scope for one platform, and for no other', async () => {
    const index = registry.pushIndex();
    const policy = scoped({ [host]: signed, [index.images[1].byDigest]: ACCEPT });
    expect(await outcome(index, policy)).toBe('unsigned');
    await release.sign(index.images[0]);
    expect(await outcome(index, policy)).toBe('allow');
  });

  test('and another digest algorithm does not dodge it', async () => {
    const image = registry.push();
    const policy = scoped({ [host]: ACCEPT, [image.byDigest]: REJECT });
    const digest = `sha512:${'0'.repeat(128)}`;
    expect(await outcome(`${image.name}@${digest}`, policy)).toBe('invalid-reference');
    expect(await judge(indexOf(image.path, { ...image.descriptor, digest }), policy)).toMatchObject({
      verdict: 'error',
      outage: false,
    });
  });
});

describe('repo:tag@digest', () => {
  const exact = release.requirement({ signedIdentity: { type: 'matchExact' } });

  test('passes by its digest, whatever the tag', async () => {
    const image = await release.sign(registry.push());
    expect(await outcome(`${image.name}:absent@${image.digest}`, signed)).toBe('allow');
  });

  test('passes by its tag only while the tag leads there', async () => {
    const image = await release.sign(registry.push());
    expect(await outcome(image.pinned, [exact, { type: 'pinnedByDigest' }])).toBe('allow');
    await release.sign(registry.push(image.path));
    expect(await outcome(image.pinned, exact)).toBe('identity-mismatch');
  });

  test('a tag that is accepted, or excepted, vouches for no other digest', async () => {
    const dev = registry.push(undefined, 'dev');
    const smuggled = `${dev.ref}@${registry.push(dev.path).digest}`;
    const excepted = settings({ exceptions: [{ images: [dev.ref] }] });
    expect(await outcome(dev.pinned, scoped({ [host]: signed, [dev.ref]: ACCEPT }))).toBe('allow');
    expect(await outcome(smuggled, scoped({ [host]: signed, [dev.ref]: ACCEPT }))).toBe('unsigned');
    expect(await outcome(dev.pinned, signed, excepted)).toBe('allow');
    expect(await outcome(smuggled, signed, excepted)).toBe('unsigned');
  });
});

describe('indexes', () => {
  async function indexSigned(platforms, ...which) {
    const index = registry.pushIndex(platforms);
    for (const position of which) await release.sign(index.images[position]);
    return index;
  }

  test('a signed index needs no manifest fetch by digest', async () => {
    const index = await release.sign(registry.pushIndex());
    registry.requests.length = 0;
    expect(await outcome(index.byDigest, signed)).toBe('allow');
    expect(registry.requests.filter(({ path }) => path.includes('/manifests/'))).toEqual([]);
  });

  test('or else every platform must be signed', async () => {
    expect(await outcome(await indexSigned(undefined, 0, 1), signed)).toBe('allow');
    expect(await judge(await indexSigned(undefined, 0), signed)).toMatchObject({
      outcome: 'unsigned',
      reason: expect.stringContaining('for linux/arm64'),
    });
  });

  test('only unknown/unknown is skipped, and something must be left', async () => {
    expect(await outcome(await indexSigned(['linux/amd64', 'unknown/unknown'], 0), signed)).toBe('allow');
    for (const platform of ['linux/unknown', 'unknown/amd64', undefined])
      expect(await outcome(await indexSigned(['linux/amd64', platform], 0), signed)).toBe('unsigned');
    for (const platforms of [[], ['unknown/unknown']])
      expect(await outcome(await indexSigned(platforms), signed)).toBe('unsigned');
  });

  test.each([
    [['linux/amd64'], ['linux/amd64', 'linux/arm64', 'linux/386'], 'allow'],
    [['linux/amd64', 'linux/arm64'], ['linux/amd64', 'linux/arm64'], 'unsigned'],
    [['linux/s390x'], ['linux/amd64'], 'unsigned'],
    [['linux/amd64'], ['linux/amd64', 'Linux/x86_64'], 'unsigned'],
    [['linux/amd64'], ['linux/amd64', 'linux/amd64/v3'], 'unsigned'],
    [['linux/amd64'], ['linux/amd64/v4', 'linux/386'], 'unsigned'],
    [['linux/amd64'], ['linux/amd64', undefined], 'unsigned'],
    [['linux/arm/v7'], ['linux/arm/v7', 'linux/arm/v6'], 'allow'],
    [['linux/arm/v7'], ['linux/arm', 'linux/arm/v6'], 'unsigned'],
    [['linux/arm/v7'], ['linux/armhf/v7', 'linux/arm/v6'], 'unsigned'],
  ])('platforms %j, with only the first of %j signed: %s', async (platforms, offered, expected) => {
    expect(await outcome(await indexSigned(offered, 0), signed, settings({ platforms }))).toBe(expected);
  });

  test('each requirement chooses between the index and its platforms by itself', async () => {
    const ci = new CosignSigner();
    const index = await ci.sign(await indexSigned(undefined, 0, 1));
    expect(await outcome(index, [signed, ci.requirement()])).toBe('allow');
    expect(await outcome(index, { type: 'atLeast', count: 2, of: [signed, ci.requirement()] })).toBe('allow');
  });

  test('a nested index is judged down to its images', async () => {
    const inner = await indexSigned(undefined, 0);
    const outer = indexOf(inner.path, inner.descriptor);
    expect(await outcome(outer.byDigest, signed)).toBe('unsigned');
    await release.sign(inner.images[1]);
    expect(await outcome(outer.byDigest, signed)).toBe('allow');
  });

  test.each([
    ['is an image as well', (good, bad) => ({ mediaType: MANIFEST, manifests: [good], config: bad, layers: [] })],
    ['hides entries under another case', (good, bad) => ({ mediaType: INDEX, manifests: [good], Manifests: [bad] })],
    ['repeats a key', (good, bad) => `{"manifests": [${JSON.stringify(bad)}], "manifests": [${JSON.stringify(good)}]}`],
  ])('an index that %s is refused', async (_, make) => {
    const index = await indexSigned(undefined, 0);
    const tricky = registry.putManifest(
      index.path,
      'tricky',
      make(...index.images.map(({ descriptor }) => descriptor)),
      INDEX,
    );
    expect(await judge(tricky.byDigest, signed)).toMatchObject({
      verdict: 'error',
      outage: false,
      reason: expect.stringContaining('malformed'),
    });
  });
});

describe('image rules', () => {
  test('pinnedByDigest', async () => {
    const image = registry.push();
    const outcomes = await Promise.all(
      [image.ref, image.byDigest, image.pinned].map((each) => outcome(each, { type: 'pinnedByDigest' })),
    );
    expect(outcomes).toEqual(['condition-failed', 'allow', 'allow']);
  });

  test('tagNotIn sees the implied tag', async () => {
    expect(await outcome(`${host}/app`, { type: 'tagNotIn', tags: ['dev', 'latest'] })).toBe('condition-failed');
    expect(await outcome(`${host}/app`, { type: 'tagNotIn', tags: ['dev'] })).toBe('allow');
  });

  const nonRoot = { type: 'nonRootUser' };
  test.each(['', 'root', 'root:wheel', '0', '0:1000', '000', '+0', '-0', ' 0 ', ':1000', '4294967296', null])(
    'User %j is root',
    async (user) => {
      expect(await outcome(registry.push(undefined, '1', { user }), nonRoot)).toBe('condition-failed');
    },
  );

  test.each(['1000', 'app', '65532:0', '010'])('User %j is not', async (user) => {
    expect(await outcome(registry.push(undefined, '1', { user }), nonRoot)).toBe('allow');
  });

  test('a user that a runtime would read differently is refused', async () => {
    expect(
      await judge(registry.push(undefined, '1', { config: { config: { User: '1000', user: '0' } } }), nonRoot),
    ).toMatchObject({ verdict: 'error', outage: false });
  });

  test('nonRootUser looks at every platform', async () => {
    expect(await outcome(registry.pushIndex(), nonRoot)).toBe('allow');
    expect(await outcome(registry.pushIndex(undefined, { 'linux/arm64': { user: '0' } }), nonRoot)).toBe(
      'condition-failed',
    );
  });
});

describe('exceptions', () => {
  const image = registry.push();
  const under = (fields) =>
    outcome(image, signed, {
      ...settings({
        exceptions: [{ images: [image.name], namespaces: ['a'], until: daysAgo(-1).toISOString(), ...fields }],
      }),
      namespace: 'a',
    });

  test('images, namespaces and until each decide', async () => {
    expect(await under({})).toBe('allow');
    expect(await under({ images: [`${image.name}x`] })).toBe('unsigned');
    expect(await under({ namespaces: ['b'] })).toBe('unsigned');
    expect(await under({ until: daysAgo(1).toISOString() })).toBe('unsigned');
  });

  test('one for a digest holds by tag, for that digest alone', async () => {
    const exceptions = [{ images: [image.byDigest], reason: 'vendor build' }];
    expect(await judge(image, signed, settings({ exceptions }))).toMatchObject({
      outcome: 'allow',
      digest: image.digest,
      reason: expect.stringContaining('vendor build'),
    });
    expect(await outcome(registry.push(image.path, '2.0'), signed, settings({ exceptions }))).toBe('unsigned');
  });
});
