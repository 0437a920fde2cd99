import { chmodSync } from 'node:fs';
import path from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { CosignSigner } from '../support/cosign.ts';
import { scoped } from '../support/judge.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { deployment, pod } from '../support/webhook.ts';

const registry = await Registry.start();
afterAll(registry.close);
const ci = new CosignSigner();
const [good, bad] = [await ci.sign(await new CosignSigner().bundle(registry.push())), registry.push()];
const policyFor = ({ host, policyFiles }, files) =>
  scratch({ ...policyFiles, 'policy.json': scoped({ [host]: ci.requirement() }), ...files });
const policy = policyFor(registry);
const verify = (args, options) => countersign(['verify', '--policy', policy, ...args], options);
const verifyJson = async (args, options) => JSON.parse((await verify(['--output', 'json', ...args], options)).stdout);

test('the exit status tells allowed, denied, undecided and bad usage apart', async () => {
  const absent = `${good.name}:absent`;
  const statuses = await Promise.all(
    [[good.ref], [good.ref, bad.ref], [absent], [absent, bad.ref], [], ['--output', 'xml', good.ref]].map(verify),
  );
  expect(statuses.map(({ status }) => status)).toEqual([0, 1, 3, 1, 2, 2]);
  expect(await countersign(['verify', '--policy', '/no/such/policy', good.ref])).toEqual({
    status: 2,
    stdout: '',
    stderr: 'countersign: /no/such/policy: no such file or directory\n',
  });
});

test.each(['off', '30d'])('--timeout %s waits for the verdict', async (timeout) =>
  expect(await verify(['--timeout', timeout, good.ref])).toMatchObject({ status: 0, stderr: '' }),
);

test('JSON has one entry for each image, in order', async () => {
  expect(await verifyJson([bad.ref, good.ref])).toMatchObject({
    allowed: false,
    images: [
      {
        image: bad.ref,
        digest: bad.digest,
        verdict: 'deny',
        code: 'unsigned',
        scope: registry.host,
        message: expect.stringContaining(bad.ref),
      },
      { image: good.ref, digest: good.digest, verdict: 'allow', code: null },
    ],
  });
});

test("a policy's mode does not soften the verdict", async () => {
  expect(
    (await countersign(['verify', '--policy', policyFor(registry, { 'countersign.yaml': 'mode: audit' }), bad.ref]))
      .status,
  ).toBe(1);
});

test('--explain shows the scope, the digest and why each signature counted or not, with no colour in a pipe', async () => {
  const image = await new CosignSigner().sign(
    await ci.bundle(registry.push(), { predicateType: 'https://other.example' }),
  );
  const { stdout } = await verify(['--explain', image.ref, good.ref], { env: { FORCE_COLOR: '1' } });
  for (const part of [
    `scope "${registry.host}"`,
    `digest ${image.digest}`,
    'does not count (untrusted-signer)',
    'it is an attestation of type',
    'counts: signed by key',
  ])
    expect(stdout).toContain(part);
  expect(stdout).not.toContain('\u001b');
});

