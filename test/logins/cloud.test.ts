import { chmodSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ExpiringCache } from '../../src/cloud/expiring.ts';
import { cloudRegistryOf } from '../../src/image/cloud-hosts.ts';
import { PolicySet } from '../../src/policy/in-force/policy-set.ts';
import { FakeClouds, HOSTS, LOOK_ALIKES } from '../support/clouds.ts';
import { CosignSigner } from '../support/cosign.ts';
import { compile, scoped } from '../support/judge.ts';
import { FakeKubeApi } from '../support/kube-api.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { listen } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { startWebhook } from '../support/webhook.ts';

const [clouds, ci] = [await FakeClouds.start(), new CosignSigner()];
afterAll(clouds.close);
beforeEach(
  () =>
    void Object.assign(clouds, { calls: [], requests: [], answers: {}, lifetimeS: 3600, onRegistryRequest: undefined }),
);
// The policy names every host, so that none is ever looked up in DNS.
const files = {
  'policy.json': scoped(
    Object.fromEntries([...Object.values(HOSTS), ...LOOK_ALIKES].map((host) => [host, ci.requirement()])),
  ),
};
const policy = scratch(files);
const signedAt = async (host) => `${host}/${(await ci.sign(clouds.registry.push())).path}:1.0`;
const sentLogins = () => clouds.requests.filter(({ url, authorization }) => url.startsWith('/v2/') && authorization);

async function verify(images, env, ...flags) {
  const { stdout, stderr } = await countersign(['verify', '--policy', policy, '-o', 'json', ...flags, ...images], {
    env,
  });
  expect(stdout + stderr).not.toMatch(/secret-|projected/);
  return JSON.parse(stdout).images.map(({ code, reason }) => ({ outcome: code ?? 'allow', reason }));
}

describe.each([
  ['aws', 'GetAuthorizationToken', /Pod Identity needs ecr:GetAuthorizationToken/],
  ['google', 'token', /workload identity needs roles\/artifactregistry/],
  ['azure', 'exchange', /identity client needs the role AcrPull/],
])('%s', (cloud, loginCall, advice) => {
  const [host, env] = [HOSTS[cloud], clouds.identities[cloud]];

  test('images share one login, and without the flag none is tried', async () => {
    const images = [await signedAt(host), await signedAt(host), `${host}/${clouds.registry.push().path}:1.0`];
    expect(await verify(images.slice(0, 1), env)).toEqual([
      { outcome: 'unauthorized', reason: expect.stringContaining(`--cloud-login ${host}`) },
    ]);
    expect(clouds.calls).toEqual([]);
    expect((await verify(images, env, '--cloud-login', host)).map(({ outcome }) => outcome)).toEqual([
      'allow',
      'allow',
      'unsigned',
    ]);
    expect(clouds.calls.filter((call) => call === loginCall)).toHaveLength(1);
  });

  test('a refusal by the cloud or by the registry names the identity and its permission', async () => {
    const refused = [{ outcome: 'unauthorized', reason: expect.stringMatching(advice) }];
    clouds.answers[loginCall] = [403, { __type: 'AccessDeniedException', message: 'no' }];
    // Google's token is the identity itself, so no permission on a registry would get one.
    const noToken = [{ outcome: 'unauthorized', reason: expect.stringContaining("could not sign in with the pod's") }];
    expect(await verify([await signedAt(host)], env, '--cloud-login', host)).toEqual(
      cloud === 'google' ? noToken : refused,
    );
    clouds.answers = {};
    clouds.onRegistryRequest = ({ headers }, response) => headers.authorization && response.writeHead(403).end();
    expect(await verify([await signedAt(host)], env, '--cloud-login', host)).toEqual(refused);
  });

  test('a login that the registry withdraws is replaced, but not for every refusal', async () => {
    const webhook = await startWebhook(['--policy', policy, '--cloud-login', host], { env });
    onTestFinished(() => webhook.stop());
    const image = await signedAt(host);
    expect(await webhook.admits(await signedAt(host))).toBe(true);
    for (const user of Object.keys(clouds.registry.options.users)) clouds.registry.options.users[user] = 'withdrawn';
    await expect.poll(() => webhook.admits(image), { interval: 200 }).toBe(true);
    expect(clouds.calls.filter((call) => call === loginCall)).toHaveLength(2);
  });

  test('a login that is throttled once still comes, and one that keeps failing blames no permission', async () => {
    const answers = [[429, { __type: 'ThrottlingException' }, { 'retry-after': '1' }]];
    clouds.answers[loginCall] = () => answers.pop();
    expect(await verify([await signedAt(host)], env, '--cloud-login', host)).toMatchObject([{ outcome: 'allow' }]);
    clouds.answers[loginCall] = [503, { message: 'later' }];
    const args = ['verify', '--policy', policy, '--cloud-login', host, '-o', 'json', await signedAt(host)];
    const [{ message }] = JSON.parse((await countersign(args, { env })).stdout).images;
    expect(message).toContain('That service is failing');
    expect(message).not.toMatch(/needs|credentials/);
  });

  test('its token follows no redirect, and goes to no token service on another host', async () => {
    const elsewhere = `https://${LOOK_ALIKES[0]}`;
    for (const divert of [
      ({ url, headers }, response) =>
        headers.authorization && response.writeHead(307, { location: elsewhere + url }).end(),
      (_, response) => response.writeHead(401, { 'www-authenticate': `Bearer realm="${elsewhere}/v2/token"` }).end(),
    ]) {
      clouds.onRegistryRequest = (request, response) => request.headers.host === host && divert(request, response);
      expect((await verify([await signedAt(host)], env, '--cloud-login', host))[0].outcome).toBe('unauthorized');
    }
    expect(clouds.requests.some((each) => each.host === LOOK_ALIKES[0])).toBe(true);
    expect(sentLogins().filter((each) => each.host !== host)).toEqual([]);
  });
});

