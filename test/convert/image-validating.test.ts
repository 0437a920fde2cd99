import { afterAll, expect, test } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { NotationSigner } from '../support/notation.ts';
import { configMap, convertWith, declaredKey, everyImagePasses, imageValidating, pemsOf } from '../support/peers.ts';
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
  ...[
    '(images.containers + images.?initContainers.orValue([])).all(i, 0 < CHECK)',
    "(images.containers + ('initContainers' in images ? images.initContainers : [])).all(i, CHECK != 0)",
    'images.containers.all(i, CHECK == 1) && (!has(images.initContainers) || images.initContainers.all(i, CHECK > 0))',
    'images.containers.map(i, CHECK > 0).all(ok, ok == true)',
    'size(images.containers) == 0 || images.containers.all(i, CHECK > 0)',
    '!images.containers.exists(i, CHECK < 1)',
    'images.containers.filter(i, CHECK == 0).size() == 0',
    "cel.bind(all, images['containers'], all.all(i, CHECK > 0)) // a comment",
  ].map((form) => form.replaceAll('CHECK', "verifyImageSignatures(i, [attestors['the-ci']])")),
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

test('a count of two needs both attestors', async () => {
  const expression = 'images.containers.all(i, verifyImageSignatures(i, [attestors.ci, attestors.qa]) >= 2)';
  const { outcomes } = await convert(imageValidating([ciKey, qaKey], { validations: [{ expression }] }));
  expect(await outcomes([await qa.sign(await ci.sign(registry.push())), byCi])).toEqual(['allow', 'untrusted-signer']);
});

test('variables hold lists of images, and keys from a ConfigMap', async () => {
  const variables = [
    { name: 'all', expression: 'images.?containers.orValue([]) + images.?initContainers.orValue([])' },
    { name: 'keys', expression: 'resource.Get("v1", "configmaps", "security", "keys")' },
    { name: 'unused', expression: 'object.metadata.name' },
  ];
  const attestor = { name: 'ci', cosign: { ...ciKey.cosign, key: { expression: "variables.keys.data['ci.pub']" } } };
  const validations = [{ expression: 'variables.all.all(i, verifyImageSignatures(i, [attestors.ci]) > 0)' }];
  const policy = imageValidating([attestor], { variables, validations });
  const { outcomes, problems } = await convert([policy, configMap('security', 'keys', { 'ci.pub': ci.pem })]);
  expect(problems).toEqual([]);
  expect(await outcomes([byCi, byQa])).toEqual(['allow', 'untrusted-signer']);
  expect((await convert(policy)).problems).toEqual([expect.stringContaining('"security/keys" is not in the input')]);
});

test('tests of the name, in the match and in the validations, become scopes', async () => {
  const starts = (name, path) => `${name}.startsWith('${registry.host}/${path}')`;
  const check = (attestor) => `verifyImageSignatures(i, [attestors.${attestor}]) > 0`;
  const { outcomes, problems } = await convert(
    imageValidating([ciKey, qaKey], {
      matchImageReferences: [
        { expression: `image(ref).registry() == '${registry.host}' && !${starts('ref', 'free/')}` },
      ],
      validations: [
        {
          expression: `images.containers.filter(i, !['qa/', 'lab/'].exists(p, i.startsWith('${registry.host}/' + p))).all(i, ${check('ci')})`,
        },
        { expression: `images.containers.all(i, ${starts('i', 'qa/')} ? ${check('qa')} : true)` },
      ],
    }),
  );
  expect(problems).toEqual([]);
  const images = [byCi, byQa, await qa.sign(registry.push('qa/a')), await ci.sign(registry.push('qa/b'))];
  expect(await outcomes(images)).toEqual(['allow', 'untrusted-signer', 'allow', 'untrusted-signer']);
  expect(await outcomes([registry.push('free/a'), registry.push('lab/a'), 'other.example/a'])).toEqual([
    'allow',
    'allow',
    'allow',
  ]);
});

test('a name that only some of a scope has spares none of it', async () => {
  const expression = `images.containers.all(i, i == '${unsigned.name}:2' || verifyImageSignatures(i, [attestors.ci]) > 0)`;
  const { outcome, warnings } = await convert(imageValidating([ciKey], { validations: [{ expression }] }));
  expect(await outcome(unsigned)).toBe('unsigned');
  expect(warnings).toEqual([expect.stringContaining('no exact scope')]);
});

