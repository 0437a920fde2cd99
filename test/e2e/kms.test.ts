// The real cosign signs through the real OpenBao, and the AWS SDK talks to moto.
import { CreateAliasCommand, CreateKeyCommand, KMSClient, SignCommand } from '@aws-sdk/client-kms';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { base64, SIGNATURE, SIMPLE_SIGNING } from '../support/cosign.ts';
import { simpleSigning } from '../support/gpg.ts';
import { scoped } from '../support/judge.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { listen, Registry, toJson } from '../support/registry.ts';
import { localCertificate } from '../support/webhook.ts';
import { startMoto, startOpenBao } from './support/real-clouds.ts';
import { RealRegistry } from './support/real-registry.ts';

const [real, registry, bao, moto] = await Promise.all([
  RealRegistry.withReferrers(),
  Registry.start(),
  startOpenBao(),
  startMoto(),
]);
afterAll(() => Promise.all([real.stop(), registry.close(), bao.stop(), moto.stop()]));

async function outcome(image, keyRef, env = bao.env) {
  const policy = scratch({
    ...image.registry.policyFiles,
    'policy.json': scoped({ [image.registry.host]: { type: 'cosignSigned', keyRef } }),
  });
  const [{ code, verdict }] = JSON.parse(
    (await countersign(['verify', '--policy', policy, '-o', 'json', image.ref], { env })).stdout,
  ).images;
  return code ?? verdict;
}

/** A .sig layer, whose payload `signBytes` signs. */
async function signedThrough(signBytes) {
  const image = registry.push();
  const bytes = toJson(simpleSigning(image, 'cosign container image signature', null));
  registry.addLayer(image, 'sig', {
    bytes,
    mediaType: SIMPLE_SIGNING,
    annotations: { [SIGNATURE]: await signBytes(bytes) },
  });
  return image;
}

test.each([
  ['ecdsa-p256', 'openbao', 'bundle'],
  ['ecdsa-p256', 'hashivault', 'legacy'],
  ['rsa-3072', 'hashivault', 'bundle'],
])('cosign signs with a transit key of %s as %s://, until that is rotated or deleted', async (type, scheme, format) => {
  const name = `${type}-${format}`;
  await bao.call(`transit/keys/${name}`, { type });
  const keyRef = `${scheme}://${name}`;
  const first = await bao.sign(await real.push(), keyRef, format);
  expect(await outcome(first, keyRef)).toBe('allow');
  await bao.call(`transit/keys/${name}/rotate`);
  const second = await bao.sign(await real.push(), keyRef, format);
  expect(await outcome(first, keyRef)).toBe('untrusted-signer');
  expect(await outcome(second, keyRef)).toBe('allow');
  await bao.call(`transit/keys/${name}/config`, { deletion_allowed: true });
  await bao.call(`transit/keys/${name}`, {}, 'DELETE');
  expect(await outcome(second, keyRef)).toBe('untrusted-signer');
});

// cosign 3 cannot sign with these, so this makes the call that cosign 2 makes.
test.each(['ecdsa-p384', 'ecdsa-p521', 'ed25519', 'rsa-2048'])('a transit key of %s', async (type) => {
  await bao.call(`transit/keys/${type}`, { type });
  const image = await signedThrough(async (bytes) => {
    const input = base64(await crypto.subtle.digest('SHA-256', bytes));
    return (await bao.call(`transit/sign/${type}/sha2-256`, { input, prehashed: true })).data.signature.split(':')[2];
  });
  expect(await outcome(image, `hashivault://${type}`)).toBe('allow');
});

test('a pod logs in to OpenBao with its ServiceAccount, and needs only to read the key', async () => {
  const user = { username: 'system:serviceaccount:countersign:countersign', uid: '1' };
  const reviewer = await listen((_, response) => response.end(toJson({ status: { authenticated: true, user } })));
  onTestFinished(reviewer.close);
  await bao.call('transit/keys/release', { type: 'ecdsa-p256' });
  await bao.call('sys/auth/kubernetes', { type: 'kubernetes' });
  await bao.call('auth/kubernetes/config', {
    kubernetes_host: reviewer.url,
    kubernetes_ca_cert: (await localCertificate()).ca,
    disable_local_ca_jwt: true,
  });
  await bao.call('sys/policy/read-key', { policy: 'path "transit/keys/release" { capabilities = ["read"] }' });
  const binding = { bound_service_account_names: 'countersign', bound_service_account_namespaces: 'countersign' };
  await bao.call('auth/kubernetes/role/countersign', { ...binding, policies: 'read-key' });
  await bao.call('auth/kubernetes/role/idle', binding);
  const claims = {
    iss: 'kubernetes/serviceaccount',
    'kubernetes.io': { namespace: 'countersign', serviceaccount: { name: 'countersign', uid: '1' } },
  };
  const token = [{ alg: 'RS256' }, claims, {}].map((part) => toJson(part).toString('base64url')).join('.');
  const as = (role) => ({
    BAO_ADDR: bao.env.VAULT_ADDR,
    BAO_KUBERNETES_ROLE: role,
    BAO_KUBERNETES_TOKEN_FILE: scratchFile('token', token),
  });
  const image = await bao.sign(await real.push(), 'openbao://release');
  expect(await outcome(image, 'openbao://release', as('countersign'))).toBe('allow');
  expect(await outcome(image, 'openbao://release', as('idle'))).toBe('unreachable');
});

// moto hashes a digest again, so cosign cannot sign through it.
test.each([
  ['ECC_NIST_P256', 'ECDSA_SHA_256'],
  ['ECC_NIST_P384', 'ECDSA_SHA_384'],
  ['ECC_NIST_P521', 'ECDSA_SHA_512'],
  ['RSA_3072', 'RSASSA_PKCS1_V1_5_SHA_256'],
])('an AWS key of %s is read through IRSA, by ARN, ID and alias', async (KeySpec, SigningAlgorithm) => {
  const kms = new KMSClient({
    region: 'eu-west-1',
    endpoint: moto.url,
    defaultsMode: 'legacy',
    credentials: { accessKeyId: 'test', secretAccessKey: 'test' },
  });
  const { KeyId, Arn } = (await kms.send(new CreateKeyCommand({ KeySpec, KeyUsage: 'SIGN_VERIFY' }))).KeyMetadata;
  await kms.send(new CreateAliasCommand({ AliasName: `alias/${KeySpec}`, TargetKeyId: KeyId }));
  const image = await signedThrough(async (Message) =>
    base64((await kms.send(new SignCommand({ KeyId, Message, MessageType: 'RAW', SigningAlgorithm }))).Signature),
  );
  const irsa = moto.irsa(scratchFile('token', 'token'));
  const [here, elsewhere] = ['eu-west-1', 'us-east-1'].map((AWS_REGION) => ({ ...irsa, AWS_REGION }));
  const under = (id, env) => outcome(image, `awskms:///${id}`, env);
  expect(
    await Promise.all([
      under(Arn, elsewhere),
      under(KeyId, here),
      under(`alias/${KeySpec}`, here),
      under(KeyId, elsewhere),
      under(KeyId, irsa),
    ]),
  ).toEqual(['allow', 'allow', 'allow', 'untrusted-signer', 'unreachable']);
});