test('a refusal in which AWS quotes the request does not show the session token', async () => {
  const message = 'The signature does not match.\n\nIt should have been\nx-amz-security-token:secret-session';
  clouds.answers.GetAuthorizationToken = [400, { __type: 'InvalidSignatureException', message }];
  const [{ reason }] = await verify([await signedAt(HOSTS.aws)], clouds.identities.aws, '--cloud-login', HOSTS.aws);
  expect(reason).toContain('The signature does not match.');
});

test("a namespace policy's CA does not vouch for a cloud's registry", async () => {
  const [ours, theirs] = [await certify({ ca: true }), await certify({ ca: true })];
  const trusting = ({ pem }, more) =>
    compile({ ...files, 'countersign.yaml': { registryCAs: [{ caData: pem }] } }, more);
  const own = await trusting(theirs, { namespace: 'shop' });
  const [, { registryConfig }] = new PolicySet([await trusting(ours)]).select('shop', {}, [own]);
  const trusted = (host) => registryConfig.authoritiesFor([host]).map((pem) => pem.trim());
  expect(trusted(HOSTS.aws)).toEqual([ours.pem.trim()]);
  expect(trusted('registry.example.com')).toEqual([theirs.pem.trim(), ours.pem.trim()]);
});

test('no token goes to a look-alike host, or to one that is marked insecure, however wide the pattern', async () => {
  const env = { ...clouds.identities.aws, ...clouds.identities.google, ...clouds.identities.azure };
  const patterns = ['*.*.*', '*.*.*.*.*', '*.*.*.*.*.*'].flatMap((pattern) => ['--cloud-login', pattern]);
  const outcomes = await verify(await Promise.all(LOOK_ALIKES.map(signedAt)), env, ...patterns);
  expect(new Set(outcomes.map(({ outcome }) => outcome))).toEqual(new Set(['unauthorized']));
  const insecure = scratch({
    ...files,
    'registries.conf': `[[registry]]\nlocation = "${HOSTS.google}"\ninsecure = true`,
  });
  expect(
    (await countersign(['verify', '--policy', insecure, ...patterns, await signedAt(HOSTS.google)], { env })).status,
  ).toBe(3);
  expect(clouds.calls).toEqual([]);
  expect(sentLogins()).toEqual([]);
  expect((await countersign(['verify', '--policy', policy, '--cloud-login', LOOK_ALIKES[0], 'app'])).stderr).toContain(
    '--credential-provider-config',
  );
});

