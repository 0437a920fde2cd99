import { describe, expect, onTestFinished, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { judgeWith, keychainOf, newVerifier, outcomeWith } from '../support/judge.ts';
import { listen, Registry } from '../support/registry.ts';

const ci = new CosignSigner();
const users = { alice: 'pass:word' };
const [good, wrong] = [
  { username: 'alice', password: 'pass:word' },
  { username: 'alice', password: 'wrong-secret' },
];

async function setUp(options) {
  const registry = await Registry.start(options);
  onTestFinished(registry.close);
  const image = await ci.sign(registry.push());
  const judge = (more, requirement = ci.requirement()) => judgeWith(registry)(image, requirement, more);
  return { registry, image, judge, tokenRequests: () => registry.requests.filter(({ path }) => path === '/token') };
}

describe.each(['basic', 'bearer'])('%s', (auth) => {
  test('each login is tried, and a refusal repeats no password', async () => {
    const { judge } = await setUp({ auth, users });
    expect((await judge({ keychain: keychainOf(wrong, good) })).outcome).toBe('allow');
    expect(await judge()).toMatchObject({
      outcome: 'unauthorized',
      outage: false,
      reason: expect.stringContaining('no login matches'),
    });
    const refused = await judge({ keychain: keychainOf(wrong) });
    expect(refused.outcome).toBe('unauthorized');
    expect(JSON.stringify(refused)).not.toMatch(/wrong-secret|YWxpY2U6/);
  });

  test("what one caller's login fetched never serves another", async () => {
    const { judge, registry, image } = await setUp({ auth, users });
    const verifier = newVerifier();
    expect((await judge({ verifier, keychain: keychainOf(good) })).outcome).toBe('allow');
    for (const spelling of [image.ref, image.byDigest]) {
      expect((await judgeWith(registry)(spelling, ci.requirement(), { verifier })).outcome).toBe('unauthorized');
    }
  });
});

test('a token is reused until the registry refuses it', async () => {
  const { registry, image, judge, tokenRequests } = await setUp({ auth: 'bearer' });
  const verifier = newVerifier();
  const another = async (tag) =>
    (await judgeWith(registry)(await ci.sign(registry.push(image.path, tag)), ci.requirement(), { verifier })).outcome;
  expect((await judge({ verifier })).outcome).toBe('allow');
  expect(await another('2')).toBe('allow');
  expect(tokenRequests().length).toBe(1);
  registry.tokens.clear();
  expect(await another('3')).toBe('allow');
  expect(tokenRequests().length).toBe(2);
});

test('a refresh token is exchanged by POST', async () => {
  const { judge, tokenRequests } = await setUp({ auth: 'bearer', users, refreshToken: 'refresh' });
  expect(
    (await judge({ keychain: keychainOf({ username: '', password: '', identityToken: 'refresh' }) })).outcome,
  ).toBe('allow');
  expect(tokenRequests()).toMatchObject([{ method: 'POST', authorization: undefined }]);
});

test('credentials follow no redirect to another host, not even to answer its challenge', async () => {
  const { registry, judge } = await setUp({ auth: 'basic', users });
  const seen = [];
  let challenges = false;
  const storage = await listen((request, response) => {
    seen.push([request.url.split(/[/?]/)[1], request.headers.authorization]);
    if (challenges) response.writeHead(401, { 'www-authenticate': `Bearer realm="${storage.url}/token"` }).end();
    else response.end(registry.routes.get(request.url).bytes);
  });
  onTestFinished(storage.close);
  registry.intercept = (request, response) =>
    request.url.includes('/blobs/') && response.writeHead(307, { location: storage.url + request.url }).end();
  const options = { keychain: keychainOf(good), files: { 'named.yaml': `docker: {"${storage.host}": {}}` } };
  expect((await judge(options)).outcome).toBe('allow');
  challenges = true;
  expect((await judge(options)).outcome).toBe('unauthorized');
  expect(new Set(seen.map(String))).toEqual(new Set(['v2,', 'token,']));
});

test("the lookaside gets the login in its URL and never the registry's, and no message repeats it", async () => {
  const { registry, image, judge } = await setUp({ auth: 'basic', users });
  const release = await gpgSigner();
  const files = { 'stores.yaml': `default-docker: {lookaside: "http://reader:s%40cret@${registry.host}/lookaside"}` };
  const unsigned = await judge({ keychain: keychainOf(good), files }, release.requirement());
  expect(unsigned).toMatchObject({ outcome: 'unsigned', reason: expect.not.stringContaining('cret') });
  await release.sign(image);
  expect((await judge({ keychain: keychainOf(good) }, release.requirement())).outcome).toBe('allow');
  const sent = registry.requests
    .filter(({ path }) => path.startsWith('/lookaside'))
    .map(({ authorization }) => authorization);
  expect(sent).toEqual([`Basic ${btoa('reader:s@cret')}`, undefined]);
});

test('a refused login is renewed only after the logins at hand have been tried, and only once', async () => {
  const [own, signer] = [await Registry.start({ auth: 'basic', users: { robot: 'right' } }), new CosignSigner()];
  onTestFinished(own.close);
  let renewals = 0;
  const login = (password, next) => ({ username: 'robot', password, renew: async () => (renewals++, next) });
  const under = async (...logins) => {
    renewals = 0;
    const keychain = { id: 'own', lookup: () => logins.map((each) => async () => each) };
    return outcomeWith(own)(await signer.sign(own.push()), signer.requirement(), { keychain });
  };
  expect(await under(login('stale'), login('right'))).toBe('allow');
  expect(renewals).toBe(0);
  expect(await under(login('stale', login('right')))).toBe('allow');
  expect(await under(login('stale', login('wrong', login('right'))))).toBe('unauthorized');
});