describe('-f', () => {
  const documents = [
    { apiVersion: 'v1', kind: 'Service', metadata: { name: 's' } },
    deployment('web', good),
    pod(bad, good),
  ];
  const yaml = `# rendered\n---\n${documents.map((each) => stringify(each)).join('---\n# Source: empty\n---\n')}`;
  const expected = [
    { image: good.ref, verdict: 'allow', usedBy: ['Deployment/web, container "c0"', 'Pod/demo, container "c1"'] },
    { image: bad.ref, verdict: 'deny' },
  ];

  test.each([
    ['multi-document YAML', ['-f', scratchFile('all.yaml', yaml)]],
    ['standard input', ['-f', '-'], yaml],
    ['UTF-16 with CRLF', ['-f', '-'], Buffer.from(`\uFEFF${yaml.replaceAll('\n', '\r\n')}`, 'utf16le')],
    ['a List', ['-f', scratchFile('list.json', { apiVersion: 'v1', kind: 'List', items: documents })]],
    [
      'a folder',
      [
        '-f',
        scratch({
          'a/web.yml': stringify(documents[1]),
          'b.json': { apiVersion: 'v1', kind: 'PodList', items: [{ ...documents[2], kind: undefined }] },
          'README.md': '{',
          '.git/x.yaml': '{',
        }),
      ],
    ],
  ])('reads %s', async (_, args, input) => expect((await verifyJson(args, { input })).images).toMatchObject(expected));

  test.each([
    ['', 'standard input holds no Kubernetes object'],
    [
      'apiVersion: apps/v1\nkind: deployment\nspec: {template: {spec: {containers: []}}}',
      'is not a kind that Countersign reads',
    ],
    ['kind: Pod\n  oops: [', 'standard input: line'],
    ['apiVersion: apps/v1\nkind: Deployment\nspec: {containers: []}', 'has no spec.template.spec.containers'],
    ['apiVersion: v1\nkind: Pod\nspec: {containers: [{image: a, image: b}]}', 'duplicate key "image"'],
  ])('%j is bad input, not "all allowed"', async (input, cause) => {
    expect(await verify(['-f', '-'], { input })).toMatchObject({ status: 2, stderr: expect.stringContaining(cause) });
  });

  test("a manifest's namespace, or --namespace, selects exceptions", async () => {
    const excepting = policyFor(registry, {
      'countersign.yaml': { exceptions: [{ images: [bad.name], namespaces: ['legacy'] }] },
    });
    const status = async (object, ...more) =>
      (await countersign(['verify', '--policy', excepting, '-f', '-', ...more], { input: JSON.stringify(object) }))
        .status;
    const placed = { ...pod(bad), metadata: { namespace: 'legacy' } };
    expect(await status(pod(bad))).toBe(1);
    expect(await status(pod(bad), '-n', 'legacy')).toBe(0);
    expect(await status(placed, '-n', 'other')).toBe(0);
  });
});

describe('logins', async () => {
  const locked = await Registry.start({ auth: 'bearer', users: { robot: 'top-secret' }, refreshToken: 'refresh' });
  afterAll(locked.close);
  const image = await ci.sign(locked.push());
  const [right, wrong] = [{ auth: btoa('robot:top-secret') }, { auth: btoa('robot:wrong') }];
  const helpers = scratch({
    'docker-credential-test': `#!/bin/sh\n[ "$1 $(cat)" = "get ${locked.host}" ] && echo '{"Username":"robot","Secret":"top-secret"}'`,
  });
  chmodSync(path.join(helpers, 'docker-credential-test'), 0o755);

  test.each([
    [{}, 3],
    [{ 'run/containers/auth.json': { auths: { [locked.host]: right } } }, 0],
    [{ '.config/containers/auth.json': { auths: { [locked.host]: wrong, [`${locked.host}/team`]: right } } }, 0],
    [{ '.config/containers/auth.json': { auths: { [`${locked.host}/te`]: right } } }, 3],
    [{ '.docker/config.json': { auths: { [`https://${locked.host}/v1/`]: right } } }, 0],
    [{ '.docker/config.json': { auths: { [locked.host]: { identitytoken: 'refresh' } } } }, 0],
    [{ '.docker/config.json': { credHelpers: { [locked.host]: 'test' } } }, 0],
    [{ '.docker/config.json': { auths: { [locked.host]: {} }, credsStore: 'test' } }, 0],
    [{ '.docker/config.json': { credsStore: 'absent' } }, 3],
    [{ '.docker/config.json': `{"auths": {"a": {"auth": "${right.auth}"},}}` }, 2],
  ])('%#', async (files, expected) => {
    const home = scratch(files);
    const env = { HOME: home, XDG_RUNTIME_DIR: path.join(home, 'run'), PATH: `${helpers}:${process.env.PATH}` };
    const { status, stdout, stderr } = await countersign(['verify', '--policy', policyFor(locked), image.ref], { env });
    expect(status).toBe(expected);
    expect(stdout + stderr).not.toMatch(new RegExp(`top-secret|${right.auth}`));
  });
});

test('--version answers, and every --help has examples', async () => {
  expect((await countersign(['--version'])).stdout).toMatch(/^\d+\.\d+\.\d+\n$/);
  for (const command of ['', 'serve', 'verify', 'inspect', 'audit', 'policy check', 'policy import']) {
    expect(await countersign([...command.split(' ').filter(Boolean), '--help'])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('Examples:'),
    });
  }
});
