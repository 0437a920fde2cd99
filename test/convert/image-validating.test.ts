import { afterAll, expect, test } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { NotationSigner } from '../support/notation.ts';
import { convertWith, declaredKey, everyImagePasses, imageValidating, pemsOf } from '../support/peers.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [sigstore, ownSigstore] = [await Sigstore.create(), await Sigstore.create()];
const convert = convertWith(registry, sigstore);
const [ci, qa] = [new CosignSigner(), new CosignSigner()];
const [byCi, byQa, unsigned] = [await ci.sign(registry.push()), await qa.sign(registry.push()), registry.push()];
const [ciKey, qaKey] = [declaredKey('ci', ci), declaredKey('qa', qa)];
const signs = (attestor) => everyImagePasses(`verifyImageSignatures(image, [${attestor}])`);
const identities = [{ issuer: ISSUER, subjectRegExp: 'team/app' }];

test('within a validation any attestor will do, and every validation must pass', async () => {
  const images = [byCi, byQa, await qa.sign(await ci.sign(registry.push())), unsigned];
  const either = await convert(imageValidating([ciKey, qaKey]));
  expect(either.problems).toEqual([]);
  expect(either.warnings).toEqual([]);
  expect(await either.outcomes(images)).toEqual(['allow', 'allow', 'allow', 'unsigned']);
  const both = await convert(
    imageValidating([ciKey, qaKey], { validations: [signs('attestors.ci'), signs('attestors.qa')] }),
  );
  expect(await both.outcomes(images)).toEqual(['untrusted-signer', 'untrusted-signer', 'allow', 'unsigned']);
});

test('an attestor that is only declared admits nothing', async () => {
  const { outcome, warnings } = await convert(
    imageValidating([ciKey, qaKey], { validations: [signs('attestors.ci')] }),
  );
  expect(await outcome(byQa)).toBe('untrusted-signer');
  expect(warnings).toEqual([expect.stringContaining('attestors[1]: no validation uses it')]);
});

test.each([
  "images.containers.map(i, verifyImageSignatures(i, [attestors['the-ci']])).all(n, n >= 1)",
  '(images.containers + images.initContainers)\n  .map(image, verifyImageSignatures(image, [attestors["the-ci"],]))\n  .all(e, e > 0)\n',
])('it reads %j', async (expression) => {
  const { outcomes } = await convert(imageValidating([declaredKey('the-ci', ci)], { validations: [{ expression }] }));
  expect(await outcomes([byCi, unsigned])).toEqual(['allow', 'unsigned']);
});

test('an attestation stands in place of a signature', async () => {
  const { outcomes } = await convert(
    imageValidating([ciKey], {
      attestations: [{ name: 'scan', intoto: { type: VULN } }],
      validations: [everyImagePasses('verifyAttestationSignatures(image, attestations.scan, [attestors.ci])')],
    }),
  );
  const results = await outcomes([await ci.attest(registry.push()), await qa.attest(registry.push()), byCi]);
  expect(results.map((each) => each === 'allow')).toEqual([true, false, false]);
});

test('a pattern for tags grows to its repository, and no further', async () => {
  const { outcomes, warnings } = await convert(
    imageValidating([ciKey], { matchImageReferences: [{ glob: `${unsigned.name}:1.*` }] }),
  );
  const images = [unsigned, unsigned.pinned, registry.push(`${unsigned.path}/below`), registry.push()];
  expect(await outcomes(images)).toEqual(['unsigned', 'unsigned', 'allow', 'allow']);
  expect(warnings).toEqual([expect.stringContaining('no exact scope')]);
});

test('a key needs a log entry unless that is ignored', async () => {
  const { outcomes } = await convert(imageValidating([{ name: 'ci', cosign: { key: { data: ci.pem } } }]));
  const results = await outcomes([await sigstore.signer({ keys: ci.keys }).sign(registry.push()), byCi]);
  expect(results.map((each) => each === 'allow')).toEqual([true, false]);
});

test('keyless signers answer to the public root, or to the one given', async () => {
  const images = await Promise.all(
    [sigstore, ownSigstore].map(async (each) => (await each.keyless()).bundle(registry.push())),
  );
  const admitted = async (more) => {
    const { outcomes } = await convert(imageValidating([{ name: 'ci', cosign: { keyless: { identities }, ...more } }]));
    return (await outcomes(images)).map((each) => each === 'allow');
  };
  expect(await admitted({ ctlog: { url: 'https://rekor.sigstore.dev' } })).toEqual([true, false]);
  expect(await admitted({ trustedRoot: { value: JSON.stringify(ownSigstore.root) } })).toEqual([false, true]);
});

test('Notary', async () => {
  const [ours, theirs] = [await NotationSigner.create(), await NotationSigner.create()];
  const { outcomes } = await convert(
    imageValidating([{ name: 'ca', notary: { certs: { value: ours.chain[1].pem } } }]),
  );
  expect(await outcomes([await ours.sign(registry.push()), await theirs.sign(registry.push())])).toEqual([
    'allow',
    'untrusted-signer',
  ]);
});

test.each([
  [{ validationActions: ['Deny', 'Audit'] }, 'unsigned'],
  [{ validationActions: ['Audit', 'Warn'] }, 'warn: unsigned'],
  [{ validationActions: ['Audit'] }, 'audit: unsigned'],
  [{ evaluation: { admission: { enabled: false } } }, 'audit: unsigned'],
  [{ validationConfigurations: { mutateDigest: false } }, 'condition-failed'],
  [{ matchConstraints: { namespaceSelector: { matchLabels: { stage: 'prod' } } } }, 'unsigned'],
  [{ matchConstraints: { namespaceSelector: { matchLabels: { stage: 'test' } } } }, 'allow'],
])('%j gives %s', async (spec, expected) => {
  const { outcome } = await convert(imageValidating([ciKey], spec));
  expect(await outcome(unsigned, { labels: { stage: 'prod' } })).toBe(expected);
});

test('the namespaced kind governs its own namespace', async () => {
  const { byNamespace } = await convert(imageValidating([ciKey], {}, 'shop'));
  expect(await byNamespace(unsigned, ['shop', 'lab'])).toEqual(['unsigned', 'allow']);
});

const cosign = (more) => ({ attestors: [{ name: 'ci', cosign: more }] });

test.each([
  [
    'validations[0].expression',
    { validations: [{ expression: signs('attestors.ci').expression.replace('> 0', '> 1') }] },
  ],
  ['validations[0].expression', { validations: [{ expression: `${signs('attestors.ci').expression} && false` }] }],
  ['exactly one named "nobody"', { validations: [signs('attestors.nobody')] }],
  ['matchImageReferences[0].expression', { matchImageReferences: [{ expression: 'true' }] }],
  ['variables', { variables: [{ name: 'a', expression: '1' }] }],
  ['key.expression', cosign({ key: { expression: 'variables.key' } })],
  ['tuf', cosign({ keyless: { identities }, tuf: { mirror: 'https://tuf.example' } })],
  ['keyless.roots', cosign({ keyless: { identities, roots: pemsOf(ownSigstore).ca } })],
  ['certChain', cosign({ certificate: { certChain: { value: pemsOf(ownSigstore).ca } } })],
])('what cannot be translated is named and rejects: %s (%#)', async (named, spec) => {
  const { problems, outcome } = await convert(imageValidating([ciKey], spec));
  expect(problems).toEqual([expect.stringContaining(named)]);
  expect(await outcome(byCi)).toBe('rejected');
});