test.each([
  [
    '123456789012.dkr-ecr-fips.us-gov-west-1.on.aws',
    { cloud: 'aws', region: 'us-gov-west-1', isFips: true, isDualStack: true },
  ],
  [
    '123456789012.dkr.ecr.cn-north-1.amazonaws.com.cn',
    { cloud: 'aws', region: 'cn-north-1', isFips: false, isDualStack: false },
  ],
  ['eu.gcr.io', { cloud: 'google' }],
  ['team-a1b2.westeurope.geo.azurecr.io', { cloud: 'azure' }],
  ...[
    'team.azurecr.io:8443',
    'team.westeurope.data.azurecr.io',
    'evil.gcr.io',
    'xgcr.io',
    `${HOSTS.aws}.example.com`,
  ].map((host) => [host, undefined]),
])('%s is run by %j', (host, expected) => expect(cloudRegistryOf(host)).toEqual(expected));

test("a user's own credentials work: AWS keys, an Entra secret, and the Azure CLI", async () => {
  const bin = scratch({ az: '#!/bin/sh\necho "{\\"accessToken\\": \\"secret-entra-for-$6\\"}"' });
  chmodSync(`${bin}/az`, 0o755);
  for (const [host, env] of [
    [HOSTS.aws, { AWS_ACCESS_KEY_ID: 'laptop', AWS_SECRET_ACCESS_KEY: 'key' }],
    [HOSTS.azure, { AZURE_CLIENT_ID: 'client', AZURE_TENANT_ID: 'tenant', AZURE_CLIENT_SECRET: 'key' }],
    [HOSTS.azure, { PATH: bin }],
  ])
    expect(
      (await verify([await signedAt(host)], { ...clouds.network, ...env }, '--cloud-login', host))[0].outcome,
    ).toBe('allow');
});

test('inspect and audit log in too', async () => {
  const [image, api] = [await signedAt(HOSTS.azure), await FakeKubeApi.start()];
  onTestFinished(api.close);
  api.put('pods', runningPod({ namespace: 'shop', name: 'web', image }));
  const status = async (...args) =>
    (
      await countersign([...args, '--policy', policy, '--cloud-login', '*.azurecr.io'], {
        env: clouds.identities.azure,
      })
    ).status;
  expect(await status('inspect', image)).toBe(0);
  expect(await status('audit', '--kubeconfig', api.kubeconfig)).toBe(0);
});

test('the webhook renews a login, and keeps its verdicts through that', async () => {
  clouds.lifetimeS = 10;
  const webhook = await startWebhook(['--policy', policy, '--cloud-login', HOSTS.aws], { env: clouds.identities.aws });
  onTestFinished(() => webhook.stop());
  const { path, digest } = await ci.sign(clouds.registry.push());
  const first = `${HOSTS.aws}/${path}@${digest}`;
  expect(await webhook.admits(first)).toBe(true);
  await sleep(5500);
  await expect.poll(async () => webhook.admits(await signedAt(HOSTS.aws))).toBe(true);
  expect(clouds.calls.filter((call) => call === 'GetAuthorizationToken').length).toBeGreaterThan(1);
  clouds.requests.length = 0;
  expect(await webhook.admits(first)).toBe(true);
  expect(clouds.requests.filter(({ url }) => url.includes(path))).toEqual([]);
});

test.each([
  ['irsa', HOSTS.aws, 'AssumeRoleWithWebIdentity'],
  ['google', HOSTS.google, 'token'],
])('%s: a call for the identity that is never answered holds up no later login', async (identity, host, call) => {
  // K_SERVICE makes Google's library act as on Google's machines, where it sets no time limit.
  const env = { ...clouds.identities[identity], K_SERVICE: 'test' };
  const webhook = await startWebhook(['--policy', policy, '--cloud-login', host], { env });
  onTestFinished(() => webhook.stop());
  const image = await signedAt(host);
  clouds.answers[call] = new Promise(() => {});
  const first = webhook.admits(image);
  await expect.poll(() => clouds.calls).toContain(call);
  clouds.answers = {};
  await first;
  await expect.poll(() => webhook.admits(image)).toBe(true);
});

