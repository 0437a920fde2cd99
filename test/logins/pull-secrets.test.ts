import { afterAll, describe, expect, test } from 'vitest';
import { keychainOfSecret } from '../../src/logins/kubelet-keyring.ts';
import { parseImage } from '../../src/image/reference.ts';
import { CosignSigner } from '../support/cosign.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap, pullSecret } from '../support/kube-api.ts';
import { Registry } from '../support/registry.ts';
import { deployment, podWith, startWebhook } from '../support/webhook.ts';

describe('logins match as in the kubelet', () => {
  const usersFor = (image, keys) =>
    keychainOfSecret(pullSecret('n', 's', Object.fromEntries(keys.map((key) => [key, { username: key }]))))
      .lookup(parseImage(image))
      .map(({ username }) => username);

  test.each([
    ['a.example', 'a.example/app', true],
    ['https://a.example/v2/', 'a.example/app', true],
    ['https://index.docker.io/v1/', 'busybox', true],
    ['*.example', 'a.example/app', true],
    ['*.example', 'a.b.example/app', false],
    ['app-*-eu.example', 'app-1-eu.example/app', true],
    ['app-*-eu.example', 'app-eu.example/app', false],
    ['a.example', 'a.example:5000/app', false],
    ['a.example:5000', 'a.example/app', false],
    ['a.example', 'a.example.evil/app', false],
    ['a.example/team', 'a.example/team-other/app', true],
    ['a.example/team', 'a.example/other/app', false],
  ])('%s for %s: %s', (key, image, matches) => expect(usersFor(image, [key]).length > 0).toBe(matches));

  test('the most specific comes first', () => {
    expect(usersFor('a.example/team/app', ['*.example', 'a.example/team', 'a.example'])).toEqual([
      'a.example/team',
      'a.example',
      '*.example',
    ]);
  });

  test('the old Secret type is read, and no other is', () => {
    const data = { '.dockercfg': btoa(JSON.stringify({ 'a.example': { auth: btoa('u:p:q') } })) };
    expect(keychainOfSecret({ type: 'kubernetes.io/dockercfg', data }).lookup(parseImage('a.example/app'))).toEqual([
      { username: 'u', password: 'p:q' },
    ]);
    expect(keychainOfSecret({ ...pullSecret('n', 's', {}), type: 'Opaque' })).toBeUndefined();
  });
});

describe('a private image', async () => {
  const [registry, api] = [
    await Registry.start({ auth: 'bearer', users: { robot: 'top-secret' } }),
    await FakeKubeApi.start(),
  ];
  afterAll(() => Promise.all([registry.close(), api.close()]));
  const ci = new CosignSigner();
  const [image, common] = [await ci.sign(registry.push()), await ci.sign(registry.push('common/base'))];
  const login = { auth: btoa('robot:top-secret') };
  api.put(
    'configmaps',
    policyConfigMap('countersign', 'main', { ...registry.policyFiles, 'policy.json': scoped({}, ci.requirement()) }),
  );
  api.put('secrets', pullSecret('team', 'pull', { [registry.host]: login }));
  api.put('secrets', pullSecret('countersign', 'shared', { [`${registry.host}/common`]: login }));
  api.put('serviceaccounts', {
    metadata: { namespace: 'team', name: 'builder' },
    imagePullSecrets: [{ name: 'pull' }],
  });
  const webhook = await startWebhook(['--kubeconfig', api.kubeconfig, '--pull-secret', 'shared']);
  const answer = async (namespace, spec, wanted = image) =>
    (await webhook.validate(deployment('web', wanted, spec), { namespace })).status?.message ?? 'admitted';
  const listing = (...names) => ({ imagePullSecrets: names.map((name) => ({ name })) });

  test("is pulled with the pod's secrets, its ServiceAccount's, or a cluster-wide one", async () => {
    expect(await answer('team', listing('absent', 'pull'))).toBe('admitted');
    expect(await answer('team', { serviceAccountName: 'builder' })).toBe('admitted');
    expect(await answer('team', {})).toContain('unauthorized');
    expect(await answer('other', {}, common)).toBe('admitted');
  });

  test("is not pulled with another namespace's, by any name", async () => {
    expect(await answer('other', listing('pull'))).toMatch(/unauthorized.*no pull secret "pull"/);
    expect(await answer('other', listing('../../team/secrets/pull', '..', 'pull?watch=true'))).toContain(
      'unauthorized',
    );
    expect(await answer('other', listing(...Array.from({ length: 65 }, (_, index) => `s${index}`)))).toContain(
      'pullSecretsPerPod',
    );
  });

  test("is not held up by another pod's impossible secret name", async () => {
    api.put('secrets', pullSecret('team', 'fresh', { [registry.host]: login }));
    expect(await answer('other', listing('x'.repeat(100_000), '\ud800'))).toContain('no pull secret');
    expect(await answer('team', listing('fresh'))).toBe('admitted');
  });

  test('is still pulled while the API server is silent', async () => {
    api.intercept = (request) => !request.url.includes('configmaps');
    await expect
      .poll(
        async () => (
          await answer('team', listing('pull')),
          webhook.metric('countersign_cache_requests_total', { cache: 'secrets', result: 'stale' })
        ),
      )
      .toBeGreaterThan(0);
    expect(await answer('team', listing('pull'), await ci.sign(registry.push()))).toBe('admitted');
    api.intercept = undefined;
  });

  test('is refused soon after its Secret is deleted', async () => {
    api.remove('secrets', 'team/pull');
    await expect.poll(() => answer('team', listing('pull'))).toContain('unauthorized');
  });

  test('and all along, Secrets were read one by one and never logged', () => {
    const asked = api.requests.filter((request) => request.includes('secrets'));
    expect(asked.length).toBeGreaterThan(3);
    for (const request of asked) expect(request).toMatch(/^GET \/api\/v1\/namespaces\/\w+\/secrets\/[^/?]+$/);
    expect(JSON.stringify(webhook.logs())).not.toMatch(new RegExp(`top-secret|${login.auth}|Bearer`));
  });
});