test.each([
  ["PAYLOAD.predicate.result == 'clean'", { result: 'clean' }, { result: 'flawed' }],
  ['PAYLOAD.predicate.a - (PAYLOAD.predicate.b - 1.0) > -1.5', { a: 0, b: 2 }, { a: 0, b: 3 }],
  [
    'PAYLOAD.predicate.?parts.orValue([]).all(statement, !(statement.name in [\'x\', "y"]) && has(PAYLOAD.subject))',
    {},
    { parts: [{ name: 'y' }] },
  ],
  ["timestamp(PAYLOAD.predicate.at) > time.now() - duration('1h')", { at: new Date() }, { at: new Date(0) }],
  ["{'a': true}[PAYLOAD.predicate['the-key']]", { 'the-key': 'a' }, { 'the-key': 'b' }],
])('the payload test %s becomes a condition on every attestation', async (test, passing, failing) => {
  const validations = [
    everyImagePasses('verifyAttestationSignatures(image, attestations.scan, [attestors.ci])'),
    { expression: `images.containers.all(i, ${test.replaceAll('PAYLOAD', 'extractPayload(i, attestations.scan)')})` },
  ];
  const { outcomes, problems } = await convert(
    imageValidating([ciKey], { attestations: [{ name: 'scan', intoto: { type: VULN } }], validations }),
  );
  expect(problems).toEqual([]);
  const scanned = (predicate, image = registry.push()) => ci.attest(image, { predicate });
  const images = [await scanned(passing), await scanned(failing), await scanned(failing, await scanned(passing))];
  expect(await outcomes(images)).toEqual(['allow', 'condition-failed', 'condition-failed']);
});

test('where either of two verifications will do, the payload is tested under either', async () => {
  const verified = (attestor) => `verifyAttestationSignatures(i, attestations.scan, [attestors.${attestor}]) > 0`;
  const validations = [
    `${verified('ci')} || ${verified('qa')}`,
    'has(extractPayload(i, attestations.scan).predicate.namespace)',
  ].map((test) => ({ expression: `images.containers.all(i, ${test})` }));
  const { outcomes } = await convert(
    imageValidating([ciKey, qaKey], { attestations: [{ name: 'scan', intoto: { type: VULN } }], validations }),
  );
  const images = [
    await qa.attest(registry.push(), { predicate: { namespace: 'a' } }),
    await qa.attest(registry.push()),
  ];
  expect(await outcomes(images)).toEqual(['allow', 'condition-failed']);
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
    'more attestors than it names',
    { validations: [{ expression: signs('attestors.ci').expression.replace('> 0', '> 1') }] },
  ],
  ['validations[0].expression', { validations: [{ expression: `${signs('attestors.ci').expression} && false` }] }],
  ['exactly one named "nobody"', { validations: [signs('attestors.nobody')] }],
  ['matchImageReferences[0].expression', { matchImageReferences: [{ expression: "ref.endsWith(':1')" }] }],
  [
    'does not read itself',
    { variables: [{ name: 'a', expression: 'variables.a' }], validations: [{ expression: 'variables.a' }] },
  ],
  ...Object.entries({
    'of ephemeralContainers alone': `${signs('attestors.ci').expression} && size(images.ephemeralContainers) == 0`,
    'this use of ==': "images.containers.all(i, image(i).registry() == 'corp')",
    'not CEL': 'images.containers.all(',
    'it reads "object"': `object.metadata.name == 'a' || ${signs('attestors.ci').expression}`,
    'put the choice inside all()': `${signs('attestors.ci').expression} || images.containers.all(i, i.startsWith('a.example/'))`,
    'not a demand on each': 'images.containers.exists(i, verifyImageSignatures(i, [attestors.ci]) > 0)',
    'lacks a signature': 'images.containers.all(i, verifyImageSignatures(i, [attestors.ci]) == 0)',
    'which nothing verifies': 'images.containers.all(i, extractPayload(i, attestations.scan).predicate.ok)',
  }).map(([named, expression]) => [named, { validations: [{ expression }] }]),
  ['key.expression', cosign({ key: { expression: 'variables.key' } })],
  ['tuf', cosign({ keyless: { identities }, tuf: { mirror: 'https://tuf.example' } })],
  ['keyless.roots', cosign({ keyless: { identities, roots: pemsOf(ownSigstore).ca } })],
  ['certChain', cosign({ certificate: { certChain: { value: pemsOf(ownSigstore).ca } } })],
])('what cannot be translated is named and rejects: %s (%#)', async (named, spec) => {
  const { problems, outcome } = await convert(imageValidating([ciKey], spec));
  expect(problems).toEqual([expect.stringContaining(named)]);
  expect(await outcome(byCi)).toBe('rejected');
});