test('with no AWS_REGION, an image in a region that does not exist spoils no other login', async () => {
  const nowhere = HOSTS.aws.replace('eu-west-1', 'xx-none-1');
  const both = scratch({ 'policy.json': scoped({ [nowhere]: ci.requirement(), [HOSTS.aws]: ci.requirement() }) });
  const flags = ['--policy', both, '--cloud-login', HOSTS.aws.replace('eu-west-1', '*')];
  const webhook = await startWebhook(flags, { env: clouds.identities.irsa });
  onTestFinished(() => webhook.stop());
  expect(await webhook.admits(await signedAt(nowhere))).toBe(false);
  const image = await signedAt(HOSTS.aws);
  await expect.poll(() => webhook.admits(image)).toBe(true);
});

test('a token is renewed ahead of its expiry, and serves on until then if that fails', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => vi.useRealTimers());
  const cache = new ExpiringCache();
  const after = (minutes, value) => {
    vi.setSystemTime(Date.now() + minutes * 60_000);
    return cache
      .get('', async () => (value ? { value, expiresAt: Date.now() + 3_600_000 } : Promise.reject(new Error('down'))))
      .finally(() => sleep(1));
  };
  expect(await after(0, 'a')).toBe('a');
  expect(await after(10, 'b')).toBe('a');
  expect(await after(15, 'c')).toBe('a');
  expect(await after(0, 'd')).toBe('c');
  expect(await after(50)).toBe('c');
  await expect(after(10)).rejects.toThrow('down');
});

describe("AWS's settings", () => {
  const env = { ...clouds.identities.aws, AWS_ENDPOINT_URL: '' };
  const askedAt = () => clouds.requests.find(({ headers }) => headers['x-amz-target']).host;

  test.each([
    [HOSTS.aws, { AWS_USE_FIPS_ENDPOINT: 'true' }, 'api.ecr-fips.eu-west-1.amazonaws.com'],
    [HOSTS.aws, { AWS_USE_DUALSTACK_ENDPOINT: 'true' }, 'ecr.eu-west-1.api.aws'],
    [
      HOSTS.aws,
      { AWS_USE_FIPS_ENDPOINT: 'true', AWS_ENDPOINT_URL_ECR: clouds.url },
      clouds.url.slice('http://'.length),
    ],
    [
      HOSTS.awsPublic,
      { AWS_REGION: 'eu-west-1', AWS_USE_FIPS_ENDPOINT: 'true' },
      'api.ecr-public.us-east-1.amazonaws.com',
    ],
  ])('the login for %s under %j comes from %s', async (host, more, service) => {
    const results = await verify([await signedAt(host)], { ...env, ...more }, '--cloud-login', host);
    expect(results).toMatchObject([{ outcome: 'allow' }]);
    expect(askedAt()).toBe(service);
  });

  test('a domain in NO_PROXY covers the hosts under it', async () => {
    // Any name under localhost is loopback. The test's own resolver makes sure of that on every system.
    const resolver = scratchFile(
      'resolver.cjs',
      "const dns = require('node:dns'), { lookup } = dns; dns.lookup = (_, ...rest) => lookup('127.0.0.1', ...rest);",
    );
    const proxy = await listen((_, response) => response.writeHead(503).end());
    proxy.server.on('connect', (_, socket) => socket.end('HTTP/1.1 503 No route\r\n\r\n'));
    onTestFinished(proxy.close);
    const own = {
      ...env,
      NODE_OPTIONS: `--require ${resolver}`,
      HTTP_PROXY: proxy.url,
      AWS_ENDPOINT_URL: clouds.url.replace('127.0.0.1', 'ecr.aws.localhost'),
    };
    const under = async (NO_PROXY) =>
      (await verify([await signedAt(HOSTS.aws)], { ...own, NO_PROXY }, '--cloud-login', HOSTS.aws))[0].outcome;
    expect(await under('aws.localhost')).toBe('allow');
    expect(await under('other.localhost')).toBe('unauthorized');
  });

  test('an image that ECR lacks may be one that its pull-through cache was not allowed to fetch', async () => {
    const args = ['verify', '--policy', policy, '--cloud-login', HOSTS.aws, '-o', 'json', `${HOSTS.aws}/quay/app:1`];
    expect(JSON.parse((await countersign(args, { env })).stdout).images).toMatchObject([
      { code: 'image-not-found', remedy: expect.stringContaining('ecr:BatchImportUpstreamImage') },
    ]);
  });
});