describe('a dry run before its login exists', async () => {
  const [registry, api] = [
    await Registry.start({ auth: 'basic', users: { robot: 'right' } }),
    await FakeKubeApi.start(),
  ];
  afterAll(() => Promise.all([registry.close(), api.close()]));
  const ci = new CosignSigner();
  const image = await ci.sign(registry.push());
  const policy = { ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: ci.requirement() }) };
  const putSecret = (name, password) =>
    api.put('secrets', pullSecret('default', name, { [registry.host]: { username: 'robot', password } }));
  api.put('configmaps', policyConfigMap('countersign', 'main', policy));
  putSecret('wrong', 'wrong');
  api.put('secrets', { metadata: { namespace: 'default', name: 'opaque' }, type: 'Opaque' });
  api.put('serviceaccounts', { metadata: { namespace: 'default', name: 'default' } });
  api.put('serviceaccounts', {
    metadata: { namespace: 'default', name: 'early' },
    imagePullSecrets: [{ name: 'coming' }],
  });
  const webhook = await startWebhook(['--kubeconfig', api.kubeconfig, '--pull-secret', 'shared-and-absent']);
  const pulling = (...names) => ({ imagePullSecrets: names.map((name) => ({ name })) });
  const dryRun = (spec) => webhook.validate(deployment('web', image, spec), { dryRun: true });

  test.each([
    [pulling('coming'), 'the pull secret "coming"'],
    [pulling('wrong', 'coming'), 'the pull secret "coming"'],
    // Or the answer would tell which Secrets exist.
    [pulling('opaque'), 'the pull secret "opaque"'],
    [{ serviceAccountName: 'coming' }, 'the ServiceAccount "coming"'],
    [{ serviceAccountName: 'early' }, 'the pull secret "coming"'],
  ])('passes with a warning: %j', async (spec, absent) => {
    expect(await dryRun(spec)).toMatchObject({
      allowed: true,
      warnings: [expect.stringContaining(`passes unverified, because ${absent}`)],
    });
    expect((await webhook.validate(deployment('web', image, spec))).status.message).toContain('unauthorized');
  });

  test.each([
    ['with a wrong login', pulling('wrong')],
    ['with no login at all', {}],
    [
      'beside another failure',
      { ...pulling('coming'), initContainers: [{ name: 'other', image: 'other.invalid/app:1' }] },
    ],
  ])('is refused %s', async (_, spec) => expect((await dryRun(spec)).status.message).toContain('unauthorized'));

  test('is refused for a Pod', async () => {
    const object = podWith({ containers: [{ name: 'app', image: image.ref }], ...pulling('coming') });
    expect((await webhook.validate(object, { dryRun: true })).allowed).toBe(false);
  });

  test('does not hide the Secret from the real request, which follows at once', async () => {
    expect((await dryRun(pulling('applied'))).allowed).toBe(true);
    putSecret('applied', 'right');
    expect(await webhook.validate(deployment('web', image, pulling('applied')))).toEqual({
      uid: expect.any(String),
      allowed: true,
    });
  });
});
