import { generateKeyPairSync } from 'node:crypto';
import * as fc from 'fast-check';
import { afterAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { parseKeyRef } from '../../src/policy/keys/key-ref.ts';
import { FakeClouds } from '../support/clouds.ts';
import { base64, CosignSigner } from '../support/cosign.ts';
import { compile, scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { NotationSigner } from '../support/notation.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { listen, Registry } from '../support/registry.ts';
import { pod, startWebhook } from '../support/webhook.ts';

const [clouds, registry, api] = [await FakeClouds.start(), await Registry.start(), await FakeKubeApi.start()];
afterAll(() => Promise.all([clouds.close(), registry.close(), api.close()]));
beforeEach(() => void Object.assign(clouds, { calls: [], requests: [], answers: {} }));
const [ci, next] = [new CosignSigner(), new CosignSigner()];
const rsa = new CosignSigner({ keys: generateKeyPairSync('rsa', { modulusLength: 3072 }), hash: 'sha384' });
const [byCi, byNext, byRsa] = [
  await ci.sign(registry.push()),
  await next.sign(registry.push()),
  await rsa.sign(registry.push()),
];
const filesWith = (fields) => ({
  ...registry.policyFiles,
  'policy.json': scoped({ [registry.host]: { type: 'cosignSigned', ...fields } }),
});
const spki = ({ keys }) => base64(keys.publicKey.export({ type: 'spki', format: 'der' }));
const GOOGLE_KEY = 'gcpkms://projects/p/locations/l/keyRings/r/cryptoKeys/k';
const vaultKey = (...signers) => ({
  data: {
    latest_version: signers.length,
    keys: Object.fromEntries(signers.map(({ pem }, index) => [index + 1, { public_key: pem }])),
  },
});
const vaultEnv = { ...clouds.network, VAULT_ADDR: clouds.url, VAULT_TOKEN: 'secret-vault-token-of-the-test' };

// The URI, its identity, where its key is served, that answer, the answer once it is disabled, and its permission.
describe.each([
  [
    'awskms:///arn:aws:kms:eu-west-1:123456789012:alias/release',
    clouds.identities.aws,
    'GetPublicKey',
    { PublicKey: spki(rsa) },
    [400, { __type: 'DisabledException', message: 'off' }],
    'kms:GetPublicKey',
  ],
  [
    `${GOOGLE_KEY}/versions/3`,
    clouds.identities.google,
    'cryptoKeyVersions/3/publicKey',
    { pem: rsa.pem },
    [400, { error: { message: 'its state is DISABLED' } }],
    'viewPublicKey',
  ],
  [
    'azurekms://team.vault.azure.net/release',
    clouds.identities.azure,
    '/keys/release',
    { key: { ...rsa.keys.publicKey.export({ format: 'jwk' }), kty: 'RSA-HSM' } },
    [403, { error: { innererror: { code: 'KeyDisabled' } } }],
    'Key Vault Reader',
  ],
  [
    'hashivault://release',
    vaultEnv,
    '/v1/transit/keys/release',
    vaultKey(ci, rsa),
    [404, { errors: [] }],
    'transit/keys',
  ],
])('%s', (keyRef, env, route, good, disabled, permission) => {
  const policy = scratch(filesWith({ keyRef }));
  const answering = async (answer) => {
    clouds.answers[route] = answer;
    const { stdout } = await countersign(['verify', '--policy', policy, '-o', 'json', byRsa.ref, byCi.ref], { env });
    expect(stdout).not.toContain('secret-');
    return JSON.parse(stdout).images;
  };

  test('its key alone counts, and stops counting once it is disabled', async () => {
    expect((await answering(good)).map(({ code }) => code)).toEqual([null, 'untrusted-signer']);
    expect((await answering(disabled))[0]).toMatchObject({
      code: 'untrusted-signer',
      reason: expect.stringContaining('no longer counts'),
    });
  });

  test('a 429 is waited out, and a 404 from an ingress is neither a deleted key nor a missing permission', async () => {
    const answers = [good, [429, { __type: 'ThrottlingException' }, { 'retry-after': '1' }]];
    expect((await answering(() => answers.pop()))[0].verdict).toBe('allow');
    for (const page of ['404 page not found', { message: 'no Route matched with those values' }]) {
      const [{ code, message }] = await answering([404, page]);
      expect(code).toBe('unreachable');
      expect(message).not.toContain(permission);
    }
  });

  test('if it cannot be read, verify cannot decide, and policy check says which permission is needed', async () => {
    expect((await answering([403, { __type: 'AccessDeniedException', message: 'no' }]))[0]).toMatchObject({
      verdict: 'error',
    });
    expect(await countersign(['policy', 'check', '--strict', policy], { env })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(permission),
    });
  });
});

test("a Google key with no version is its newest enabled one, and Key Vault's token is for Key Vault alone", async () => {
  clouds.answers = {
    '/cryptoKeyVersions': { cryptoKeyVersions: [9, 10].map((number) => ({ name: `k/cryptoKeyVersions/${number}` })) },
    '/10/publicKey': { pem: ci.pem },
    '/keys/release/v1': { key: next.keys.publicKey.export({ format: 'jwk' }) },
  };
  const policy = scratch(filesWith({ keyRefs: [GOOGLE_KEY, 'azurekms://team.vault.azure.net/release/v1'] }));
  const env = { ...clouds.identities.google, ...clouds.identities.azure };
  expect((await countersign(['verify', '--policy', policy, byCi.ref, byNext.ref], { env })).status).toBe(0);
  expect(clouds.requests.find(({ host }) => host === 'team.vault.azure.net').authorization).toBe(
    'Bearer secret-entra-for-https://vault.azure.net/.default',
  );
});

test.each([
  [
    'azurekms://team.managedhsm.usgovcloudapi.net/release',
    clouds.identities.azure,
    { host: 'login.microsoftonline.us' },
  ],
  [
    `${GOOGLE_KEY}/versions/1`,
    { ...clouds.identities.google, GOOGLE_CLOUD_UNIVERSE_DOMAIN: 's3nsapis.fr' },
    { host: 'cloudkms.s3nsapis.fr' },
  ],
  [
    `${GOOGLE_KEY}/versions/1`,
    {
      ...clouds.identities.google,
      GOOGLE_CLOUD_QUOTA_PROJECT: 'shop',
      HTTP_PROXY: 'http://127.0.0.1:9',
      NO_PROXY: 'localhost',
    },
    { headers: expect.objectContaining({ 'x-goog-user-project': 'shop' }) },
  ],
])('%s is read as its cloud wants it (%#)', async (keyRef, env, request) => {
  clouds.answers = {
    '/publicKey': { pem: ci.pem },
    '/keys/release': { key: ci.keys.publicKey.export({ format: 'jwk' }) },
  };
  expect((await countersign(['verify', '--policy', scratch(filesWith({ keyRef })), byCi.ref], { env })).status).toBe(0);
  expect(clouds.requests).toContainEqual(expect.objectContaining(request));
});

test("outside a pod, Google's quota project may come from the credentials file", async () => {
  const file = scratchFile('credentials.json', {
    type: 'external_account',
    audience: 'pool',
    subject_token_type: 'urn:ietf:params:oauth:token-type:jwt',
    token_url: `${clouds.url}/sts`,
    credential_source: { file: scratchFile('token', 'projected') },
    quota_project_id: 'shop',
  });
  clouds.answers = { '/sts': { access_token: 'secret-federated', expires_in: 3600 }, '/publicKey': { pem: ci.pem } };
  const env = { ...clouds.network, GOOGLE_APPLICATION_CREDENTIALS: file };
  const policy = scratch(filesWith({ keyRef: `${GOOGLE_KEY}/versions/1` }));
  expect((await countersign(['verify', '--policy', policy, byCi.ref], { env })).status).toBe(0);
  expect(clouds.requests.at(-1).headers).toMatchObject({
    authorization: 'Bearer secret-federated',
    'x-goog-user-project': 'shop',
  });
});

test("a key is read once GKE's metadata server, which starts late, answers", async () => {
  const metadata = await listen((_, response) => response.end('{"access_token": "late", "expires_in": 3600}'));
  await metadata.close();
  clouds.answers['/publicKey'] = { pem: ci.pem };
  const env = {
    ...clouds.identities.google,
    GCE_METADATA_HOST: `127.0.0.1:${metadata.port}`,
    METADATA_SERVER_DETECTION: '',
  };
  const webhook = await startWebhook(['--policy', scratch(filesWith({ keyRef: `${GOOGLE_KEY}/versions/1` }))], { env });
  onTestFinished(() => Promise.all([webhook.stop(), metadata.close()]));
  expect((await webhook.validate(pod(byCi))).status.message).toMatch(/ECONNREFUSED.*Check the way from Countersign/);
  metadata.server.listen(metadata.port, '127.0.0.1');
  await expect.poll(() => webhook.admits(byCi)).toBe(true);
});

test('a signature from before a rotation is refused, and the refusal says so', async () => {
  const refusalUnder = async (keyRef, env, image) =>
    JSON.parse(
      (await countersign(['verify', '--policy', scratch(filesWith({ keyRef })), '-o', 'json', image.ref], { env }))
        .stdout,
    ).images[0];
  clouds.answers['/keys/release'] = vaultKey({ pem: 'damaged' }, ci, next);
  expect(await refusalUnder('hashivault://release', vaultEnv, byCi)).toMatchObject({
    code: 'untrusted-signer',
    reason: expect.stringContaining('earlier version of the key hashivault://release, which has been rotated'),
    signers: [],
  });
  expect((await refusalUnder('hashivault://release', vaultEnv, byRsa)).message).not.toContain('rotated');
  clouds.answers['/keys/release'] = { key: next.keys.publicKey.export({ format: 'jwk' }) };
  const inAzure = await refusalUnder('azurekms://team.vault.azure.net/release', clouds.identities.azure, byCi);
  expect(inAzure.remedy).toContain('was rotated since');
});

async function serving(fields) {
  api.put('configmaps', policyConfigMap('countersign', 'main', filesWith(fields)));
  const webhook = await startWebhook(['--kubeconfig', api.kubeconfig, '--key-refresh', '200ms'], { env: vaultEnv });
  onTestFinished(() => webhook.stop());
  return Object.assign(webhook, { both: () => Promise.all([webhook.admits(byCi), webhook.admits(byNext)]) });
}

test('the webhook keeps a key through an outage, and retires its verdicts when it changes or goes', async () => {
  const route = '/keys/release';
  clouds.answers[route] = vaultKey(ci);
  const webhook = await serving({ keyRef: 'openbao://release' });
  expect(await webhook.both()).toEqual([true, false]);
  clouds.answers[route] = [503, {}];
  await expect.poll(() => webhook.metric('countersign_key_refs', { state: 'outdated' })).toBe(1);
  expect(await webhook.admits(await ci.sign(registry.push()))).toBe(true);
  clouds.answers[route] = vaultKey(ci, next);
  await expect.poll(webhook.both).toEqual([false, true]);
  clouds.answers[route] = [404, { errors: [] }];
  await expect.poll(webhook.both).toEqual([false, false]);
  expect(JSON.stringify(webhook.logs())).not.toContain('secret-');
});

test('a key that is replaced by one that cannot be used stops counting', async () => {
  const putSecret = (pem) =>
    api.put('secrets', { metadata: { namespace: 'keys', name: 'next' }, data: { 'cosign.pub': btoa(pem) } });
  putSecret(next.pem);
  clouds.answers['/keys/release'] = vaultKey(ci);
  const webhook = await serving({ keyRefs: ['openbao://release', 'k8s://keys/next'] });
  expect(await webhook.both()).toEqual([true, true]);
  const { publicKey } = generateKeyPairSync('ec', { namedCurve: 'secp256k1' });
  clouds.answers['/keys/release'] = vaultKey(ci, { pem: publicKey.export({ type: 'spki', format: 'pem' }) });
  putSecret('');
  await expect.poll(webhook.both).toEqual([false, false]);
});

test('while the key of an edit is being read, no review waits, and the old version answers', async () => {
  const webhook = await serving({ keyData: ci.pem });
  const answer = Promise.withResolvers();
  clouds.answers['/keys/slow'] = answer.promise;
  api.put('configmaps', policyConfigMap('countersign', 'main', filesWith({ keyRef: 'hashivault://slow' })));
  await expect.poll(() => clouds.calls).toContain('slow');
  expect(await webhook.both()).toEqual([true, false]);
  answer.resolve(vaultKey(next));
  await expect.poll(webhook.both).toEqual([false, true]);
});

test('a key that was never read is no outage for onError, and spoils no other key', async () => {
  api.put('secrets', {
    metadata: { namespace: 'keys', name: 'ci' },
    data: { 'cosign.pub': btoa(ci.pem), 'cosign.key': btoa('private') },
  });
  clouds.answers['/keys/down'] = [503, {}];
  const keyRefs = ['hashivault://down', 'k8s://keys/ci'];
  const webhook = await serving({ keyRefs });
  api.put(
    'configmaps',
    policyConfigMap('countersign', 'lenient', { ...filesWith({ keyRefs }), 'countersign.yaml': 'onError: allow' }),
  );
  api.remove('configmaps', 'countersign/main');
  onTestFinished(() => api.remove('configmaps', 'countersign/lenient'));
  await expect
    .poll(async () => (await webhook.validate(pod(byNext))).status.message)
    .toMatch(/cannot read the key hashivault:\/\/down.*lenient/);
  expect(await webhook.admits(byCi)).toBe(true);
  api.remove('secrets', 'keys/ci');
  await expect.poll(() => webhook.admits(byCi)).toBe(false);
});

test("AWS Signer is asked about a signature's job, profile and certificates", async () => {
  const [signer, profile] = [
    await NotationSigner.create(),
    'arn:aws:signer:eu-west-1:123456789012:/signing-profiles/release',
  ];
  const critical = {
    'io.cncf.notary.verificationPlugin': 'com.amazonaws.signer.notation.plugin',
    'com.amazonaws.signer.signingJob': 'the-job',
    'com.amazonaws.signer.signingProfileVersion': `${profile}/v1`,
  };
  const { ref } = await signer.sign(registry.push(), { authenticTime: new Date(), critical });
  const policy = scratch(
    filesWith({
      type: 'notationSigned',
      signingAuthorityRootsData: signer.chain[1].pem,
      awsSigningProfiles: [profile],
    }),
  );
  const answering = async (answer, more) => {
    clouds.answers['/revocations'] = answer;
    // The SDK puts "data-" before its endpoint's host, so this goes by the real name, through the proxy.
    const env = { ...clouds.identities.aws, AWS_ENDPOINT_URL: '', ...more };
    return (await countersign(['verify', '--policy', policy, ref], { env })).stdout;
  };
  expect(await answering({ revokedEntities: [] })).toContain('ALLOW');
  const { host, url } = clouds.requests.at(-1);
  const query = new URL(url, clouds.url).searchParams;
  expect(host).toBe('data-signer.eu-west-1.amazonaws.com');
  expect(query.get('jobArn')).toBe('the-job');
  expect(query.getAll('certificateHashes').map(({ length }) => length)).toEqual([192, 192]);
  expect(await answering({ revokedEntities: ['the-job'] })).toContain('revoked: AWS Signer has revoked "the-job"');
  expect(await answering([403, { message: 'no' }])).toContain('needs signer:GetRevocationStatus');

  const regionsAsked = async (AWS_REGION) => {
    clouds.tunnelled.length = 0;
    const output = await answering(clouds.answers['/revocations'], { AWS_REGION });
    return [output, ...new Set(clouds.tunnelled.map((host) => host.split('.')[1]))];
  };
  expect(await regionsAsked('us-gov-west-1')).toEqual([expect.stringContaining('partition'), 'eu-west-1']);
  clouds.answers['/revocations'] = { revokedEntities: [] };
  expect(await regionsAsked('eu-north-1')).toEqual([expect.stringContaining('ALLOW'), 'eu-north-1']);
  expect(await regionsAsked('us-east-2')).toEqual([expect.stringContaining('ALLOW'), 'us-east-2', 'eu-west-1']);
});

test('a namespace policy may not name one, however deep', async () => {
  const nested = {
    type: 'anyOf',
    of: [{ type: 'attested', predicateType: 'vuln', keyRefs: ['k8s://countersign/tls'] }],
  };
  expect((await compile({ 'policy.json': scoped({}, nested) }, { namespace: 'shop' })).problem).toContain(
    'may not use keyRef',
  );
});

test.each([
  ['awskms:///1234abcd-12ab-34cd-56ef-1234567890ab', { region: undefined, endpoint: undefined }],
  ['awskms://localhost:4566/alias/team/release', { id: 'alias/team/release', endpoint: 'https://localhost:4566' }],
  [`awskms:///arn:aws-cn:kms:cn-north-1:123456789012:key/mrk-${'a'.repeat(32)}`, { region: 'cn-north-1' }],
])('%s is read as cosign reads it', (uri, parts) => expect(parseKeyRef(uri)).toMatchObject(parts));

test('no URI leads a token to another host or path', () => {
  const starts = fc.constantFrom(
    'azurekms://team.vault.azure.net',
    'azurekms://team.vault.azure.net/key',
    GOOGLE_KEY,
    'hashivault://key',
    'k8s://a/b',
  );
  const pieces = fc.constantFrom(
    '.example.com',
    '@example.com',
    '/..',
    '/key',
    '?',
    '#',
    '%2f',
    ':8443',
    '\n',
    '/versions/1',
    'x',
  );
  fc.assert(
    fc.property(starts, fc.array(pieces, { maxLength: 3 }), (start, rest) => {
      let ref;
      try {
        ref = parseKeyRef(start + rest.join(''));
      } catch (error) {
        return error.message.includes('does not have the form');
      }
      const path = [ref.key, ref.namespace, ref.name, ref.version].filter(Boolean).join('/');
      return (ref.host ?? 'team.vault.azure.net') === 'team.vault.azure.net' && !/\/\.\.|[?#%@\s]/.test(path);
    }),
  );
});
