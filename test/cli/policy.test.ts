import { symlinkSync } from 'node:fs';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { gpgSigner } from '../support/gpg.ts';
import { ACCEPT, scoped } from '../support/judge.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { localCertificate } from '../support/webhook.ts';

const tls = await localCertificate();
const registry = await Registry.start({ tls });
afterAll(registry.close);
const root = await certify({ ca: true });
const check = (files, ...flags) => countersign(['policy', 'check', ...flags, scratch(files)]);

test('check validates and warns, and --strict fails on a warning', async () => {
  const doubtful = { 'policy.json': scoped({ busybox: ACCEPT }) };
  expect(await check(doubtful)).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('is valid: 2 scopes, mode enforce, 1 warning'),
    stderr: expect.stringContaining('never match'),
  });
  expect((await check(doubtful, '--strict')).status).toBe(1);
  expect(await check({ 'policy.json': { defaults: [] } })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('did you mean "default"?'),
  });
  expect((await check({ ...doubtful, 'registries.conf': '' }, '--namespace-policy')).status).toBe(2);
});

test('check warns of a tag-only mirror, unless its images are never pinned', async () => {
  const conf =
    '[[registry]]\nlocation = "a.example"\n[[registry.mirror]]\nlocation = "b.example"\npull-from-mirror = "tag-only"';
  const files = { 'policy.json': scoped({}), 'registries.conf': conf };
  expect((await check(files)).stderr).toContain('the mirror "b.example" is tag-only');
  expect((await check({ ...files, 'countersign.yaml': { pinExceptions: [{ images: ['a.example'] }] } })).stderr).toBe(
    '',
  );
});

test('check says what podman could not read, and which signers no certificate can name', async () => {
  const keyless = {
    type: 'cosignSigned',
    keyless: { issuer: 'https://issuer.example', subject: 'https://ci.example/.*' },
  };
  const { stdout, stderr } = await check({
    'policy.json': scoped({ 'a.example/b*': { type: 'anyOf', of: [keyless] } }),
  });
  expect(stdout).toContain('podman cannot read it, since it uses anyOf, cosignSigned, a scope that ends in "*"');
  expect(stderr).toContain('use subjectRegExp');
  const pki = { caRootsData: btoa(tls.ca), subjectEmail: 'https://ci.example/app' };
  const plain = await check({ 'policy.json': scoped({}, { type: 'sigstoreSigned', pki }) });
  expect(plain.stdout).not.toContain('podman');
  expect(plain.stderr).toContain('use cosignSigned with keyless.subject');
});

test('check warns of extensions, URIs, stars and findings that cannot do what was meant', async () => {
  const keyless = (more) => ({ issuer: 'https://issuer.example', subject: 'ci@example.com', ...more });
  const scan = (predicateType, expression) => ({
    type: 'attested',
    keyless: keyless(),
    predicateType,
    conditions: [{ expression }],
  });
  const ref = (value) => ({ sourceRepositoryRef: value });
  const { stdout, stderr } = await check({
    'policy.json': scoped({
      'a.example': { type: 'cosignSigned', keyless: keyless({ extensions: ref('refs/tags/v.+') }) },
      'b.example': {
        type: 'cosignSigned',
        keyless: keyless({ extensions: ref('main'), extensionRegExps: ref('v.+') }),
      },
      'c.example': { type: 'sigstoreSigned', pki: { caRootsData: btoa(root.pem), subjectURI: 'example.com/ci' } },
      'd.example': { type: 'cosignSigned', keyless: keyless(), signatureRepository: 'd.example/*' },
      'e.example': scan('vuln', "!findings.exists(f, f.severity in ['high', 'CRITICAL'])"),
      'f.example': scan('spdx', 'size(findings) == 0'),
      'g.example': { ...scan('vuln', "findings.all(f, f.severity != 'critical')"), signedManifests: true },
    }),
  });
  expect(stderr.trim().split('\n')).toEqual([
    expect.stringMatching(/a.example.*put it in extensionRegExps/),
    expect.stringMatching(/b.example.*no certificate can meet both/),
    expect.stringMatching(/c.example.*subjectURI must be a whole URI/),
    expect.stringMatching(/d.example.*changes nothing/),
    expect.stringMatching(/e.example.*no finding has the severity "CRITICAL"/),
    expect.stringMatching(/f.example.*findings needs a scan/),
  ]);
  expect(stdout).toMatch(/podman cannot read it.*subjectURI/);
  const unclosed = { type: 'cosignSigned', keyless: keyless({ extensionRegExps: ref('(') }) };
  expect((await check({ 'policy.json': scoped({}, unclosed) })).stderr).toContain(
    'keyless.extensionRegExps.sourceRepositoryRef: this is not an RE2',
  );
});

