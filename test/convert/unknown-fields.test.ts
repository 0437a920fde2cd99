// Each sample admits a signed image. With one more field, in any object of it, the image must be refused.
import { afterAll, expect, test } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import {
  convertWith,
  declaredKey,
  everyImagePasses,
  imageValidating,
  kyverno,
  kyvernoKeys,
  noMatchPolicy,
  openShift,
  openShiftImage,
  openShiftKey,
  pemsOf,
  policyController,
  secret,
  trustRoot,
} from '../support/peers.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, Sigstore, SUBJECT } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const sigstore = await Sigstore.create();
const convert = convertWith(registry, sigstore);
const [ci, keyless] = [new CosignSigner(), await sigstore.keyless()];
const [image, unsigned] = [registry.push(), registry.push()];
for (const signer of [ci, keyless]) await signer.attest(await signer.sign(image), { predicate: { ok: true } });

const team = `${registry.host}/team`;
const identities = [{ issuer: ISSUER, subject: SUBJECT }];
const namespaceSelector = { matchExpressions: [{ key: 'trial', operator: 'DoesNotExist' }] };
const isOk = { key: '{{ ok }}', operator: 'Equals', value: true };
const lab = { resources: { namespaces: ['lab'] } };
const own = { trustRootRef: 'own' };

const SAMPLES = {
  Kyverno: [
    kyverno(
      {
        imageReferences: [`${team}/*`],
        validate: { message: 'sign it' },
        attestors: [
          {
            entries: [
              { attestor: { entries: [kyvernoKeys(ci)] } },
              { keys: { secret: { namespace: 'keys', name: 'ci' }, rekor: { ignoreTlog: true } } },
            ],
          },
          {
            entries: [
              { keyless: { ...identities[0], rekor: { pubkey: pemsOf(sigstore).tlog }, ctlog: { ignoreSCT: true } } },
            ],
          },
        ],
        attestations: [
          { type: VULN, attestors: [{ entries: [kyvernoKeys(ci)] }], conditions: [{ all: [isOk], any: [isOk, isOk] }] },
        ],
      },
      {
        rule: {
          match: { all: [{ resources: { kinds: ['Pod'], namespaceSelector } }] },
          exclude: { any: [lab] },
          validate: {},
        },
        spec: {
          webhookConfiguration: { timeoutSeconds: 30 },
          validationFailureActionOverrides: [{ action: 'Audit', namespaces: ['blog'] }],
        },
      },
    ),
    secret('keys', 'ci', { 'cosign.pub': ci.pem }),
  ],
  ImageValidatingPolicy: [
    imageValidating(
      [
        declaredKey('ci', ci),
        {
          name: 'job',
          cosign: { keyless: { identities }, source: {}, trustedRoot: { value: JSON.stringify(sigstore.root) } },
        },
      ],
      {
        matchConstraints: { namespaceSelector, resourceRules: [{ resources: ['pods'] }] },
        matchImageReferences: [{ glob: `${team}/*` }],
        evaluation: { admission: { enabled: true }, background: { enabled: true } },
        validationConfigurations: { required: true },
        webhookConfiguration: { timeoutSeconds: 30 },
        attestations: [{ name: 'scan', intoto: { type: VULN } }],
        validations: [
          everyImagePasses('verifyImageSignatures(image, [attestors.ci])'),
          everyImagePasses('verifyAttestationSignatures(image, attestations.scan, [attestors.job])'),
        ],
      },
    ),
  ],
  'policy-controller': [
    policyController(`${team}/**`, {
      keyless: { identities, ...own },
      ctlog: own,
      rfc3161timestamp: own,
      attestations: [{ name: 'scan', predicateType: 'vuln' }],
    }),
    policyController(`${team}/**`, { key: { secretRef: { name: 'ci' } }, source: [{ oci: image.name }] }),
    policyController(`${team}/**`, { static: { action: 'pass' } }),
    trustRoot('own', sigstore),
    secret('keys', 'ci', { 'cosign.pub': ci.pem }),
  ],
  OpenShift: [
    openShift(team, openShiftKey(ci, { matchPolicy: 'ExactRepository', exactRepository: { repository: image.name } })),
  ],
  "OpenShift's Image": [openShiftImage({ allowedRegistries: [team] })],
};

/** The path of each object within `value`. Metadata, and the entries of a Secret, say nothing of images. */
function objectPaths(value, path = []) {
  if (typeof value !== 'object' || value.kind === 'Secret' || path.at(-1) === 'metadata') return [];
  const below = Object.entries(value).flatMap(([key, child]) => objectPaths(child, [...path, key]));
  return Array.isArray(value) ? below : [path, ...below];
}

test.each(Object.entries(SAMPLES))('%s', async (_, sample) => {
  const plain = await convert(sample);
  expect(plain.problems).toEqual([]);
  expect(await plain.outcome(image)).toBe('allow');
  for (const path of objectPaths(sample)) {
    const changed = JSON.parse(JSON.stringify(sample));
    path.reduce((holder, key) => holder[key], changed).surprise = 1;
    const { problems, outcome } = await convert(changed);
    expect(problems, path.join('.')).toEqual([expect.stringContaining('surprise: unknown field')]);
    expect(await outcome(image), path.join('.')).toBe('rejected');
  }
});

test.each([
  ['an exclusion', { rule: { exclude: { resources: { namespaces: ['lab'], surprise: 1 } } } }],
  ['a match', { rule: { match: { resources: { namespaces: ['shop'], surprise: 1 } } } }],
  [
    'an override',
    { spec: { validationFailureActionOverrides: [{ action: 'Audit', namespaces: ['lab'], surprise: 1 }] } },
  ],
])('%s with an unknown field spares no namespace', async (_, more) => {
  const { outcome } = await convert(
    kyverno({ imageReferences: ['*'], attestors: [{ entries: [kyvernoKeys(ci)] }] }, more),
  );
  expect(await outcome(unsigned, { namespace: 'lab' })).toBe('rejected');
});

test("an unknown key in policy-controller's ConfigMap leaves unmatched images refused", async () => {
  const config = noMatchPolicy('allow');
  config.data.surprise = '1';
  const { problems, outcome } = await convert([
    policyController('other.example/**', { static: { action: 'pass' } }),
    config,
  ]);
  expect(problems).toEqual([expect.stringContaining('surprise')]);
  expect(await outcome(image)).toBe('rejected');
});
