import { connect } from 'node:net';
import { pathToFileURL } from 'node:url';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner, simpleSigning } from '../support/gpg.ts';
import { effectivePolicy, judgeWith, keychainOf, newVerifier, outcomeWith, REJECT, scoped } from '../support/judge.ts';
import { scratch } from '../support/process.ts';
import { listen, Registry } from '../support/registry.ts';
import { localCertificate } from '../support/webhook.ts';

const tls = await localCertificate();
const [plain, secure] = [await Registry.start(), await Registry.start({ tls })];
afterAll(() => Promise.all([plain.close(), secure.close()]));
const [ci, release] = [new CosignSigner(), await gpgSigner()];
const trusting = (entry) => ({
  files: { 'registries.conf': undefined, 'ca.crt': tls.ca, 'countersign.yaml': { registryCAs: entry && [entry] } },
});

test('a connection is used again after a HEAD, even if the server sent a body with it', async () => {
  const own = await Registry.start();
  onTestFinished(own.close);
  const [verifier, sockets] = [newVerifier(), new Set()];
  const admit = async () => outcomeWith(own)(await release.sign(own.push()), release.requirement(), { verifier });
  own.intercept = ({ socket }) => !sockets.add(socket);
  for (let count = 0; count < 10; count++) expect(await admit()).toBe('allow');
  expect(sockets.size).toBeLessThan(5);

  own.intercept = ({ method, socket }, response) => {
    if (method === 'HEAD') response.on('finish', () => socket.write('{"schemaVersion": 2}'));
  };
  for (let count = 0; count < 10; count++) expect(await admit()).toBe('allow');
});

describe('TLS', () => {
  test('registryCAs and insecure each decide', async () => {
    const image = await release.sign(secure.push());
    const under = (options) => outcomeWith(secure)(image, release.requirement(), options);
    expect(await under(trusting({ caPath: 'ca.crt' }))).toBe('allow');
    expect(await under(trusting({ host: secure.host, caData: tls.ca }))).toBe('allow');
    expect(await under(trusting({ host: 'other.example', caPath: 'ca.crt' }))).toBe('unreachable');
    expect(await under(trusting({ caData: (await localCertificate()).ca }))).toBe('unreachable');
    expect(await under({ files: { 'registries.conf': undefined, [`certs.d/${secure.host}/ca.crt`]: tls.ca } })).toBe(
      'allow',
    );
    expect(await under({})).toBe('allow');
    expect(await outcomeWith(plain)(await release.sign(plain.push()), release.requirement(), trusting())).toBe(
      'unreachable',
    );
  });

  test('a connection opened for an insecure policy does not serve a strict one', async () => {
    const [image, verifier] = [await ci.sign(secure.push()), newVerifier()];
    expect(await outcomeWith(secure)(image, ci.requirement(), { verifier })).toBe('allow');
    expect(await outcomeWith(secure)(image, ci.requirement(), { verifier, ...trusting() })).toBe('unreachable');
  });

  test('neither a redirect nor a token realm leaves HTTPS', async () => {
    const options = {
      files: { ...trusting({ caPath: 'ca.crt' }).files, 'named.yaml': `docker: {"${plain.host}": {}}` },
    };
    plain.requests.length = 0;
    for (const [status, headers] of [
      [302, { location: `${plain.url}/v2/` }],
      [401, { 'www-authenticate': `Bearer realm="${plain.url}/token"` }],
    ]) {
      secure.intercept = (_, response) => response.writeHead(status, headers).end();
      expect(await judgeWith(secure)(secure.push(), ci.requirement(), options)).toMatchObject({
        verdict: 'error',
        outage: false,
        reason: expect.stringContaining('HTTPS'),
      });
    }
    secure.intercept = undefined;
    expect(plain.requests).toEqual([]);
  });
});

test('HTTPS_PROXY is used, but for the hosts in NO_PROXY', async () => {
  const tunnels = [];
  const proxy = await listen(() => {});
  onTestFinished(() => void proxy.close());
  proxy.server.on('connect', ({ url }, client) => {
    tunnels.push(url);
    const upstream = connect(secure.port, '127.0.0.1', () => client.write('HTTP/1.1 200 OK\r\n\r\n'));
    client
      .on('error', () => {})
      .pipe(upstream.on('error', () => {}))
      .pipe(client);
  });
  const image = await ci.sign(secure.push());
  const through = (env) =>
    outcomeWith(secure)(image, ci.requirement(), {
      ...trusting({ caPath: 'ca.crt' }),
      network: { env: { HTTPS_PROXY: `127.0.0.1:${proxy.port}`, ...env } },
    });
  expect(await through({ NO_PROXY: 'other.example,localhost' })).toBe('allow');
  expect(tunnels).toEqual([]);
  expect(await through({})).toBe('allow');
  expect(tunnels[0]).toEqual(secure.host);
  tunnels.length = 0;
  const unnamed = await outcomeWith(plain)(image, scoped({}, ci.requirement()), {
    network: { env: { HTTPS_PROXY: proxy.url } },
  });
  expect(unnamed).toBe('unreachable');
  expect(tunnels).toEqual([]);
});

