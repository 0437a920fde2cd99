import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { lintPolicy } from '../../src/policy/tools/lint.ts';
import { daysAgo } from '../support/gpg.ts';
import { ACCEPT, effectivePolicy, REJECT, scoped } from '../support/judge.ts';
import { certify } from '../support/pki.ts';
import { GITHUB, Sigstore } from '../support/sigstore.ts';

const GOOGLE = 'https://accounts.google.com';
const DIGEST = `sha256:${'ab'.repeat(32)}`;
const lint = async (files) => lintPolicy(await effectivePolicy({ 'policy.json': scoped({}), ...files }));
const lintOf = (requirement, files?) => lint({ 'policy.json': scoped({}, requirement), ...files });
const signer = (keyless) => lintOf({ type: 'cosignSigned', keyless });
const SLSA = 'https://github.com/slsa-framework/slsa-github-generator/.github/workflows/generator_container_slsa3.yml';

test.each([
  [GITHUB, '.*'],
  [GITHUB, '^https://github\\.com/.+$'],
  [GITHUB, 'https://github\\.com/[^/]+/app/\\.github/workflows/release\\.yml@refs/tags/v\\d+'],
  [GITHUB, 'https://github\\.com/acme.*'],
  [GITHUB, 'https://github\\.com/.*acme/app/.+'],
  [GITHUB, '(?s:.*)(?:acme/app)(?s:.*)'],
  [GITHUB, '.+/release\\.yml@refs/heads/main'],
  [GITHUB, 'https://github\\.com/acme/.+|.*@refs/tags/v[0-9]{2}'],
  [GITHUB, 'https://.*/acme/.*'],
  [GITHUB, 'https://github\\.com/acme-[a-z]+/.*'],
  [GITHUB, '\\Qhttps://github.com/acme\\E.*|\\Q[\\E'],
  ['https://gitlab.com', 'https://gitlab\\.com/.+'],
  [GOOGLE, '.+'],
  [GOOGLE, '.+@gmail\\.com'],
  [GOOGLE, '.*example\\.com'],
  [GOOGLE, '.+@example\\.com.*'],
  [GOOGLE, 'ci@.+\\.iam\\.gserviceaccount\\.com'],
])('under %s, anyone can be %s', async (issuer, subjectRegExp) => {
  expect(await signer({ issuer, subjectRegExp })).toEqual([expect.stringMatching(/anyone can be.*stranger/)]);
});

test.each([
  { issuer: GITHUB, subjectRegExp: 'https://github\\.com/acme/.+' },
  { issuer: GITHUB, subjectRegExp: 'https://github.com/(acme|acme-labs)/[^/]+/.*' },
  { issuer: GITHUB, subjectRegExp: '(?s:.*)(?:https://github.com/acme/)(?s:.*)' },
  { issuer: GITHUB, subjectRegExp: '.*', extensions: { sourceRepositoryOwnerURI: 'https://github.com/acme' } },
  { issuer: GITHUB, subjectRegExp: '.*', extensionRegExps: { githubWorkflowRepository: 'acme/.+' } },
  { issuer: GITHUB, subject: `${SLSA}@refs/tags/v2.0.0`, extensions: { githubWorkflowRepository: 'acme/app' } },
  { issuer: `${GITHUB}/acme`, subjectRegExp: '.*' },
  { issuer: GOOGLE, subjectRegExp: '.+@example\\.com' },
  { issuer: GOOGLE, subjectRegExp: '.+@acme\\.iam\\.gserviceaccount\\.com' },
])('a stranger cannot be %j', async (keyless) => {
  expect(await signer(keyless)).toEqual([]);
});

test.each([
  { issuerRegExp: '.*', subjectRegExp: '.*' },
  { issuer: GITHUB, subjectRegExp: 'https://github\\.com/fluxcd/.+' },
  { issuer: GITHUB, subjectRegExp: '.*', extensions: { sourceRepositoryRef: 'refs/heads/main' } },
  { issuer: GITHUB, subjectRegExp: '.*', extensionRegExps: { sourceRepositoryURI: 'https://github\\.com/.+/app' } },
  { issuer: GITHUB, subjectRegExp: '.*', extensionRegExps: { githubWorkflowRepository: '.+/app' } },
  { issuer: GITHUB, subject: `${SLSA}@refs/tags/v2.0.0` },
  { issuer: GITHUB, subjectRegExp: `${SLSA}@refs/tags/v[0-9.]+` },
])('anyone can be %j', async (keyless) => {
  expect(await signer(keyless)).toEqual([expect.stringContaining('anyone can be this signer')]);
});

