// Registries as they really answer.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Proxies } from '../../src/network/proxies.ts';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { judgeWith, keychainOf, newVerifier, outcomeWith, scoped } from '../support/judge.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratch } from '../support/process.ts';
import { INDEX, listen, Registry, toJson } from '../support/registry.ts';
import { localCertificate } from '../support/webhook.ts';

const ci = new CosignSigner();

async function started(options, intercept) {
  const registry = Object.assign(await Registry.start(options), { intercept });
  onTestFinished(registry.close);
  const judge = (image, more) => judgeWith(registry)(image, ci.requirement(), more);
  return Object.assign(registry, { judge, outcome: async (...args) => (await judge(...args)).outcome });
}

const answering =
  (part, status, body, type = 'application/json') =>
  ({ method, url }, response) =>
    `${method} ${url}`.includes(part) && response.writeHead(status, { 'content-type': type }).end(body);

describe('referrers', () => {
  test.each([
    [401],
    [403],
    [410],
    [415],
    [501],
    [200, '<html>Sign in</html>', 'text/html'],
    [200, '{"status":"ok"}'],
    [200, '{"manifests":[]}', INDEX],
  ])('an API that answers %s %s leaves the fallback tag to decide', async (...answer) => {
    const registry = await started({ referrers: false }, answering('/referrers/', ...answer));
    expect(await registry.outcome(await ci.bundle(registry.push()))).toBe('allow');
    expect(await registry.outcome(registry.push())).toBe('unsigned');
  });

  test('an API that has worked and then refuses gives an error', async () => {
    const [registry, verifier] = [await started(), newVerifier()];
    expect(await registry.outcome(registry.push(), { verifier })).toBe('unsigned');
    registry.intercept = answering('/referrers/', 403);
    expect(await registry.outcome(await ci.bundle(registry.push()), { verifier })).toBe('unauthorized');
  });

  test('a 500 from an API that has never worked is an error, but no outage', async () => {
    const registry = await started({ referrers: false }, answering('/referrers/', 500));
    expect(await registry.judge(registry.push())).toMatchObject({ outcome: 'unreachable', outage: false });
  });

  test('a list counts whatever its content type', async () => {
    const registry = await started();
    const image = await ci.bundle(registry.push());
    registry.intercept = answering(
      '/referrers/',
      200,
      toJson({ manifests: [...registry.referrers.values()][0] }),
      'text/plain',
    );
    expect(await registry.outcome(image)).toBe('allow');
  });
});

test.each([403, 404, 405, 500, 501])('a tag is found though HEAD answers %s', async (status) => {
  const registry = await started({}, answering('HEAD ', status));
  expect(await registry.outcome(await ci.sign(registry.push()))).toBe('allow');
  expect(await registry.outcome(registry.push())).toBe('unsigned');
});

test('a registry that serves one pull a second is waited for', async () => {
  let nextAt = 0;
  const registry = await started({ referrers: false }, ({ method, url }, response) => {
    if (method !== 'GET' || !url.includes('/manifests/')) return false;
    return Date.now() < nextAt ? response.writeHead(429).end() : void (nextAt = Date.now() + 1000);
  });
  const verifier = newVerifier();
  const images = [registry.push(), registry.push(), await ci.sign(registry.push())];
  expect(await Promise.all(images.map((image) => registry.outcome(image, { verifier })))).toEqual([
    'unsigned',
    'unsigned',
    'allow',
  ]);
});

test('checking again downloads no manifest, and still sees a signature come and go', async () => {
  const [registry, verifier] = [await started(), newVerifier({ cache: { allowMs: 0, denialMs: 0, staleMs: 0 } })];
  const image = await new CosignSigner().sign(registry.push());
  const again = () => sleep(1100).then(() => registry.outcome(image, { verifier }));
  const pulls = () => registry.requests.filter(({ method, path }) => method === 'GET' && path.endsWith('.sig')).length;
  expect(await again()).toBe('untrusted-signer');
  expect(await again()).toBe('untrusted-signer');
  expect(pulls()).toBe(1);
  await ci.sign(image);
  expect(await again()).toBe('allow');
  expect(await again()).toBe('allow');
  expect(pulls()).toBe(2);
  registry.routes.delete(`/v2/${image.path}/manifests/${image.digest.replace(':', '-')}.sig`);
  expect(await again()).toBe('unsigned');
});

