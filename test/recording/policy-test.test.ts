import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { ACCEPT, REJECT, scoped } from '../support/judge.ts';
import { NotationSigner } from '../support/notation.ts';
import { certify } from '../support/pki.ts';
import { countersign, PROJECT, scratch, scratchFile } from '../support/process.ts';
import { MANIFEST, Registry, toJson } from '../support/registry.ts';
import { crlAt, revocationList } from '../support/revocation.ts';

const PASSWORD = 'correct-horse';
const registry = await Registry.start({ auth: 'bearer', users: { ci: PASSWORD }, pageSize: 1 });
afterAll(registry.close);
const [signer, other, gpg] = [new CosignSigner(), new CosignSigner(), await gpgSigner()];
const root = await certify({ ca: true });
const notation = await NotationSigner.create({ root, extensions: [crlAt(`${registry.url}/lookaside/crl`)] });
registry.routes.set('/lookaside/crl', { bytes: revocationList(root) });
const env = {
  REGISTRY_AUTH_FILE: scratchFile('auth.json', { auths: { [registry.host]: { auth: btoa(`ci:${PASSWORD}`) } } }),
};

const policyOf = (requirements, more = {}) =>
  scratch({ ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: requirements }), ...more });
const run = (policy, tests, ...flags) =>
  countersign(['policy', 'test', '--policy', policy, scratchFile('tests.yaml', tests), ...flags], { env });
const answers = async (policy, images, ...flags) => {
  const tests = images.map((image) => ({ image: image.ref ?? image, expect: 'allow' }));
  return JSON.parse((await run(policy, tests, '-o', 'json', ...flags)).stdout).tests.map(({ got }) => got);
};
const filesIn = (folder) =>
  Object.fromEntries(
    readdirSync(folder, { recursive: true })
      .filter((name) => statSync(path.join(folder, name)).isFile())
      .map((name) => [name, readFileSync(path.join(folder, name), 'latin1')]),
  );

const LAYER = 'the files of the image';
const layered = registry.putManifest('team/layered', '1', {
  schemaVersion: 2,
  mediaType: MANIFEST,
  config: registry.putBlob('team/layered', toJson({ config: { User: 'root' } })),
  layers: [registry.putBlob('team/layered', toJson(LAYER), 'application/vnd.oci.image.layer.v1.tar')],
});
const [signed, index] = [await signer.sign(registry.push()), registry.pushIndex()];
for (const image of index.images) await signer.bundle(image);
await other.bundle(signed);
await signer.attest(signed);
await gpg.sign(signed);
await notation.sign(signed);
const images = [signed, index, layered, `${signed.name}:gone`];

test('a failed test says what was expected, what came, and why', async () => {
  const { status, stdout } = await run(policyOf(signer.requirement()), [
    { image: signed.ref, expect: 'allow' },
    { image: layered.ref, expect: 'deny' },
    { image: layered.ref, expect: 'unsigned' },
    { name: 'our build', image: layered.ref, namespace: 'shop', expect: 'allow' },
    { image: signed.ref, expect: 'deny' },
    { image: layered.ref, expect: 'rejected' },
    { image: `${signed.name}:gone`, expect: 'deny' },
  ]);
  expect(status).toBe(1);
  expect(stdout.match(/^(PASS|FAIL)/gm).join(' ')).toBe('PASS PASS PASS FAIL FAIL FAIL FAIL');
  expect(stdout).toMatch(
    /FAIL {2}our build: \S+ in shop\n +expected allow, got unsigned: .* no cosign signature\n +policy .*scope/,
  );
  expect(stdout).toMatch(/expected deny, got allow: signed by/);
  expect(stdout).toContain('7 tests, 4 failed');
});

test('namespaces and labels choose the policies, and a policy that does not enforce is pointed out', async () => {
  const settings = { mode: 'audit', namespaces: ['shop'], namespaceSelector: { matchLabels: { tier: 'prod' } } };
  const policy = scratch({ 'policy.json': scoped({}, REJECT), 'countersign.yaml': settings });
  const image = 'a.example/app';
  const { status, stdout } = await run(policy, [
    { image, namespace: 'lab', expect: 'allow' },
    { image, namespace: 'shop', labels: { tier: 'dev' }, expect: 'allow' },
    { image, namespace: 'shop', labels: { tier: 'prod' }, expect: 'rejected' },
    { image, namespace: 'shop', expect: 'deny' },
  ]);
  expect(status).toBe(0);
  expect(stdout).toContain('the policy is in audit mode, so the webhook admits the image all the same');
});