test('a ban that can match nothing', async () => {
  const rejecting = (name) => lint({ 'policy.json': scoped({ [`${name}@${DIGEST}`]: REJECT }, ACCEPT) });
  for (const name of ['registry.example', 'localhost:5000', '*.example', 'registry.example/*'])
    expect(await rejecting(name), name).toEqual([expect.stringContaining('can never match')]);
  for (const name of ['registry.example/app', 'registry.example/app:1.0', 'nginx:1.27'])
    expect(await rejecting(name), name).toEqual([]);
  const banning = (digest) => lint({ 'countersign.yaml': { bans: [{ digest }] } });
  expect(await banning(`sha256:${createHash('sha256').digest('hex')}`)).toEqual([
    expect.stringContaining('empty input'),
  ]);
  expect(await banning(`sha256:${'0'.repeat(64)}`)).toEqual([expect.stringContaining('placeholder')]);
  expect(await banning(DIGEST)).toEqual([]);
});

test('an exception that has lapsed, or that waives a registry for ever', async () => {
  const excepting = (image, until?) => lint({ 'countersign.yaml': { exceptions: [{ images: [image], until }] } });
  for (const image of ['', 'a.example', 'a.example:5000/*', '*.example'])
    expect(await excepting(image), image).toEqual([expect.stringContaining('has no end')]);
  expect(await excepting('a.example', '2090-01-01')).toEqual([]);
  expect(await excepting('a.example/team')).toEqual([]);
  expect(await excepting('a.example', '2020-01-31')).toEqual(['exceptions[0] lapsed on 2020-01-31']);
});

const endingIn = async (days) => (await certify({ ca: true, subject: 'CN=Root', notAfter: daysAgo(-days) })).pem;
const [expired, soon, lasting] = [await endingIn(-1), await endingIn(10), await endingIn(400)];

test.each([
  ['pki', (pem) => lintOf({ type: 'cosignSigned', pki: { caRootsData: pem, subjectEmail: 'ci@example.com' } })],
  [
    "podman's pki",
    (pem) => lintOf({ type: 'sigstoreSigned', pki: { caRootsData: pem, subjectEmail: 'ci@example.com' } }),
  ],
  ['Notation', (pem) => lintOf({ type: 'notationSigned', caRootsData: pem, anySubject: true })],
  [
    'timestamps',
    (pem) => lintOf({ type: 'notationSigned', caRootsData: lasting, timestampRootsData: pem, anySubject: true }),
  ],
  ['a registry', (pem) => lint({ 'countersign.yaml': { registryCAs: [{ caData: pem }] } })],
])('a root for %s near its end', async (_, lintRoot) => {
  expect(await lintRoot(soon)).toEqual([expect.stringMatching(/"CN=Root" expires soon, on 20/)]);
  expect(await lintRoot(expired)).toEqual([expect.stringMatching(/"CN=Root" expired on 20/)]);
  expect(await lintRoot(expired + lasting)).toEqual([]);
});

test("a trusted root's part near its end, unless another follows it", async () => {
  const [log] = (await Sigstore.create()).root.tlogs;
  const until = (days) => ({
    ...log,
    publicKey: { ...log.publicKey, validFor: { start: daysAgo(9), end: daysAgo(-days) } },
  });
  const withLogs = (...tlogs) =>
    lintOf(
      { type: 'cosignSigned', keyless: { issuer: 'https://a.example', subject: 'a' }, trustedRootPath: 'root.json' },
      { 'root.json': { tlogs } },
    );
  expect(await withLogs(until(10))).toEqual([expect.stringContaining('last transparency log expires soon')]);
  expect(await withLogs(until(10), until(400))).toEqual([]);
});