describe('logins', () => {
  const [robot, other] = ['robot', 'other'].map((username) => ({ username, password: 'top-secret' }));
  const users = { robot: 'top-secret', other: 'top-secret' };

  test.each([400, 404, 500])('the next is tried after a %s', async (status) => {
    const registry = await started(
      { auth: 'basic', users },
      ({ headers }, response) =>
        headers.authorization === `Basic ${btoa('other:top-secret')}` && response.writeHead(status).end(),
    );
    expect(
      await registry.outcome((await ci.sign(registry.push())).byDigest, { keychain: keychainOf(other, robot) }),
    ).toBe('allow');
  });

  test('one that draws a 500 beside one that works is no outage', async () => {
    const registry = await started(
      { auth: 'basic', users },
      ({ headers }, response) =>
        headers.authorization === `Basic ${btoa('other:top-secret')}` && response.writeHead(500).end(),
    );
    expect((await registry.judge(registry.push().byDigest, { keychain: keychainOf(other, robot) })).outage).toBeFalsy();
  });

  test('a registry may challenge only at /v2/', async () => {
    const registry = await started(
      { auth: 'basic', users },
      ({ url, headers }, response) => url !== '/v2/' && !headers.authorization && response.writeHead(404).end(),
    );
    expect(await registry.outcome(await ci.sign(registry.push()), { keychain: keychainOf(robot) })).toBe('allow');
  });

  test('a host that a redirect leads to gets an anonymous token request, and never the login', async () => {
    const registry = await started({ auth: 'bearer' });
    const gateway = await started(
      { auth: 'basic', users },
      ({ url, headers }, response) =>
        headers.authorization && response.writeHead(307, { location: registry.url + url }).end(),
    );
    const { path } = await ci.sign(registry.push());
    const policy = scoped({ [gateway.host]: ci.requirement(), [registry.host]: ci.requirement() });
    expect(await outcomeWith(gateway)(`${gateway.host}/${path}:1.0`, policy, { keychain: keychainOf(robot) })).toBe(
      'allow',
    );
    expect(registry.requests.filter(({ authorization }) => authorization?.startsWith('Basic'))).toEqual([]);
  });
});

test.each([403, 412, 429, 503])("a %s shows the registry's reason, as text and without the login", async (status) => {
  const registry = await started(
    { auth: 'basic', users: { robot: 'top-secret' } },
    ({ headers: { authorization } }, response) => {
      const message = `over quota\u001b[2J for ${authorization} top-secret`;
      return (
        authorization && response.writeHead(status, { 'retry-after': '60' }).end(toJson({ errors: [{ message }] }))
      );
    },
  );
  const { reason } = await registry.judge(registry.push().byDigest, {
    keychain: keychainOf({ username: 'robot', password: 'top-secret' }),
  });
  expect(reason).toContain('over quota\\u{1b}[2J for Basic … …');
});

test('a lookaside that serves something else is named', async () => {
  const [registry, release] = [await started(), await gpgSigner()];
  for (const content of ['<!doctype html>', 'Try later']) {
    const image = registry.push();
    registry.addLookaside(image, Buffer.from(content));
    expect((await judgeWith(registry)(image, release.requirement())).reason).toContain(
      registry.lookasidePath(image, 1),
    );
  }
});

