import { afterAll, expect, onTestFinished, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { scoped } from '../support/judge.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { listen, Registry } from '../support/registry.ts';
import { localCertificate, startWebhook } from '../support/webhook.ts';

const [registry, ci, tls] = [await Registry.start(), new CosignSigner(), await localCertificate()];
afterAll(registry.close);
const image = await ci.sign(registry.push());
const policy = scratch({
  ...registry.policyFiles,
  'policy.json': scoped({ [registry.host]: { type: 'cosignSigned', keyRef: 'hashivault://release' } }),
});
const KEY = { data: { latest_version: 1, keys: { 1: { public_key: ci.pem } } } };
const TRUSTING = { VAULT_TOKEN: 'token', VAULT_CACERT: scratchFile('ca.crt', tls.ca) };

/** `answer` gives [status, document, headers] for a request. */
async function startVault(answer = () => [200, KEY], options = tls) {
  const vault = await listen((request, response) => {
    const [status, document, headers] = answer(request);
    response.writeHead(status, headers).end(typeof document === 'string' ? document : JSON.stringify(document));
  }, options);
  onTestFinished(vault.close);
  return vault;
}

async function verify(VAULT_ADDR, env = TRUSTING) {
  const { stdout } = await countersign(['verify', '--policy', policy, '-o', 'json', image.ref], {
    env: { VAULT_ADDR, ...env },
  });
  const [{ verdict, message }] = JSON.parse(stdout).images;
  return verdict === 'allow' ? verdict : message;
}

test('a client certificate is presented, and its absence is named', async () => {
  const clients = await certify({ ca: true });
  const own = await certify({ issuer: clients, usages: ['clientAuth'] });
  const { url } = await startVault(undefined, { ...tls, ca: clients.pem, requestCert: true });
  const VAULT_CLIENT_CERT = scratchFile('tls.crt', own.pem);
  const VAULT_CLIENT_KEY = scratchFile('tls.key', own.keys.privateKey.export({ type: 'pkcs8', format: 'pem' }));
  expect(await verify(url, { ...TRUSTING, VAULT_CLIENT_CERT, VAULT_CLIENT_KEY })).toBe('allow');
  expect(await verify(url)).toContain('set VAULT_CLIENT_CERT');
  expect(await verify(url, { ...TRUSTING, VAULT_CLIENT_CERT })).toContain('together');
  expect(await verify(url, { ...TRUSTING, VAULT_CLIENT_CERT, VAULT_CLIENT_KEY: VAULT_CLIENT_CERT })).toContain(
    'cannot use VAULT_CLIENT_CERT',
  );
});

test("the server's CA may be a folder or text, and its name another", async () => {
  const { url } = await startVault();
  const under = (env) => verify(url, { VAULT_TOKEN: 'token', ...env });
  expect(await under({ VAULT_CAPATH: scratch({ 'roots/ca.pem': tls.ca }) })).toBe('allow');
  expect(await under({ VAULT_CACERT_BYTES: tls.ca })).toBe('allow');
  expect(await under({ VAULT_SKIP_VERIFY: 'true' })).toContain('in VAULT_CACERT');
  expect(await under({ VAULT_CACERT: '/absent' })).toContain('cannot read VAULT_CACERT');
  expect(await under({ ...TRUSTING, VAULT_TLS_SERVER_NAME: 'vault.invalid' })).toContain(
    'Use a name that its certificate has',
  );
});

test("a standby's redirect is followed once, and never to plain HTTP", async () => {
  const redirectingTo = (target) => startVault(({ url }) => [307, {}, { location: target.url + url }]);
  const active = await startVault(({ headers }) => (headers['x-vault-token'] === 'token' ? [200, KEY] : [403, {}]));
  const standby = await redirectingTo(active);
  expect(await verify(standby.url)).toBe('allow');
  expect(await verify((await redirectingTo(standby)).url)).toContain('redirects once more');
  const asked = [];
  const plain = await startVault((request) => (asked.push(request), [200, KEY]), null);
  expect(await verify((await redirectingTo(plain)).url)).toContain('other than an HTTPS URL');
  expect(asked).toEqual([]);
});

test.each([
  [[503, { errors: ['Vault is sealed'] }], 'Unseal Vault'],
  [[502, 'Bad Gateway'], 'That service is failing'],
  [[404, '404 page not found'], 'Check the way from Countersign'],
  [[404, { error: { code: 404, message: 'no route' } }], 'unreachable: cannot read the key'],
  [[404, { errors: ['no handler for route "transit/keys/release"'] }], 'check TRANSIT_SECRET_ENGINE_PATH'],
  [[403, '<html>Blocked</html>'], 'any ingress or firewall'],
  [[403, { errors: ['2 errors occurred: permission denied, invalid token'] }], 'expired or was revoked'],
  [[400, 'Client sent an HTTP request to an HTTPS server.'], 'It speaks HTTPS'],
  [[200, { data: { latest_version: 1, keys: { 1: 1_900_000_000 } } }], 'no longer counts (it has no public half)'],
  [[302, '', { location: '/sign-in' }], 'redirects to something other than Vault'],
])('the answer %j has its own remedy', async (answer, remedy) => {
  const message = await verify((await startVault(() => answer)).url);
  expect(message).toContain(remedy);
  expect(message).not.toContain('needs');
});

test("VAULT_PROXY_ADDR is used for Vault alone, and an agent's address needs no token", async () => {
  const proxy = await listen(() => {});
  onTestFinished(proxy.close);
  const tunnels = [];
  proxy.server.on('connect', ({ url }, socket) => (tunnels.push(url), socket.end('HTTP/1.1 403 No\r\n\r\n')));
  const vault = await startVault();
  expect(await verify(vault.url, { ...TRUSTING, VAULT_PROXY_ADDR: proxy.url })).toContain('cannot reach');
  expect(tunnels).toEqual([vault.host]);
  expect(await verify('', { ...TRUSTING, VAULT_TOKEN: '', VAULT_AGENT_ADDR: vault.url })).toBe('allow');
});

async function serve(vault, env) {
  const webhook = await startWebhook(['--policy', policy, '--key-refresh', '200ms'], {
    env: { VAULT_ADDR: vault.url, ...TRUSTING, ...env },
  });
  onTestFinished(() => webhook.stop());
  return webhook;
}

test('a token is renewed again and again', async () => {
  const renewals = [];
  const vault = await startVault(({ url, method, headers }) => {
    if (url !== '/v1/auth/token/renew-self') return [200, KEY];
    renewals.push(`${method} ${headers['x-vault-token']}`);
    return [200, { auth: { lease_duration: 3 } }];
  });
  await serve(vault);
  await expect.poll(() => renewals.slice(0, 2)).toEqual(['POST token', 'POST token']);
});

test('a login that Vault has revoked is replaced', async () => {
  let logins = 0;
  const served = new Set();
  const vault = await startVault(({ url, headers }) => {
    if (url.endsWith('/login')) return [200, { auth: { client_token: `login-${++logins}`, lease_duration: 3600 } }];
    const token = headers['x-vault-token'];
    if (token === 'login-1' && served.has(token)) return [403, { errors: ['permission denied'] }];
    served.add(token);
    return [200, KEY];
  });
  await serve(vault, {
    VAULT_KUBERNETES_ROLE: 'countersign',
    VAULT_KUBERNETES_TOKEN_FILE: scratchFile('token', 'jwt'),
  });
  await expect.poll(() => [...served]).toEqual(['login-1', 'login-2']);
});
