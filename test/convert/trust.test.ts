// Signers that a source policy gives at one remove: through a variable, a chain of certificates or a TUF repository.
import { generateKeyPairSync } from 'node:crypto';
import { afterAll, describe, expect, test } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { configMap, convertWith, imageValidating, kyverno, kyvernoKeys, policyController } from '../support/peers.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, Sigstore, SUBJECT } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [sigstore, ownSigstore] = [await Sigstore.create(), await Sigstore.create()];
const convert = convertWith(registry, sigstore);
const [ci, qa] = [new CosignSigner(), new CosignSigner()];
const [byCi, byQa] = [await ci.sign(registry.push()), await qa.sign(registry.push())];
const entry = (entries, more?) => ({ imageReferences: [`${registry.host}/*`], attestors: [{ entries, ...more }] });

describe("a rule's context", () => {
  const keys = configMap('security', 'keys', { 'ci.pub': ci.pem, name: 'ci.pub', states: '["clean"]' });
  const context = [
    { name: 'trust', configMap: { namespace: 'security', name: 'keys' } },
    { name: 'own', variable: { value: { key: ci.pem } } },
    { name: 'the-key', variable: { jmesPath: 'trust.data."ci.pub"' } },
    { name: 'loop', variable: { value: '{{loop}}'.repeat(12) } },
    { name: 'usual', configMap: { name: 'keys' } },
    { name: 'live', apiCall: { urlPath: '/api/v1/namespaces' } },
  ];
  const withKey = (pem) => kyverno(entry([kyvernoKeys({ pem })]), { rule: { context } });

  test.each([
    '{{ trust.data."ci.pub" }}',
    '{{trust.data."{{ trust.data.name }}"}}\n',
    '{{ own.key }}',
    '{{ "the-key" }}',
  ])('gives the key %j', async (pem) => {
    const { outcomes, problems } = await convert([withKey(pem), keys]);
    expect(problems).toEqual([]);
    expect(await outcomes([byCi, byQa])).toEqual(['allow', 'untrusted-signer']);
  });

  test("gives a condition's value, and leaves the predicate's fields alone", async () => {
    const conditions = [{ all: [{ key: '{{ scan.trust }}', operator: 'AnyIn', value: '{{ trust.data.states }}' }] }];
    const attestations = [{ type: VULN, attestors: [{ entries: [kyvernoKeys(ci)] }], conditions }];
    const { outcomes } = await convert([
      kyverno({ imageReferences: [`${registry.host}/*`], attestations }, { rule: { context } }),
      keys,
    ]);
    const scanned = (trust) => ci.attest(registry.push(), { predicate: { scan: { trust } } });
    expect(await outcomes([await scanned('clean'), await scanned('flawed')])).toEqual(['allow', 'condition-failed']);
  });

  test.each([
    ['{{ trust.data.lost }}', 'has no value', [keys]],
    ['{{ trust.data.name }}', '"security/keys" is not in the input', []],
    ['{{ trust.data.{{ request.namespace }} }}', 'depends on the request', [keys]],
    ['{{ base64_decode(trust.data.name) }}', 'only a plain path', [keys]],
    ['{{ loop }}', 'holds itself', []],
    ['{{ usual.data.name }}', '"default/keys" is not in the input', [keys]],
    ['{{ live.key }}', 'known only in a cluster', [keys]],
  ])('%s rejects', async (pem, named, given) => {
    const { outcome, problems } = await convert([withKey(pem), ...given]);
    expect(problems).toEqual([expect.stringContaining(named)]);
    expect(await outcome(byCi)).toBe('rejected');
  });
});

test('a count over a repeated key is stricter, and warns', async () => {
  const { outcome, warnings } = await convert(
    kyverno(
      entry(
        [ci, ci, qa].map((each) => kyvernoKeys(each)),
        { count: 2 },
      ),
    ),
  );
  expect(warnings).toEqual([expect.stringMatching(/count: Kyverno counts a signer.*twice.*stricter/)]);
  expect(await outcome(byCi)).toBe('untrusted-signer');
  expect((await convert(kyverno(entry([kyvernoKeys(ci, qa, new CosignSigner())], { count: 2 })))).warnings).toEqual([]);
});

test('an RSA key signs with SHA-512', async () => {
  const rsa = new CosignSigner({ keys: generateKeyPairSync('rsa', { modulusLength: 2048 }), hash: 'sha512' });
  const { outcomes } = await convert(
    policyController(`${registry.host}/**`, { key: { data: rsa.pem, hashAlgorithm: 'sha512' } }),
  );
  expect(await outcomes([await rsa.sign(registry.push()), byCi])).toEqual(['allow', 'untrusted-signer']);
});

