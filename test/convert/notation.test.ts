import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { NotationSigner, SUBJECT } from '../support/notation.ts';
import { convertWith } from '../support/peers.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const root = await certify({ ca: true });
const [ours, colleague, stranger] = [
  await NotationSigner.create({ root }),
  await NotationSigner.create({ root, subject: 'C=US, ST=WA, O=Other' }),
  await NotationSigner.create(),
];
const signed = await Promise.all([ours, colleague, stranger].map((signer) => signer.sign(registry.push())));
const stores = {
  'x509/ca/ours/root.cer': root.certificate.raw,
  'x509/ca/theirs/root.pem': stranger.chain[1].pem,
  'x509/signingAuthority/ours/root.pem': root.pem,
  'x509/tsa/clock/root.pem': stranger.chain[1].pem,
};
const trustStore = scratch(stores);
const statement = (more?) => ({
  name: 'ours',
  registryScopes: ['*'],
  signatureVerification: { level: 'strict' },
  trustStores: ['ca:ours'],
  trustedIdentities: [`x509.subject: ${SUBJECT}`],
  ...more,
});
const document = (...trustPolicies) => ({ version: '1.0', trustPolicies });
const convert = (objects) => convertWith(registry)(objects, { trustStore });
const admitted = async (objects, images = signed) =>
  (await (await convert(objects)).outcomes(images)).map((each) => each === 'allow');

test('a signer needs both a store and an identity', async () => {
  expect(await admitted(document(statement()))).toEqual([true, false, false]);
  expect(await admitted(document(statement({ trustedIdentities: ['*'] })))).toEqual([true, true, false]);
  expect(await admitted(document(statement({ trustStores: ['ca:ours', 'ca:theirs'] })))).toEqual([true, false, true]);
});

test("a signing authority's store and a CA's are never pooled, and a tsa store demands a timestamp", async () => {
  const images = [signed[0], await ours.sign(registry.push(), { authenticTime: new Date() })];
  const under = (...trustStores) => admitted(document(statement({ trustStores })), images);
  expect(await under('ca:ours')).toEqual([true, false]);
  expect(await under('ca:theirs', 'signingAuthority:ours')).toEqual([false, true]);
  expect(await under('ca:ours', 'tsa:clock')).toEqual([false, false]);
});

test('a scope is one repository, and an image with no statement is refused', async () => {
  const skip = { name: 'open', registryScopes: [`${registry.host}/open`], signatureVerification: { level: 'skip' } };
  const images = [registry.push('open'), registry.push('open/below'), signed[0]];
  expect(await (await convert(document(skip))).outcomes(images)).toEqual(['allow', 'rejected', 'rejected']);
  expect(await (await convert(document(skip, statement()))).outcomes(images)).toEqual(['allow', 'unsigned', 'allow']);
});

test("AWS Signer's profiles and an override of revocation carry over", async () => {
  const profile = 'arn:aws:signer:eu-west-1:111122223333:/signing-profiles/release';
  const signatureVerification = { level: 'strict', override: { revocation: 'skip' } };
  const { documents, warnings } = await convert(
    document(
      statement({ trustStores: ['signingAuthority:ours'], trustedIdentities: [profile], signatureVerification }),
    ),
  );
  expect(documents[0].default).toMatchObject([
    { type: 'notationSigned', awsSigningProfiles: [profile], revocation: 'skip' },
  ]);
  expect(warnings).toEqual([]);
});

test.each(['permissive', 'audit'])('the level %s becomes stricter, and warns', async (level) => {
  const { outcomes, warnings } = await convert(document(statement({ signatureVerification: { level } })));
  expect(warnings).toEqual([expect.stringMatching(/only logs a failure of .*expiry/)]);
  expect(await outcomes([signed[0], signed[2]])).toEqual(['allow', 'untrusted-signer']);
});

test.each([
  ['--trust-store', document(statement({ trustStores: ['ca:lost'] }))],
  ['expected TYPE:NAME', document(statement({ trustStores: ['ca:../ca/ours'] }))],
  ['none of them can vouch', document(statement({ trustStores: ['tsa:clock'] }))],
  ['trustedIdentities', document(statement({ trustedIdentities: ['plugin.example: me'] }))],
  ['whole repositories', document(statement({ registryScopes: [`${registry.host}/*`] }))],
  ['two statements', document(statement(), statement())],
  ['unknown field', document(statement({ later: true }))],
  ['version', { ...document(statement()), version: '2.0' }],
])('what cannot be translated is named and rejects: %s', async (named, source) => {
  const { problems, outcome } = await convert(source);
  expect(problems).toEqual([expect.stringContaining(named)]);
  expect(await outcome(signed[0])).toBe('rejected');
});

test("Ratify's Verifier has its certificates inline, or else in the local store", async () => {
  const object = (kind, name, spec) => ({
    apiVersion: 'config.ratify.deislabs.io/v1beta1',
    kind,
    metadata: { name },
    spec,
  });
  const verifier = (verificationCertStores) =>
    object('Verifier', 'notation', {
      name: 'notation',
      parameters: { verificationCertStores, trustPolicyDoc: document(statement()) },
    });
  const provider = (type) =>
    object('KeyManagementProvider', 'certs', { type, parameters: { value: stranger.chain[1].pem } });
  expect(await admitted([verifier({ ca: { ours: ['gatekeeper/certs'] } }), provider('inline')])).toEqual([
    false,
    false,
    true,
  ]);
  expect(await admitted([verifier({ ours: ['certs'] }), provider('azurekeyvault')])).toEqual([true, false, false]);
});

test("Ratify's other rules, and its level skip, are problems", async () => {
  const object = (kind, spec) => ({
    apiVersion: 'config.ratify.deislabs.io/v1beta1',
    kind,
    metadata: { name: 'a' },
    spec,
  });
  const trustPolicyDoc = document({ name: 'open', registryScopes: ['*'], signatureVerification: { level: 'skip' } });
  const { problems, outcome } = await convert([
    object('Verifier', { parameters: { trustPolicyDoc } }),
    object('Policy', {}),
  ]);
  expect(problems).toEqual([expect.stringContaining('keep Ratify'), expect.stringContaining('at the level skip')]);
  expect(await outcome(registry.push())).toBe('rejected');
});

test("the command finds the store beside the policy, in Notation's own folder", async () => {
  const files = Object.fromEntries(Object.entries(stores).map(([name, content]) => [`truststore/${name}`, content]));
  const folder = scratch({ ...files, 'trustpolicy.json': document(statement()), 'signingkeys.json': { keys: [] } });
  const alone = path.join(scratch({ 'trustpolicy.json': document(statement()) }), 'trustpolicy.json');
  for (const args of [[folder], [path.join(folder, 'trustpolicy.json')], [alone, '--trust-store', trustStore]])
    expect(await countersign(['policy', 'convert', ...args])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('notationSigned'),
    });
  expect((await countersign(['policy', 'convert', alone])).status).toBe(1);
});