describe('connections', async () => {
  const tls = await localCertificate();
  const trusting = {
    files: { 'registries.conf': undefined, 'countersign.yaml': { registryCAs: [{ caData: tls.ca }] } },
  };

  test('a wrong TLS setting says what to mend, and is no outage', async () => {
    const [secure, plain, files] = [await started({ tls }), await started(), { 'registries.conf': undefined }];
    expect(await secure.judge(secure.push(), { files })).toMatchObject({
      reason: expect.stringContaining('registryCAs'),
      outage: false,
    });
    expect(await plain.judge(plain.push(), { files })).toMatchObject({
      reason: expect.stringContaining('insecure'),
      outage: false,
    });
  });

  test('a slow address is not given up for a second one', async () => {
    const registry = await started({ tls });
    const slow = createServer((client) =>
      setTimeout(
        () =>
          client
            .on('error', () => {})
            .pipe(connect(registry.port, '127.0.0.1').on('error', () => {}))
            .pipe(client),
        700,
      ),
    );
    await once(slow.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void slow.close());
    const name = `localhost:${slow.address().port}/${(await ci.sign(registry.push())).path}`;
    for (const order of [
      ['127.0.0.1', '127.0.0.2'],
      ['127.0.0.2', '127.0.0.1'],
    ]) {
      const network = { resolve: async () => order.map((address) => ({ address, family: 4 })) };
      expect(
        await outcomeWith(registry)(`${name}:1.0`, scoped({ [name]: ci.requirement() }), { ...trusting, network }),
      ).toBe('allow');
    }
  });

  test("the system's CAs are trusted, and a client certificate comes from certs.d or --certs-dir", async () => {
    const ca = await certify({ ca: true });
    const client = await certify({ issuer: ca, usages: ['clientAuth'] });
    const registry = await started({ tls: { ...tls, ca: ca.pem, requestCert: true } });
    const { ref } = await ci.sign(registry.push());
    const pair = (folder) => ({
      [`${folder}/${registry.host}/me.cert`]: client.pem,
      [`${folder}/${registry.host}/me.key`]: client.keys.privateKey.export({ type: 'pkcs8', format: 'pem' }),
    });
    const system = { SSL_CERT_FILE: `${scratch({ 'ca.pem': tls.ca })}/ca.pem` };
    const status = async (files, env, ...args) =>
      (
        await countersign(
          [
            'verify',
            '--policy',
            scratch({ 'policy.json': scoped({ [registry.host]: ci.requirement() }), ...files }),
            ...args,
            ref,
          ],
          { env },
        )
      ).status;
    expect(
      await Promise.all([
        status(pair('certs.d'), system),
        status({}, system, '--certs-dir', scratch(pair('.'))),
        status({}, system),
        status(pair('certs.d')),
      ]),
    ).toEqual([0, 0, 3, 3]);
  });

  test('a proxy is used though DNS never answers', async () => {
    const registry = await started();
    const proxy = await listen(async ({ url, method }, response) => {
      const answer = await fetch(registry.url + new URL(url).pathname, { method });
      response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.bytes());
    });
    onTestFinished(proxy.close);
    proxy.server.on('connect', (_, socket) => socket.end('HTTP/1.1 502 No TLS here\r\n\r\n'));
    const { path } = await ci.sign(registry.push());
    const options = {
      files: { 'registries.conf': '[[registry]]\nprefix = "*.invalid"\ninsecure = true' },
      network: { env: { HTTP_PROXY: proxy.url }, resolve: () => new Promise(() => {}) },
    };
    expect(await outcomeWith(registry)(`registry.invalid/${path}:1.0`, scoped({}, ci.requirement()), options)).toBe(
      'allow',
    );
  });

  test.each([
    ['10.0.0.0/8', 'https://10.2.3.4:5000', true],
    ['10.0.0.0/8', 'https://11.2.3.4', false],
    ['10.0.0.0/99', 'https://10.0.0.0', false],
    ['fd00::/8', 'https://[fd00::1]:5000', true],
    ['[fd00::1]:5000', 'https://[fd00::1]:5000', true],
    ['fd00::1', 'https://[fd00:0::1]', true],
    ['a.example, .Example.com', 'https://quay.example.com', true],
    ['example.com', 'https://notexample.com', false],
    ['example.com:5000', 'https://example.com', false],
    ['*', 'https://example.com', true],
  ])('NO_PROXY=%s exempts %s: %s', (NO_PROXY, url, isExempt) => {
    expect(new Proxies({ HTTPS_PROXY: 'proxy:3128', no_proxy: '', NO_PROXY }).for(new URL(url))).toBe(
      isExempt ? undefined : 'http://proxy:3128',
    );
  });
});