test('a wildcard in an extension becomes a pattern', async () => {
  const image = await sigstore.signAsRun(registry.push(), { repository: 'acme/app' });
  const under = async (githubWorkflowRepository) =>
    (await convert(kyverno(entry([{ keyless: { additionalExtensions: { githubWorkflowRepository } } }])))).outcome(
      image,
    );
  expect(await under('acme/*')).toBe('allow');
  expect(await under('other/*')).toBe('untrusted-signer');
});

describe('certChain', async () => {
  const [root, otherRoot] = [await certify({ ca: true }), await certify({ ca: true })];
  const [leaf, sibling, stranger] = await Promise.all(
    [root, root, otherRoot].map((issuer) => certify({ issuer, usages: ['codeSigning'] })),
  );
  const images = await Promise.all(
    [leaf, sibling, stranger].map((each) => sigstore.signer(each).bundle(registry.push(), { log: false })),
  );
  const policyWith = (certificates) =>
    kyverno(entry([{ certificates: { rekor: { ignoreTlog: true }, ...certificates } }]));
  const admitted = async (policy, options?) =>
    (await (await convert(policy, options)).outcomes(images)).map((each) => each === 'allow');

  test('alone, it trusts every certificate under it', async () => {
    expect(await admitted(policyWith({ certChain: root.pem, ctlog: { ignoreSCT: true } }))).toEqual([
      true,
      true,
      false,
    ]);
  });

  test('the demand for an SCT is dropped only with --approximate', async () => {
    expect((await convert(policyWith({ certChain: root.pem }))).problems).toEqual([
      expect.stringContaining('--approximate'),
    ]);
    expect(await admitted(policyWith({ certChain: root.pem }))).toEqual([false, false, false]);
    expect(await admitted(policyWith({ certChain: root.pem }), { approximate: true })).toEqual([true, true, false]);
  });

  test("beside cert, only that certificate's key counts, and only if the chain issued it", async () => {
    const declared = ({ pem }) => {
      const certificate = { cert: { value: leaf.pem }, certChain: { value: pem } };
      return imageValidating([
        { name: 'ci', cosign: { certificate, ctlog: { insecureIgnoreTlog: true, insecureIgnoreSCT: true } } },
      ]);
    };
    expect(await admitted(declared(root))).toEqual([true, false, false]);
    expect((await convert(declared(otherRoot))).problems).toEqual([expect.stringContaining('did not issue')]);
  });
});

describe('a TUF repository', async () => {
  const images = await Promise.all(
    [sigstore, ownSigstore].map(async (each) => (await each.keyless()).bundle(registry.push())),
  );
  const identities = [{ issuer: ISSUER, subject: SUBJECT }];
  const tufRoot = (name, mirror = `https://${name}.example`) => ({
    apiVersion: 'policy.sigstore.dev/v1alpha1',
    kind: 'TrustRoot',
    metadata: { name },
    spec: { remote: { mirror, root: 'e30=' } },
  });
  const authority = (trustRootRef) => ({ keyless: { identities, trustRootRef }, ctlog: { trustRootRef } });
  const policy = policyController(`${registry.host}/**`, authority('forge'));
  const given = (name, json = JSON.stringify(ownSigstore.root)) => ({ tufRoots: new Map([[name, json]]) });
  const admitted = async (objects, options?) =>
    (await (await convert(objects, options)).outcomes(images)).map((each) => each === 'allow');

  test('is replaced by the trusted root that is given for it', async () => {
    expect(await admitted([policy, tufRoot('forge')], given('forge'))).toEqual([false, true]);
    const attestor = { name: 'ci', cosign: { keyless: { identities }, tuf: { mirror: 'https://forge.example' } } };
    expect(await admitted(imageValidating([attestor]), given(''))).toEqual([false, true]);
    expect(await admitted([policy, tufRoot('forge', 'https://tuf-repo-cdn.sigstore.dev')])).toEqual([true, false]);
  });

  test('one file does not stand for two repositories, nor two roots for one', async () => {
    const both = [policyController('**', [authority('forge'), authority('other')]), tufRoot('forge'), tufRoot('other')];
    expect((await convert(both, given(''))).problems).toEqual([expect.stringContaining('--trusted-root other=FILE')]);
    const lines = [sigstore, ownSigstore].map(({ root }) => JSON.stringify(root)).join('\n');
    expect((await convert([policy, tufRoot('forge')], given('', lines))).problems).toEqual([
      expect.stringContaining('several trusted roots'),
    ]);
  });

  test('the command takes the file with or without its name', async () => {
    const [source, file] = [
      scratchFile('source.json', [policy, tufRoot('forge')]),
      scratchFile('root.json', ownSigstore.root),
    ];
    const status = async (...flags) => (await countersign(['policy', 'convert', source, ...flags])).status;
    expect(await status()).toBe(1);
    expect(await status('--trusted-root', file)).toBe(0);
    expect(await status('--trusted-root', `forge=${file}`)).toBe(0);
    expect(await status('--trusted-root', `${file}.lost`)).toBe(2);
  });
});