describe('a credential provider', () => {
  const API_VERSION = 'credentialprovider.kubelet.k8s.io/v1';
  const host = LOOK_ALIKES[1];
  const login = { username: 'robot', password: 'secret-from-plugin' };

  /** Verifies two repositories. `runs` are the requests that the plugin read. */
  async function withPlugin({ answer, provider, status = 0 } = {}) {
    clouds.registry.options.users.robot = login.password;
    const response = {
      apiVersion: API_VERSION,
      kind: 'CredentialProviderResponse',
      cacheKeyType: 'Registry',
      auth: { '*.azurecr.example': login },
      ...answer,
    };
    const entry = {
      name: 'plugin',
      apiVersion: API_VERSION,
      matchImages: ['*.*.example'],
      defaultCacheDuration: '1h0m0s',
      args: ['answer'],
      env: [{ name: 'STATUS', value: `${status}` }],
      ...provider,
    };
    const folder = scratch({
      plugin: '#!/bin/sh\ncd "$(dirname "$0")"; echo "$(cat)" >>runs; cat "$1"; exit "$STATUS"',
      runs: '',
      answer: response,
      'config.json': { apiVersion: 'kubelet.config.k8s.io/v1', kind: 'CredentialProviderConfig', providers: [entry] },
    });
    chmodSync(`${folder}/plugin`, 0o755);
    const flags = ['--credential-provider-config', `${folder}/config.json`, '--credential-provider-bin-dir', folder];
    if (provider?.tokenAttributes || provider?.name)
      return countersign(['verify', '--policy', policy, ...flags, 'app']);
    const results = await verify([await signedAt(host), await signedAt(host)], clouds.network, ...flags);
    return {
      ...results[0],
      runs: readFileSync(`${folder}/runs`, 'utf8')
        .split('\n')
        .filter(Boolean)
        .map((line) => JSON.parse(line)),
    };
  }

  test('runs once for as much as its answer covers', async () => {
    const request = {
      apiVersion: API_VERSION,
      kind: 'CredentialProviderRequest',
      image: expect.stringContaining(`${host}/team/`),
    };
    expect(await withPlugin()).toMatchObject({ outcome: 'allow', runs: [request] });
    expect(await withPlugin({ answer: { cacheKeyType: 'Image' } })).toMatchObject({
      outcome: 'allow',
      runs: [request, request],
    });
    expect((await withPlugin({ answer: { cacheDuration: '0s' } })).runs.length).toBeGreaterThan(2);
    expect(await withPlugin({ provider: { matchImages: ['other.example'] } })).toMatchObject({
      outcome: 'unauthorized',
      runs: [],
    });
  });

  test('each of its logins that matches is tried, the most specific first', async () => {
    const auth = { [`${host}/team`]: { username: 'robot', password: 'outdated' }, [host]: login };
    expect(await withPlugin({ answer: { auth } })).toMatchObject({ outcome: 'allow', runs: [{}] });
    expect(atob(sentLogins()[0].authorization.slice(6))).toBe('robot:outdated');
  });

  test.each([
    [{ status: 3 }, 'plugin gave no login: it ended with 3'],
    [{ answer: { cacheKeyType: 'Pod' } }, 'not a CredentialProviderResponse'],
    [{ answer: { auth: null } }, 'refused access'],
    [{ answer: { auth: { 'other.example': login } } }, 'refused access'],
  ])('gives no login: %j', async (options, reason) =>
    expect(await withPlugin(options)).toMatchObject({
      outcome: 'unauthorized',
      reason: expect.stringContaining(reason),
    }),
  );

  test.each([
    [{ tokenAttributes: {} }, "never with a pod's token"],
    [{ name: '../plugin' }, 'the name of a file'],
    [{ name: 'absent' }, 'absent'],
  ])('is bad usage: %j', async (provider, problem) =>
    expect(await withPlugin({ provider })).toMatchObject({ status: 2, stderr: expect.stringContaining(problem) }),
  );
});
