import { readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { compile } from '../support/judge.ts';
import { FakeKubeApi } from '../support/kube-api.ts';
import {
  declaredKey,
  imageValidating,
  kyverno,
  kyvernoKeys,
  openShift,
  openShiftImage,
  openShiftKey,
  policyController,
  secret,
} from '../support/peers.ts';
import { countersign, PROJECT, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { localCertificate } from '../support/webhook.ts';

const tls = await localCertificate();
const [registry, api] = [await Registry.start({ tls }), await FakeKubeApi.start()];
afterAll(() => Promise.all([registry.close(), api.close()]));
const env = { SSL_CERT_FILE: scratchFile('ca.pem', tls.ca) };
const ci = new CosignSigner();
const [good, unsigned] = [await ci.sign(registry.push()), registry.push()];
const entry = { imageReferences: [`${registry.host}/team/*`], attestors: [{ entries: [kyvernoKeys(ci)] }] };

const convert = (objects, ...flags) =>
  countersign(['policy', 'convert', ...flags], {
    input: stringify({ apiVersion: 'v1', kind: 'List', items: objects }),
  });
const configMapsIn = ({ stdout }) => parseAllDocuments(stdout, { version: '1.1' }).map((each) => each.toJS());
const indented = (text, depth) => text.trimEnd().replace(/^/gm, ' '.repeat(depth));

/** With the server's defaults and bookkeeping, and the empty objects that Kyverno's own client writes. */
const FROM_KUBECTL = `apiVersion: v1
items:
- apiVersion: kyverno.io/v1
  kind: ClusterPolicy
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"kyverno.io/v1","kind":"ClusterPolicy"}
    creationTimestamp: "2030-01-02T03:04:05Z"
    generation: 2
    managedFields:
    - fieldsType: FieldsV1
      fieldsV1:
        f:spec:
          .: {}
          f:rules: {}
      manager: kubectl
    name: signed
    resourceVersion: "812"
  spec:
    admission: true
    background: true
    emitWarning: false
    failurePolicy: Fail
    rules:
    - exclude:
        any:
        - resources:
            namespaces:
            - lab
        resources: {}
      generate:
        clone: {}
        cloneList: {}
      match:
        any:
        - resources:
            kinds:
            - Pod
        resources: {}
      mutate: {}
      name: check
      skipBackgroundRequests: true
      validate:
        allowExistingViolations: true
      verifyImages:
      - attestors:
        - entries:
          - keys:
              publicKeys: |-
${indented(ci.pem, 16)}
              rekor:
                ignoreTlog: true
                url: https://rekor.sigstore.dev
              signatureAlgorithm: sha256
            signatureAlgorithm: sha256
        failureAction: Enforce
        imageReferences:
        - ${registry.host}/team/*
        mutateDigest: true
        required: true
        useCache: true
        validate: {}
        verifyDigest: true
    validationFailureAction: Audit
    webhookTimeoutSeconds: 30
  status:
    autogen:
      rules:
      - name: autogen-check
    conditions:
    - status: "True"
      type: Ready
kind: List
metadata:
  resourceVersion: ""
`;

test('what kubectl prints becomes a ConfigMap as a person would write it', async () => {
  const { status, stdout, stderr } = await countersign(['policy', 'convert', '-'], { input: FROM_KUBECTL });
  expect(stdout).toBe(`apiVersion: v1
kind: ConfigMap
metadata:
  name: signed
  namespace: countersign
  labels:
    countersign.dev/policy: "true"
  annotations:
    countersign.dev/converted-from: 'ClusterPolicy "signed": spec.rules[0].verifyImages[0]'
data:
  policy.yaml: |
    default:
      - type: insecureAcceptAnything
    transports:
      docker:
        ${registry.host}/team/*:
          - type: cosignSigned
            keyPath: cosign.pub
            requireTlog: false
  countersign.yaml: |
    mode: enforce
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values:
            - lab
  cosign.pub: |
${indented(ci.pem, 4)}
`);
  expect(status).toBe(0);
  expect(stderr).toEqual(expect.stringMatching(/^(?:note: unlike in the source, .*\n){6}$/));
});

test("the other peers' server defaults are read too, and the result loads with no warning", async () => {
  const objects = [
    imageValidating([declaredKey('ci', ci)], {
      matchConstraints: {
        matchPolicy: 'Equivalent',
        namespaceSelector: {},
        objectSelector: {},
        resourceRules: [{ resources: ['pods'], scope: '*' }],
      },
      evaluation: { mode: 'Kubernetes', admission: { enabled: true }, background: { enabled: true } },
      validationConfigurations: { mutateDigest: true, required: true, verifyDigest: true },
      failurePolicy: 'Fail',
    }),
    policyController(
      'r.example/**',
      { name: 'authority-0', key: { data: ci.pem, hashAlgorithm: 'sha256' } },
      { mode: 'enforce' },
    ),
    {
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: { name: 'config-policy-controller' },
      data: { _example: 'no-match-policy: warn' },
    },
    openShift('r.example', openShiftKey(ci, { matchPolicy: '' })),
    { ...openShiftImage(), spec: { additionalTrustedCA: { name: '' }, registrySources: {} } },
  ];
  const result = await convert(objects.map((each) => ({ ...each, status: { conditions: [] } })));
  expect(result.status).toBe(0);
  expect(result.stderr.replace(/^note: .*\n/gm, '')).toBe('');
  expect(configMapsIn(result).map(({ metadata }) => metadata.name)).toEqual([
    'openshift',
    'signed',
    'policy-controller-no-match',
    'signed-2',
  ]);
  expect(
    await countersign(['policy', 'check', '--strict', scratchFile('converted.yaml', result.stdout)]),
  ).toMatchObject({ status: 0, stderr: '' });
});

test('the output goes straight into verify and audit, with its namespaces', async () => {
  const exceptLab = kyverno(entry, { rule: { exclude: { resources: { namespaces: ['lab', 'blog'] } } } });
  const policy = scratchFile('policy.yaml', (await convert([exceptLab, kyverno(entry, { namespace: 'blog' })])).stdout);
  const verify = async (image, ...flags) =>
    (await countersign(['verify', '--policy', policy, ...flags, image.ref], { env })).status;
  const namespaces = ['blog', 'lab', 'shop'];
  expect(await Promise.all(namespaces.map((name) => verify(unsigned, '-n', name)))).toEqual([1, 0, 1]);
  expect(await verify(good)).toBe(0);
  expect(await verify(unsigned)).toBe(1);

  for (const namespace of namespaces) {
    api.put('namespaces', { metadata: { name: namespace, labels: { 'kubernetes.io/metadata.name': namespace } } });
    api.put('pods', runningPod({ namespace, name: 'web', image: unsigned }));
  }
  const { stdout } = await countersign(['audit', '--kubeconfig', api.kubeconfig, '--policy', policy, '-o', 'json'], {
    env,
  });
  expect(Object.fromEntries(JSON.parse(stdout).namespaces.map(({ namespace, deny }) => [namespace, deny]))).toEqual({
    blog: 1,
    lab: 0,
    shop: 1,
  });
});

test('it reads files, folders and standard input together', async () => {
  const withSecret = { ...entry, attestors: [{ entries: [{ keys: { secret: { namespace: 'keys', name: 'ci' } } }] }] };
  const folder = scratch({
    'deep/a.yml': stringify(kyverno(withSecret, { name: 'a' })),
    'b.json': kyverno(entry, { name: 'b' }),
    'README.md': 'Ours',
  });
  const file = scratchFile('c.yaml', ['c', 'd'].map((name) => stringify(kyverno(entry, { name }))).join('---\n'));
  const result = await convert([secret('keys', 'ci', { 'cosign.pub': ci.pem })], folder, file, '-');
  expect(result.status).toBe(0);
  expect(configMapsIn(result).map(({ metadata }) => metadata.name)).toEqual(['b', 'a', 'c', 'd']);
});

test('--mode and --namespace', async () => {
  const [{ metadata, data }] = configMapsIn(await convert([kyverno(entry)], '--mode', 'audit', '--namespace', 'trust'));
  expect(metadata.namespace).toBe('trust');
  expect(data['countersign.yaml']).toBe('mode: audit\n');
});

test('text that either YAML would take for something else is quoted', async () => {
  const namespaces = ['no', '0o14', '1e3', '2030-01-02'];
  const result = await convert([kyverno(entry, { name: 'on', rule: { match: { resources: { namespaces } } } })]);
  const [{ metadata, data }] = configMapsIn(result);
  expect(metadata.name).toBe('on');
  expect(parse(data['countersign.yaml']).namespaces).toEqual(namespaces);
});

test('what cannot be translated is named on standard error, and the status is 1', async () => {
  const result = await convert([kyverno({ ...entry, surprise: true })]);
  expect(result.stderr).toContain(
    'cannot translate: ClusterPolicy "signed": spec.rules[0].verifyImages[0].surprise: unknown field; it becomes reject\n',
  );
  expect(result.status).toBe(1);
  expect(result.stdout).toEqual(expect.stringContaining('- type: reject'));
});

test('--approximate turns that status into 0', async () => {
  const objects = [policyController('r.example/team/*', { key: { data: ci.pem } })];
  expect((await convert(objects)).status).toBe(1);
  expect((await convert(objects, '--approximate')).status).toBe(0);
});

test.each([
  ['holds no Kubernetes object', ''],
  ['there is no image policy', stringify(secret('keys', 'ci', {}))],
  ['duplicate key "kind"', 'kind: Policy\nkind: ClusterPolicy\n'],
  ['names no namespace', stringify({ ...kyverno(entry), kind: 'Policy' })],
  ["Countersign's own namespace", stringify(kyverno(entry, { namespace: 'countersign' }))],
])('bad input prints no policy: %s', async (message, input) => {
  expect(await countersign(['policy', 'convert'], { input })).toEqual({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining(message),
  });
});

const yamlBlocks = [
  ...readFileSync(path.join(PROJECT, 'docs/migrating.md'), 'utf8').matchAll(/^```yaml\n(.*?)^```/gms),
].map(([, block]) => block);

test('the example in docs/migrating.md converts to what the page shows', async () => {
  const [source, shown] = yamlBlocks.map((block) =>
    block.replace(/^( *)-----BEGIN.*?END PUBLIC KEY-----/ms, (_, margin) => indented(ci.pem, margin.length)),
  );
  const result = await countersign(['policy', 'convert'], { input: source });
  expect(result.status).toBe(0);
  expect(configMapsIn(result)).toEqual([parse(shown)]);
});

test('the policies in docs/migrating.md load', async () => {
  const files = { 'cosign.pub': ci.pem, 'release.gpg': (await gpgSigner()).armored };
  const written = yamlBlocks.filter((block) => block.startsWith('default:'));
  const loaded = await Promise.all(written.map((block) => compile({ ...files, 'policy.yaml': block })));
  expect(loaded).toMatchObject(Array(2).fill({ valid: true, warnings: [] }));
});

test('the audit warns of a CA that only this machine has, and --registry-ca puts it into the policy', async () => {
  api.objects.clear();
  api.put('pods', runningPod({ namespace: 'shop', name: 'web', image: good }));
  const auditWith = async (machine, ...flags) => {
    const policy = scratchFile('converted.yaml', (await convert([kyverno(entry)], ...flags)).stdout);
    return countersign(['audit', '--kubeconfig', api.kubeconfig, '--policy', policy], { env: machine });
  };
  expect(await auditWith(env)).toMatchObject({
    status: 0,
    stderr: expect.stringContaining(`${registry.host} is trusted here only through a CA of this machine`),
  });
  expect(await auditWith({})).toMatchObject({ status: 3, stdout: expect.not.stringContaining('use-system-ca') });
  for (const machine of [env, {}])
    expect(await auditWith(machine, '--registry-ca', env.SSL_CERT_FILE)).toMatchObject({ status: 0, stderr: '' });
});

test.each([
  [tls.cert + tls.key, 'private key'],
  ['no certificate', 'expected PEM text'],
])('--registry-ca refuses a file that is not certificates alone (%#)', async (content, cause) => {
  expect(await convert([kyverno(entry)], '--registry-ca', scratchFile('ca.pem', content))).toEqual({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(new RegExp(`--registry-ca .*${cause}`)),
  });
});
