import { afterAll, describe, expect, test } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { compile, judgeWith, newVerifier, REJECT, scoped } from '../support/judge.ts';
import { NotationSigner } from '../support/notation.ts';
import { Registry } from '../support/registry.ts';

const [cache, origin] = [await Registry.start(), await Registry.start()];
afterAll(() => Promise.all([cache.close(), origin.close()]));
const [ci, notary] = [new CosignSigner(), await NotationSigner.create()];
const judge = judgeWith(cache, {
  'registries.conf': cache.policyFiles['registries.conf'] + origin.policyFiles['registries.conf'],
});
/** The same build at another path of the origin, where it can be signed. */
const at = (image, path) => ({ ...image, registry: origin, path });

describe.each([
  ['cosignSigned', (image) => ci.sign(image), (more) => ci.requirement(more), 'unsigned'],
  ['notationSigned', (image) => notary.sign(image), (more) => notary.requirement(more), 'unsigned'],
  [
    'attested',
    (image) => ci.attest(image),
    (more) => ci.requirement({ type: 'attested', predicateType: VULN, ...more }),
    'attestation-missing',
  ],
])('%s', (_, sign, requirement, missing) => {
  const under = (scope, path) => scoped({ [scope]: requirement({ signatureRepository: `${origin.host}/${path}` }) });

  test("a * is the image's path below its scope", async () => {
    const image = cache.push('hub/vendor/app');
    await sign(at(image, 'vendor/app'));
    expect(
      await judge(image, under(`${cache.host}/hub`, '*'), { verifier: newVerifier({ explain: true }) }),
    ).toMatchObject({
      outcome: 'allow',
      steps: expect.arrayContaining([expect.stringContaining(`looked for at ${origin.host}/vendor/app`)]),
    });
    expect((await judge(image, under(`${cache.host}/hub/vendor`, 'vendor/*'))).outcome).toBe('allow');
    expect((await judge(image, under(image.name, 'vendor/app/*'))).outcome).toBe('allow');
    expect((await judge(image, under(cache.host, '*'))).outcome).toBe(missing);
    expect((await judge(image, requirement())).outcome).toBe(missing);
  });

  test('the field alone turns an allow into a denial', async () => {
    const image = await sign(cache.push());
    expect((await judge(image, requirement())).outcome).toBe('allow');
    expect((await judge(image, under(cache.host, 'signatures'))).outcome).toBe(missing);
  });
});

test('scopes that share a requirement each fill in their own path, also inside a group', async () => {
  const shared = { type: 'anyOf', of: [REJECT, ci.requirement({ signatureRepository: `${origin.host}/*/signs` })] };
  const policy = scoped({ [`${cache.host}/a`]: shared, [`${cache.host}/b/c`]: shared });
  for (const path of ['a/web', 'b/c/web']) {
    const image = cache.push(path);
    await ci.sign(at(image, 'web/signs'));
    expect((await judge(image, policy)).outcome).toBe('allow');
  }
});

test('an image for which only the host would be left is refused', async () => {
  const image = cache.push();
  expect(
    await judge(image, scoped({ [image.name]: ci.requirement({ signatureRepository: `${origin.host}/*` }) })),
  ).toMatchObject({
    outcome: 'rejected',
    reason: expect.stringContaining('gives no valid name'),
  });
});

test.each(['', '*.example.com', 'a.example/team-*', 'a.example/app:1', `a.example/app@sha256:${'0'.repeat(64)}`])(
  'a * is invalid under the scope "%s"',
  async (scope) => {
    const requirement = { type: 'allOf', of: [ci.requirement({ signatureRepository: 'docker.io/*' })] };
    expect((await compile({ 'policy.json': scoped({ [scope]: requirement }) })).problem).toContain(
      'plain host or path',
    );
    expect((await compile({ 'policy.json': scoped({}, requirement) })).problem).toMatch(
      /default: .*plain host or path/,
    );
  },
);

test.each([
  '*',
  '*/app',
  'team/*',
  '*.example.com/app',
  'a.example*',
  'a.example/*/*',
  'a.example/*:1',
  'a.example/A*',
])('the signatureRepository %s is invalid', async (signatureRepository) => {
  const policy = await compile({ 'policy.json': scoped({ 'a.example': ci.requirement({ signatureRepository }) }) });
  expect(policy.problem).toContain('signatureRepository: ');
});