test.each([
  ['', 'expected a list of tests'],
  ['[]', 'must not be empty'],
  ['- {image: a, expect: unsined}', 'did you mean "unsigned"'],
  ['- {image: a, expected: allow}', 'did you mean "expect"'],
])('the tests %j are bad input', async (tests, message) => {
  expect(await run(policyOf(ACCEPT), tests)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
});

describe('a recording', () => {
  const folder = path.join(scratch(), 'recording');
  const replay = (policy, wanted, from = folder) => answers(policy, wanted, '--recording', from);
  const copy = () => {
    const other = scratch();
    cpSync(folder, other, { recursive: true });
    return other;
  };
  // Under this policy no signature is needed, so all that is recorded is for other policies.
  beforeAll(() => answers(policyOf(ACCEPT), images, '--record', folder));

  test.each([
    ['a key', signer.requirement(), ['allow', 'allow', 'unsigned']],
    ['another key', other.requirement(), ['allow', 'untrusted-signer', 'unsigned']],
    [
      'an attestation',
      signer.requirement({ type: 'attested', predicateType: VULN }),
      ['allow', 'attestation-missing', 'attestation-missing'],
    ],
    ['GPG', gpg.requirement(), ['allow', 'unsigned', 'unsigned']],
    ['Notation', notation.requirement({ revocation: 'skip' }), ['allow', 'unsigned', 'unsigned']],
    ['the user', { type: 'nonRootUser' }, ['allow', 'allow', 'condition-failed']],
  ])('answers as the registry does, with no request, under a policy on %s', async (_, requirement, expected) => {
    const policy = policyOf(requirement);
    expect(await answers(policy, images)).toEqual([...expected, 'image-not-found']);
    registry.requests.length = 0;
    expect(await replay(policy, images)).toEqual([...expected, 'image-not-found']);
    expect(registry.requests).toEqual([]);
  });

  test('knows an image by its digest too, and the platforms of an index', async () => {
    const policy = policyOf(signer.requirement(), {
      'countersign.yaml': { bans: [{ digest: index.images[1].digest }] },
    });
    expect(await replay(policy, [signed.byDigest, signed.pinned, index])).toEqual(['allow', 'allow', 'rejected']);
  });

  test('is an OCI layout with no layer and no login, and is the same when made again', async () => {
    const files = filesIn(folder);
    expect(JSON.parse(files['index.json']).manifests).toContainEqual({
      ...signed.descriptor,
      annotations: { 'org.opencontainers.image.ref.name': signed.ref },
    });
    for (const secret of [
      LAYER,
      PASSWORD,
      btoa(`ci:${PASSWORD}`),
      ...[...registry.tokens.keys()].map((each) => each.slice(7)),
    ])
      expect(Object.values(files).join()).not.toContain(secret);
    const again = copy();
    await answers(policyOf(ACCEPT), images.toReversed(), '--record', again);
    expect(filesIn(again)).toEqual(files);
    await answers(policyOf(ACCEPT), [layered], '--record', again);
    expect(Object.keys(filesIn(again))).not.toContain(`blobs/sha256/${signed.digest.slice(7)}`);
  });

  const mirrored = `[[registry]]\nlocation = "${registry.host}"\n[[registry.mirror]]\nlocation = "mirror.invalid"`;
  test.each([
    ['an image', policyOf(signer.requirement()), `${signed.name}:new`],
    [
      "an image, for a ban's look-up",
      policyOf(ACCEPT, { 'countersign.yaml': { bans: [{ digest: layered.digest }] } }),
      `${signed.name}:new`,
    ],
    ['a mirror', policyOf(signer.requirement(), { 'registries.conf': mirrored }), signed.ref],
    [
      'a lookaside',
      policyOf(gpg.requirement(), { 'stores.yaml': 'default-docker: {lookaside: "https://s.invalid"}' }),
      signed.ref,
    ],
    ['a signatureRepository', policyOf(signer.requirement({ signatureRepository: 's.invalid/all' })), signed.ref],
    ['a revocation list', policyOf(notation.requirement()), signed.ref],
  ])('that lacks %s meets no expectation', async (_, policy, image) => {
    const tests = ['allow', 'deny', 'unreachable'].map((expected) => ({ image, expect: expected }));
    const { status, stdout } = await run(policy, tests, '--recording', folder);
    expect(status).toBe(1);
    expect(stdout).toContain('3 tests, 3 failed');
    expect(stdout).toContain('the recording lacks');
  });

  test('holds the revocation lists and other repositories that the recorded policy asked for', async () => {
    const elsewhere = registry.push();
    await other.sign({ ...elsewhere, path: 'signatures' });
    const both = {
      type: 'anyOf',
      of: [notation.requirement(), other.requirement({ signatureRepository: `${registry.host}/signatures` })],
    };
    const own = scratch();
    await answers(policyOf(both), [signed, elsewhere], '--record', own);
    expect(await replay(policyOf(both), [signed, elsewhere], own)).toEqual(['allow', 'allow']);
  });

  test('is not trusted: a changed or missing file is an error, and a moved tag is judged anew', async () => {
    const blob = (from) => path.join(from, 'blobs/sha256', signed.digest.slice(7));
    const [changed, missing, moved] = [copy(), copy(), copy()];
    writeFileSync(blob(changed), `${readFileSync(blob(folder))} `);
    rmSync(blob(missing));
    const names = readFileSync(path.join(folder, 'index.json'), 'utf8');
    const swapped = names.replace(`"${layered.ref}"`, '"a.invalid/a:1"').replace(`"${signed.ref}"`, `"${layered.ref}"`);
    writeFileSync(path.join(moved, 'index.json'), swapped);
    const policy = policyOf(signer.requirement());
    expect(await replay(policy, [signed], changed)).toEqual(['error']);
    expect(await replay(policy, [signed], missing)).toEqual(['error']);
    expect(await replay(policy, [layered], moved)).toEqual(['error']);
  });

  test.each([
    ['a 403 for each missing file', '/lookaside/', 403, 'unauthorized'],
    ['a page that echoes the login', '/referrers/', 200, 'unsigned'],
    ['a 500 for the referrers API', '/referrers/', 500, 'unsigned'],
  ])('of a server with %s answers as that server did', async (_, route, status, expected) => {
    const own = copy();
    registry.intercept = ({ url, headers }, response) =>
      url.includes(route) && response.writeHead(status).end(status === 200 ? `<html>${headers.authorization}` : '');
    const policy = policyOf(gpg.requirement());
    const { stderr } = await run(policy, [{ image: layered.ref, expect: expected }], '--record', own);
    registry.intercept = undefined;
    expect(stderr).not.toContain('not recorded in full');
    expect(Object.values(filesIn(own)).join()).not.toContain('Bearer');
    expect(await replay(policy, [layered], own)).toEqual([expected]);
  });

  test('outlasts a run during an outage', async () => {
    const kept = copy();
    registry.intercept = (_, response) => response.writeHead(200, { 'content-type': 'text/html' }).end('<html>');
    const { stderr } = await run(policyOf(ACCEPT), [{ image: signed.ref, expect: 'allow' }], '--record', kept);
    registry.intercept = undefined;
    expect(stderr).toContain('is not recorded in full');
    expect(filesIn(kept)).toEqual(filesIn(folder));
  });

  test('is never written over other files, nor read from a newer version', async () => {
    const tests = [{ image: signed.ref, expect: 'allow' }];
    const taken = scratch({ 'index.json': 'mine' });
    expect((await run(policyOf(ACCEPT), tests, '--record', taken)).status).toBe(2);
    expect(filesIn(taken)).toEqual({ 'index.json': 'mine' });
    expect((await run(policyOf(ACCEPT), tests, '--recording', taken)).stderr).toContain('is not a recording');
    const newer = scratch({ 'recording.json': { version: 2 } });
    for (const flag of ['--record', '--recording'])
      expect(await run(policyOf(ACCEPT), tests, flag, newer)).toMatchObject({
        status: 2,
        stderr: expect.stringContaining('version 2'),
      });
  });
});

test('a recording of version 1 still answers', async () => {
  const fixture = (name) => path.join(PROJECT, 'test/fixtures/recording-1', name);
  const flags = ['--policy', fixture('policy'), '--recording', fixture('recording')];
  expect(await countersign(['policy', 'test', fixture('tests.yaml'), ...flags])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('4 tests, 0 failed'),
  });
});
