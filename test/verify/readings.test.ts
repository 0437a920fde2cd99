// Names, files and platforms that a node may read in another way than a first look suggests.
import { afterAll, describe, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { ACCEPT, compile, judgeWith, outcomeWith, REJECT, scoped } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';

const [registry, mirror] = [await Registry.start(), await Registry.start()];
afterAll(() => Promise.all([registry.close(), mirror.close()]));
const [judge, outcome, ci] = [judgeWith(registry), outcomeWith(registry), new CosignSigner()];
const OPEN = scoped({}, ACCEPT);
const conf = (text) => ({ files: { 'registries.conf': text } });
const table = (location, more = '') => `[[registry]]\nlocation = "${location}"\ninsecure = true\n${more}\n`;

test.each([
  ['sha256:4f', 'invalid-reference'],
  [`sha256:${'4f'.repeat(32)}`, 'invalid-reference'],
  ['4f4f4f4', 'invalid-reference'],
  ['cafe', 'allow'],
  ['sha256:stable', 'allow'],
  ['team/sha256:4f', 'allow'],
])('%s, which may be an image ID: %s', async (image, expected) => expect(await outcome(image, OPEN)).toBe(expected));

test('every spelling of an IPv6 address meets its scope', async () => {
  const policy = scoped({ '[fd00::a]:5000': REJECT }, ACCEPT);
  const spellings = ['[fd00::a]:5000', '[FD00:0:0:0::000A]:5000', '[fd00::a]', '[::ffff:a00:1]', '[fd00::a::b]'];
  expect(await Promise.all(spellings.map((host) => outcome(`${host}/app`, policy)))).toEqual([
    'rejected',
    'rejected',
    'allow',
    'invalid-reference',
    'invalid-reference',
  ]);
});

test("atomic's catch-all adds to the default, and takes nothing from it", async () => {
  const under = (fallback, atomic) =>
    outcome('quay.example/app', { default: [fallback], transports: { atomic: { '': [atomic] } } });
  const noLatest = { type: 'tagNotIn', tags: ['latest'] };
  expect(await under(noLatest, ACCEPT)).toBe('condition-failed');
  expect(await under(ACCEPT, noLatest)).toBe('condition-failed');
  expect(await under(ACCEPT, ACCEPT)).toBe('allow');
  expect(await under(noLatest, { type: 'tagNotIn', tags: ['old'] })).toBe('condition-failed');
});

test.each([
  ['linux/amd64/v3', ['linux/amd64/v3'], ['linux/amd64'], 'unsigned'],
  ['linux/amd64/v3', ['linux/amd64/v3'], ['linux/386'], 'unsigned'],
  ['linux/amd64/v3', ['linux/amd64/v3', 'linux/amd64'], ['linux/amd64/v4', 'linux/386'], 'allow'],
  ['linux/arm64/v9', ['linux/arm64/v9'], ['linux/arm64/v8'], 'unsigned'],
  ['linux/arm64/v8', ['linux/arm64/v8'], ['linux/arm64/v8.0'], 'unsigned'],
  ['linux/arm/v7', ['linux/arm/v7'], ['linux/armhf/v6'], 'unsigned'],
  ['linux/arm/v7', ['linux/arm/v7'], ['linux/arm/v6'], 'allow'],
])('for %s, with %j signed and %j not: %s', async (platform, signed, unsigned, expected) => {
  const index = registry.pushIndex([...signed, ...unsigned]);
  for (const image of index.images.slice(0, signed.length)) await ci.sign(image);
  expect(await outcome(index, ci.requirement(), { files: { 'countersign.yaml': { platforms: [platform] } } })).toBe(
    expected,
  );
});

describe('registries.conf', () => {
  test('keys count in any case, and two spellings of one are refused', async () => {
    expect(
      await outcome('quay.example/app', OPEN, conf('[[REGISTRY]]\nLocation = "quay.example"\n"bloc\u212Aed" = true')),
    ).toBe('rejected');
    const { problem } = await compile({
      'policy.json': OPEN,
      'registries.conf': table('quay.example', 'blocked = false\nBlocked = true'),
    });
    expect(problem).toContain('"blocked" stands twice');
  });

  test('a block holds whether or not the drop-ins for root are read', async () => {
    const [blocked, open] = [table('quay.example', 'blocked = true'), table('quay.example')];
    const under = (general, rootful) =>
      outcome('quay.example/app', OPEN, {
        files: { 'registries.conf.d/1.conf': general, 'registries.rootful.conf.d/2.conf': rootful },
      });
    expect(await under(open, blocked)).toBe('rejected');
    expect(await under(blocked, open)).toBe('rejected');
    expect(await under(open, open)).toBe('allow');
  });

  test('also where the other reading opens a part of it', async () => {
    const files = {
      'registries.conf': table('quay.example', 'blocked = true'),
      'registries.rootful.conf.d/2.conf': table('quay.example/team'),
    };
    expect(await outcome('quay.example/team/app', OPEN, { files })).toBe('rejected');
  });

  test('blocked closes one endpoint, and the others still serve', async () => {
    const config = { os: 'linux' };
    const image = registry.push('team/app', '1.0', { config });
    await ci.sign(mirror.push('cache/app', '1.0', { config }));
    const withMirror = (more) =>
      `${table(`${registry.host}/team`, more)}[[registry.mirror]]\nlocation = "${mirror.host}/cache"\ninsecure = true\n`;
    registry.requests.length = 0;
    expect(await outcome(image, ci.requirement(), conf(withMirror('blocked = true')))).toBe('allow');
    expect(await outcome(`${image.name}:2.0`, ci.requirement(), conf(withMirror('blocked = true')))).toBe(
      'image-not-found',
    );
    expect(registry.requests).toEqual([]);
    const noMirror = table(mirror.host, 'blocked = true');
    expect(await outcome(image, ci.requirement(), conf(withMirror() + noMirror))).toBe('unsigned');
    expect(await outcome(image, ACCEPT, conf(withMirror('blocked = true') + noMirror))).toBe('rejected');
  });

  test('a denial names the mirror that lacks the signature', async () => {
    mirror.push('cache/bare');
    const mirrored = `${table(`${registry.host}/team`)}[[registry.mirror]]\nlocation = "${mirror.host}/cache"\ninsecure = true\n`;
    expect((await judge(`${registry.host}/team/bare:1.0`, ci.requirement(), conf(mirrored))).reason).toContain(
      `looked for at ${mirror.host}/cache/bare alone`,
    );
  });
});

describe('a short name with an alias', () => {
  const aliased = (name) =>
    conf(
      `[aliases]\n"${name}" = "${registry.host}/vendor/${name}"\n${table(registry.host)}${table(mirror.host, 'prefix = "docker.io"')}`,
    );

  test('must pass as the alias and as Docker Hub', async () => {
    const under = (alias, hub, image = 'base:1') =>
      outcome(image, scoped({ [registry.host]: alias, 'docker.io': hub }), aliased('base'));
    expect(await under(ACCEPT, ACCEPT)).toBe('allow');
    expect(await under(REJECT, ACCEPT)).toBe('rejected');
    expect(await under(ACCEPT, REJECT)).toBe('rejected');
    expect(await under(REJECT, ACCEPT, 'docker.io/library/base:1')).toBe('allow');
  });

  test('can be pinned only if both lead to one build', async () => {
    const config = { os: 'linux' };
    for (const [name, options] of Object.entries({ same: { config }, differs: {} })) {
      await ci.sign(registry.push(`vendor/${name}`, '1', options));
      await ci.sign(mirror.push(`library/${name}`, '1', options));
    }
    const under = (name, willBePinned) =>
      judge(`${name}:1`, scoped({}, ci.requirement()), { ...aliased(name), willBePinned });
    expect(await under('same', true)).toMatchObject({ outcome: 'allow', digest: expect.any(String) });
    expect((await under('differs', true)).outcome).toBe('condition-failed');
    expect((await under('differs', false)).outcome).toBe('allow');
  });

  test('is removed by an empty one in a later file', async () => {
    const files = { ...aliased('base').files, 'registries.conf.d/9.conf': '[aliases]\nbase = ""' };
    expect(await outcome('base', scoped({ 'docker.io': ACCEPT }), { files })).toBe('allow');
  });
});

describe('a trailing *', () => {
  const digest = `sha256:${'a'.repeat(64)}`;
  test.each([
    ['team/web:1', { 'team/w*': REJECT }, 'rejected'],
    ['team/web/job:1', { 'team/w*': REJECT }, 'rejected'],
    [`team/web@${digest}`, { 'team/w*': REJECT }, 'rejected'],
    ['team/api:1', { 'team/w*': REJECT }, 'allow'],
    ['team/web:1', { 'team/w*': REJECT, 'team/web': ACCEPT }, 'allow'],
    ['team/web:1', { 'team/web*': REJECT, 'team/web': ACCEPT }, 'allow'],
    ['team/web:1', { 'team/w*': REJECT, team: ACCEPT }, 'rejected'],
    ['team/web:rc-1', { 'team/web:rc*': REJECT, 'team/web': ACCEPT }, 'rejected'],
    ['team/web:1', { 'team/web:rc*': REJECT }, 'allow'],
    ['team/web:1', { '*': REJECT }, 'rejected'],
  ])('%s under %j: %s', async (name, scopes, expected) => {
    const full = Object.fromEntries(Object.entries(scopes).map(([scope, rule]) => [`quay.example/${scope}`, rule]));
    expect(await outcome(`quay.example/${name}`, scoped(full, ACCEPT))).toBe(expected);
  });

  test('works in an exception, and never in a host', async () => {
    const excepting = (scope) => ({ files: { 'countersign.yaml': { exceptions: [{ images: [scope] }] } } });
    expect(await outcome('quay.example/team/web:1', scoped({}), excepting('quay.example/team/w*'))).toBe('allow');
    expect(await outcome('quay.example/team/api:1', scoped({}), excepting('quay.example/team/w*'))).toBe('rejected');
    expect(await outcome('quay.example.org/web:1', scoped({}), excepting('quay.example*'))).toBe('rejected');
    expect(await outcome('quay.example.org/web:1', scoped({ 'quay.example*': ACCEPT }))).toBe('rejected');
  });
});