describe('the address guard', () => {
  /** The connector is a stand-in, so nothing is ever dialled. */
  async function dialling(image, addresses, policy = scoped({}, ci.requirement())) {
    const dialled = [];
    const resolve = async () => addresses.map((address) => ({ address, family: address.includes(':') ? 6 : 4 }));
    const connector = (checked) => (_, callback) => (
      dialled.push(...checked.map(({ address }) => address)),
      callback(new Error('not dialled'), null)
    );
    const verdict = await judgeWith(plain)(image, policy, { network: { resolve, connector } });
    return { dialled: [...new Set(dialled)], refused: verdict.reason.startsWith('refused to dial') && !verdict.outage };
  }

  test.each([
    '127.0.0.1',
    '127.9.9.9',
    '0.0.0.0',
    '169.254.169.254',
    '::1',
    '::',
    'fe80::1',
    '::ffff:127.0.0.1',
    '::ffff:a9fe:a9fe',
    '64:ff9b::7f00:1',
    'fd00:ec2::254',
  ])('a name that resolves to %s is refused', async (address) =>
    expect(await dialling('chosen.example/app', ['192.0.2.1', address])).toEqual({ dialled: [], refused: true }),
  );

  test('an address in the reference is refused too', async () => {
    expect(await dialling('169.254.169.254/app', [])).toEqual({ dialled: [], refused: true });
  });

  test('any other address is dialled exactly as it was checked', async () => {
    expect(await dialling('chosen.example/app', ['192.0.2.1', '2001:db8::1'])).toEqual({
      dialled: ['192.0.2.1', '2001:db8::1'],
      refused: false,
    });
  });

  test('a policy lifts it for the host and port that it names, unless only to reject them', async () => {
    const under = async (image, scopes) =>
      (await dialling(image, ['127.0.0.1'], scoped(scopes, ci.requirement()))).refused;
    expect(await under('local.example/app', { 'local.example/other': ci.requirement() })).toBe(false);
    expect(await under('local.example:8080/app', { 'local.example': ci.requirement() })).toBe(true);
    expect(await under('local.example/app', { '*.example': ci.requirement() })).toBe(true);
    expect(await under('local.example/app', { 'local.example/other': REJECT })).toBe(true);
  });

  test('it covers redirects and token realms', async () => {
    let hits = 0;
    const unnamed = await listen((_, response) => response.end(String(hits++)));
    onTestFinished(unnamed.close);
    for (const [status, headers] of [
      [307, { location: unnamed.url }],
      [401, { 'www-authenticate': `Bearer realm="${unnamed.url}"` }],
    ]) {
      plain.intercept = (_, response) => response.writeHead(status, headers).end();
      expect((await judgeWith(plain)(plain.push(), ci.requirement())).reason).toContain('refused to dial');
    }
    plain.intercept = undefined;
    expect(hits).toBe(0);
  });
});

describe('registries.conf', () => {
  const conf = (more) => ({
    files: {
      'registries.conf': `[[registry]]\nprefix = "public.example/team"\nlocation = "${plain.host}/primary"\ninsecure = true\n${more}`,
    },
  });
  const mirror = (more = '') => `[[registry.mirror]]\nlocation = "${secure.host}/mirror"\ninsecure = true\n${more}`;
  const under = (image, options) =>
    outcomeWith(plain)(image, scoped({ 'public.example': ci.requirement({ type: 'sigstoreSigned' }) }), options);
  const publish = (registry, path) =>
    ci.sign({ ...registry.push(path), ref: `public.example/team/${path.split('/')[1]}:1.0` });

  test('policy and identity use the requested name, and signatures the location', async () => {
    expect(await under(await publish(plain, 'primary/a'), conf(''))).toBe('allow');
    expect(await under(await publish(plain, 'primary/a'), conf('blocked = true'))).toBe('rejected');
  });

  test('the first endpoint that has the image is final', async () => {
    const image = await publish(plain, 'primary/b');
    expect(await under(image, conf(mirror()))).toBe('allow');
    secure.push('mirror/b');
    expect(await under(image, conf(mirror()))).toBe('unsigned');
  });

  test('a mirror can be kept to digests or to tags', async () => {
    const image = await publish(secure, 'mirror/c');
    const both = async (options) => [
      await under(image, options),
      await under(`public.example/team/c@${image.digest}`, options),
    ];
    expect(await both(conf(mirror()))).toEqual(['allow', 'allow']);
    expect(await both(conf(`mirror-by-digest-only = true\n${mirror()}`))).toEqual(['image-not-found', 'allow']);
    expect(await both(conf(mirror('pull-from-mirror = "tag-only"')))).toEqual(['allow', 'image-not-found']);
  });

  test('the longest prefix wins, and a wildcard can block', async () => {
    const files = {
      'registries.conf':
        '[[registry]]\nprefix = "*.example"\nblocked = true\n[[registry]]\nlocation = "a.example/open"',
    };
    const accept = (image) => outcomeWith(plain)(image, scoped({}, { type: 'insecureAcceptAnything' }), { files });
    expect(await accept('a.example/open/app')).toBe('allow');
    expect(await accept('a.example/opener')).toBe('rejected');
  });
});