test('import keeps aliases and every drop-in, and passes over a link to a CA that is not there', async () => {
  const blocked = (host) => `[[registry]]\nlocation = "${host}"\nblocked = true`;
  const directory = scratch({
    'policy.json': scoped({}, ACCEPT),
    'registries.conf.d/.hidden.conf': blocked('a.example'),
    'registries.conf.d/short.conf': '[aliases]\nbase = "a.example/base"',
    'registries.rootful.conf.d/root.conf': blocked('b.example'),
    'certs.d/a.example/notes': '',
  });
  symlinkSync('nowhere', `${directory}/certs.d/a.example/ca.crt`);
  const imported = scratchFile('imported.yaml', (await countersign(['policy', 'import', directory])).stdout);
  const { stdout } = await countersign([
    'verify',
    '--policy',
    imported,
    '-o',
    'json',
    'base',
    'b.example/app',
    'other',
  ]);
  expect(JSON.parse(stdout).images.map(({ code }) => code)).toEqual(['rejected', 'rejected', null]);
  symlinkSync('nowhere', `${directory}/registries.conf.d/lost.conf`);
  expect((await countersign(['policy', 'import', directory])).stderr).toContain(
    'lost.conf: it is a link to a file that does not exist',
  );
});

test('import packs all that the policy needs, so that the ConfigMap gives the same verdicts', async () => {
  const [first, second] = [await gpgSigner(), await gpgSigner()];
  const signedBy = (content) => ({ type: 'signedBy', keyType: 'GPGKeys', keyPath: scratchFile('key.gpg', content) });
  const document = scoped({
    'vendor.example/a': signedBy(first.armored),
    'vendor.example/b': signedBy(second.privateKey.toPublic().write()),
  });
  const directory = scratch({
    'policy.json': { ...document, transports: { ...document.transports, 'docker-daemon': { '': [ACCEPT] } } },
    'registries.d/default.yaml': 'default-docker:\n  lookaside: file:///var/lib/containers/sigstore\n',
    'registries.d/policy.yaml': `docker:\n  ${registry.host}:\n    lookaside: ${registry.url}/lookaside\n`,
    'registries.conf': 'unqualified-search-registries = ["quay.io"]',
    'registries.conf.d/vendor.conf': `[[registry]]\nprefix = "vendor.example"\nlocation = "${registry.host}"`,
    [`certs.d/${registry.host}/ca.crt`]: tls.ca,
    [`certs.d/${registry.host}/client.cert`]: tls.cert,
    [`certs.d/${registry.host}/client.key`]: tls.key,
  });
  const { status, stdout, stderr } = await countersign(['policy', 'import', directory, '--mode', 'audit']);
  expect(status).toBe(0);
  for (const warning of [
    'file:///var/lib',
    'docker-daemon',
    'short name',
    'client certificates',
    "Countersign's own pod",
  ])
    expect(stderr).toContain(warning);
  expect(stdout).not.toContain('PRIVATE');
  const { metadata, data, binaryData } = parse(stdout);
  expect(metadata).toEqual({
    name: 'imported',
    namespace: 'countersign',
    labels: { 'countersign.dev/policy': 'true' },
  });
  expect(Object.keys(binaryData)).toEqual(['2-key.gpg']);
  expect(parse(data['countersign.yaml']).mode).toBe('audit');

  const publish = async (signer, path, tag) =>
    (await signer.sign({ ...registry.push(path, tag), ref: `vendor.example/${path}:${tag}` })).ref;
  const images = [await publish(first, 'a', '1'), await publish(second, 'b', '1'), await publish(first, 'b', '2')];
  for (const policy of [directory, scratchFile('imported.yaml', stdout)]) {
    const report = JSON.parse((await countersign(['verify', '--policy', policy, '-o', 'json', ...images])).stdout);
    expect(report.images.map(({ code }) => code)).toEqual([null, null, 'untrusted-signer']);
  }
});

test('import prints nothing for a policy that lacks a key', async () => {
  const directory = scratch({ 'policy.json': scoped({}, { type: 'cosignSigned', keyPath: '/no/such/ci.pub' }) });
  expect(await countersign(['policy', 'import', directory])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining('ci.pub'),
  });
});