describe('stores', () => {
  test('a tag is resolved by HEAD, or else by GET and hashing', async () => {
    const image = await ci.sign(plain.push());
    const methods = async () => {
      plain.requests.length = 0;
      expect(await judgeWith(plain)(image, ci.requirement())).toMatchObject({ outcome: 'allow', digest: image.digest });
      return plain.requests.filter(({ path }) => path.endsWith('/1.0')).map(({ method }) => method);
    };
    expect(await methods()).toEqual(['HEAD']);
    plain.routes.get(`/v2/${image.path}/manifests/1.0`).headers = {};
    expect(await methods()).toEqual(['HEAD', 'GET']);
  });

  test('the narrowest lookaside decides, in either spelling', async () => {
    const image = await release.sign(plain.push());
    const under = (section) =>
      outcomeWith(plain)(image, release.requirement(), {
        files: { 'team.yaml': { docker: { [`${plain.host}/team`]: section } } },
      });
    const [right, wrong] = [`${plain.url}/lookaside`, `${plain.url}/elsewhere`];
    expect(await under({ 'use-sigstore-attachments': false })).toBe('allow');
    expect(await under({ lookaside: wrong })).toBe('unsigned');
    expect(await under({ sigstore: wrong })).toBe('unsigned');
    expect(await under({ sigstore: wrong, lookaside: right })).toBe('allow');
  });

  test('a directory policy reads a file lookaside', async () => {
    const image = plain.push();
    const directory = scratch({ [plain.lookasidePath(image, 1)]: await release.message(simpleSigning(image)) });
    const files = {
      ...plain.policyFiles,
      'policy.json': scoped({}, release.requirement()),
      'stores.yaml': { 'default-docker': { lookaside: `${pathToFileURL(directory)}/lookaside` } },
    };
    const verify = async ({ ref }) =>
      newVerifier().verify(ref, await effectivePolicy(files, { directory }), { keychain: async () => keychainOf() });
    expect((await verify(image)).verdict).toBe('allow');
    expect((await verify(plain.push())).code).toBe('unsigned');
  });

  test("OpenShift's extension API takes the lookaside's place", async () => {
    const openShift = await Registry.start({ extension: true, auth: 'bearer' });
    onTestFinished(openShift.close);
    const image = await release.sign(openShift.push());
    const entry = {
      schemaVersion: 2,
      type: 'atomic',
      content: (await release.message(simpleSigning(image))).toString('base64'),
    };
    const under = (entries) => (
      openShift.setExtension(image, entries),
      outcomeWith(openShift)(image, release.requirement())
    );
    expect(
      await under([
        { ...entry, schemaVersion: 1 },
        { ...entry, type: 'other' },
      ]),
    ).toBe('unsigned');
    expect(await under([{ ...entry, content: '!' }, entry])).toBe('allow');
  });
});

test('a signatureRepository is looked for on its mirrors, and their answer stands in an air gap', async () => {
  const files = {
    'registries.conf': `[[registry]]\nlocation = "public.example"\n[[registry.mirror]]\nlocation = "${plain.host}"\ninsecure = true`,
  };
  const image = plain.push();
  const under = () =>
    outcomeWith(plain)(
      `public.example/${image.path}:1.0`,
      scoped({}, ci.requirement({ signatureRepository: 'public.example/signatures' })),
      { files },
    );
  expect(await under()).toBe('unsigned');
  await ci.sign({ ...image, path: 'signatures' });
  expect(await under()).toBe('allow');
});
