import { createPublicKey } from 'node:crypto';
import { readFileSync, symlinkSync } from 'node:fs';
import path from 'node:path';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { fileNameFor } from '../../src/draft/own-keys.ts';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { mirroredPolicy, pushAs, runDraft } from '../support/drafts.ts';
import { daysAgo, gpgSigner, simpleSigning } from '../support/gpg.ts';
import { FakeKubeApi } from '../support/kube-api.ts';
import { NotationSigner, timestampAuthority } from '../support/notation.ts';
import { BIN, countersign, run, scratch, scratchFile } from '../support/process.ts';
import { Registry, toJson } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { githubRun, Sigstore } from '../support/sigstore.ts';
import { deployment, localCertificate } from '../support/webhook.ts';

const [registry, sigstore] = [await Registry.start(), await Sigstore.create()];
afterAll(registry.close);
const ci = new CosignSigner();
const key = (name, content) => ['--key', scratchFile(name, content)];
const ciKey = key('ci.pub', ci.pem);
const root = ['--trusted-root', scratchFile('root.json', sigstore.root)];
const mirrored = (files) => ['--policy', scratch(mirroredPolicy(registry, files))];
const push = (name) => pushAs(registry, name);
const signed = await ci.sign(registry.push());

test('with no policy to add to, the draft is in audit mode under a default that rejects', async () => {
  const unsigned = registry.push();
  const draft = await runDraft([...ciKey, signed, unsigned]);
  expect(draft.files['countersign.yaml']).toMatch(/^mode: audit$/m);
  expect(draft.files['policy.yaml']).toMatch(/^default:\n {2}- type: reject$/m);
  expect(draft.stdout).toContain('1 of 2 images are now verified; 1 waived.');
  expect(draft.exceptions).toEqual([
    { images: [unsigned.ref], until: expect.any(String), reason: 'no signature was found' },
  ]);
  expect((await countersign(['verify', '--policy', draft.out, signed.ref, unsigned.ref])).status).toBe(0);
});

test('manifests give the namespaces, and -n that of the others', async () => {
  const [a, b] = [push('ghcr.io/m/a:1'), push('ghcr.io/m/b:1')];
  const inNamespace = (namespace) => ({ ...deployment('a', a), metadata: { name: 'a', namespace } });
  const manifests = scratch({ 'a.json': inNamespace('no'), 'b.json': deployment('b', b.byDigest) });
  const draft = await runDraft([...mirrored(), '-f', manifests, '-n', 'shop']);
  expect(draft.exceptions).toMatchObject([
    { images: [a.ref], namespaces: ['no'] },
    { images: [b.byDigest], namespaces: ['shop'] },
  ]);
  expect(draft.files['countersign.yaml']).toContain('- "no"');
  expect(await runDraft(['-f', scratchFile('a.json', inNamespace('Not One'))])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('is not a namespace name'),
  });
});

test("a pod's image cannot make it dial this machine", async () => {
  const image = registry.push();
  const before = registry.requests.length;
  const draft = await runDraft(['-f', scratchFile('app.json', deployment('app', image))]);
  expect(draft.exceptions).toMatchObject([{ reason: expect.stringContaining('could not be checked') }]);
  expect(registry.requests.length).toBe(before);
});

describe('--out', () => {
  test('nothing is written over, or written at all, without --force', async () => {
    for (const files of [
      { 'policy.yaml': 'mine' },
      { 'policy.json': '{}' },
      { 'stores.yaml': '{}' },
      { 'ci.pub': 'mine' },
    ]) {
      const draft = await runDraft([...ciKey, signed], { out: scratch(files) });
      expect(draft).toMatchObject({ status: 2, stderr: expect.stringContaining('--force') });
      expect(draft.files).toEqual(files);
    }
  });

  test('other files may be there, and so may the key itself', async () => {
    const out = scratch({ 'ci.pub': ci.pem, 'README.md': 'mine' });
    expect(await runDraft(['--key', path.join(out, 'ci.pub'), signed], { out })).toMatchObject({
      status: 0,
      files: { 'README.md': 'mine' },
    });
  });

  test('--force replaces a link instead of writing through it, and says what else the policy will read', async () => {
    const [out, elsewhere] = [
      scratch({ 'policy.yaml': 'old', 'old.yaml': 'docker: {}' }),
      scratchFile('other', 'mine'),
    ];
    symlinkSync(elsewhere, path.join(out, 'ci.pub'));
    const draft = await runDraft([...ciKey, '--force', signed], { out });
    expect(draft).toMatchObject({
      status: 0,
      stderr: expect.stringContaining('also holds old.yaml'),
      files: { 'ci.pub': ci.pem },
    });
    expect(readFileSync(elsewhere, 'utf8')).toBe('mine');
  });

  test('even --force does not replace a file of --key by a part of it', async () => {
    const both = new CosignSigner().pem + ci.pem;
    const out = scratch({ 'team.pem': both });
    const draft = await runDraft(['--force', '--key', path.join(out, 'team.pem'), signed], { out });
    expect(draft.files['team.pem']).toBe(both);
    expect(draft.files[draft.scopes[signed.name][0].keyPath]).toBe(ci.pem);
  });

  test('a file is no folder', async () => {
    const { status, stderr } = await countersign(['policy', 'draft', '--out', scratchFile('file', ''), signed.ref]);
    expect({ status, stderr }).toEqual({ status: 2, stderr: expect.stringContaining('is not a folder') });
  });
});

describe('--key', () => {
  test('a file that is no public key is refused by name', async () => {
    const secret = await gpgSigner();
    for (const [content, cause] of [
      [ci.keys.privateKey.export({ type: 'pkcs8', format: 'pem' }), 'private key'],
      [secret.privateKey.write(), 'private key'],
      [toJson(sigstore.root), '--trusted-root'],
      ['hello', 'not a public key'],
    ]) {
      const draft = await runDraft([...key('given', content), signed]);
      expect(draft).toMatchObject({
        status: 2,
        stderr: expect.stringMatching(new RegExp(`--key .*given: .*${cause}`)),
      });
      expect(draft.files).toEqual({});
    }
  });

  test('a public key may be in DER', async () => {
    const der = createPublicKey(ci.pem).export({ type: 'spki', format: 'der' });
    expect(await (await runDraft([...key('kms.der', der), signed])).outcomeOf(signed)).toBe('verified');
  });

  test("a Fulcio's root lets in no more than the keyless rule does", async () => {
    const [{ rawBytes }] = sigstore.root.certificateAuthorities[0].certChain.certificates.slice(-1);
    const run = (tag, more) => sigstore.signAsRun(push(`ghcr.io/ca/${tag}`), { repository: 'ca/app', ...more });
    const pullRequest = await run('pr:1', { ref: 'refs/pull/7/merge', trigger: 'pull_request' });
    const fulcio = key('fulcio.crt', Buffer.from(rawBytes, 'base64'));
    const draft = await runDraft([...mirrored(), ...root, ...fulcio, await run('app:1'), pullRequest]);
    expect(draft.scopes).toEqual({ 'ghcr.io/ca/app': [expect.objectContaining({ keyless: expect.any(Object) })] });
    expect(await draft.outcomeOf(await run('app:2', { ref: 'refs/tags/v9.0.0' }))).toBe('verified');
  });

  test('of a file with several keys, only those that verified are trusted', async () => {
    const [other, release, colleague] = [new CosignSigner(), await gpgSigner(), await gpgSigner()];
    const gpgSigned = await release.sign(registry.push('gpg/app'));
    const draft = await runDraft([
      ...[...key('all.pem', other.pem + ci.pem), ...key('ring.asc', colleague.armored + release.armored)],
      ...['--lookaside', `${registry.url}/lookaside`, signed, gpgSigned],
    ]);
    expect(draft.files['all.pem']).toBe(ci.pem);
    expect(await draft.outcomeOf(gpgSigned)).toBe('verified');
    expect(await draft.outcomeOf(await colleague.sign(registry.push('gpg/app', '2.0')))).toBe('untrusted-signer');
  });

  test("podman's signatures get the strictest rule for their signed name, and a copy is to be confirmed", async () => {
    const release = await gpgSigner();
    const signAs = (name, ref) => {
      const image = push(name);
      return release.sign(image, { payload: simpleSigning({ ...image, ref }) });
    };
    const inLookaside = push('ghcr.io/podman/app:1');
    const { bytes, mediaType: mimeType, annotations } = await ci.legacyLayer(inLookaside);
    registry.addLookaside(
      inLookaside,
      Buffer.from(`\0sigstore-json\n${JSON.stringify({ mimeType, payload: bytes.toString('base64'), annotations })}`),
    );
    const images = [
      await signAs('ghcr.io/retagged/app:stable', 'ghcr.io/retagged/app:1.0'),
      await signAs('ghcr.io/copies/a:1', 'vendor.example/a:1'),
      await signAs('ghcr.io/copies/b:1', 'vendor.example/b:1'),
      inLookaside,
    ];
    const draft = await runDraft([...mirrored(), ...ciKey, ...key('release.gpg', release.armored), ...images]);
    expect(draft.scopes).toMatchObject({
      'ghcr.io/retagged/app': [{ signedIdentity: { type: 'matchRepository' } }],
      'ghcr.io/copies': [
        { signedIdentity: { type: 'remapIdentity', prefix: 'ghcr.io/copies', signedPrefix: 'vendor.example' } },
      ],
      'ghcr.io/podman/app': [{ type: 'sigstoreSigned', keyPath: 'ci.pub' }],
    });
    expect(draft.stdout).toMatch(/to confirm.*\n +ghcr.io\/copies: /);
    for (const image of images) expect(await draft.outcomeOf(image)).toBe('verified');
  });

  test('without the keys it names those to ask for, and a timestamp saves a Notation certificate that has expired', async () => {
    const [release, authority] = [await gpgSigner(), await timestampAuthority(daysAgo(5))];
    const notary = await NotationSigner.create({ notAfter: daysAgo(1) });
    const images = [
      await release.sign(push('ghcr.io/ask/gpg:1')),
      await notary.sign(push('ghcr.io/ask/notation:1'), { stamp: authority.stamp }),
    ];
    const { unverified } = JSON.parse((await runDraft([...mirrored(), ...images, '-o', 'json'])).stdout);
    const rootHash = notary.chain[1].certificate.fingerprint256.replaceAll(':', '').toLowerCase();
    expect(unverified).toMatchObject(
      [release.fingerprint, rootHash].map((id) => ({ cause: 'needs-key', reason: expect.stringContaining(id) })),
    );
    const draft = await runDraft([...mirrored(), ...key('roots.pem', notary.chain[1].pem + authority.pem), images[1]]);
    expect(await draft.outcomeOf(images[1])).toBe('verified');
  });

  test.each([
    ['dir/../team key.pub', 'team-key.pub'],
    ['RPM-GPG-KEY-release', 'RPM-GPG-KEY-release.gpg'],
    ['registries.conf', 'registries.conf.gpg'],
    ['countersign.yaml', 'countersign.yaml.gpg'],
    ['..\n$(x)..asc', 'x.asc'],
    ['日本語', 'key.gpg'],
  ])('the file %j is written as %s', (given, name) => expect(fileNameFor(given, '.gpg')).toBe(name));
});

describe('an SBOM does not stand in for a signature', () => {
  const sbom = { predicateType: 'https://spdx.dev/Document' };
  const draftOf = (...images) => runDraft([...mirrored(), ...root, ...ciKey, ...images]);

  test('in a repository whose releases are signed', async () => {
    const preview = await ci.attest(push('ghcr.io/sbom/app:pr-7'), sbom);
    const draft = await draftOf(await ci.sign(push('ghcr.io/sbom/app:1')), preview);
    expect(draft.exceptions).toMatchObject([{ images: [preview.ref], reason: expect.stringContaining('attestation') }]);
    expect(await draft.outcomeOf(await ci.attest(push('ghcr.io/sbom/app:pr-8'), sbom))).toBe('unsigned');
  });

  test("for the catalogue's publisher", async () => {
    const keda = push('ghcr.io/kedacore/keda:2.17.0');
    await sigstore.signAsRun(keda, { repository: 'kedacore/keda', file: 'release-build.yml' });
    const draft = await draftOf(await ci.attest(keda, sbom), await ci.attest(push('quay.io/metallb/speaker:v1'), sbom));
    expect(draft.files['policy.yaml']).not.toContain('attested');
    expect(draft.scopes[keda.name]).toMatchObject([{ type: 'cosignSigned' }]);
    expect(draft.exceptions).toMatchObject([{ reason: expect.stringContaining('WARNING') }]);
  });

  test('whose key is not at hand', async () => {
    const image = await new CosignSigner().sign(push('ghcr.io/sbom/agent:5'));
    await (await sigstore.keyless(githubRun({ repository: 'scanner/sboms' }))).bundle(image, sbom);
    expect(await draftOf(image)).toMatchObject({ stdout: expect.stringContaining('Keys to ask for') });
  });
});

describe('signers that were only seen', () => {
  test("a stranger gains nothing by naming a repository after the image's owner", async () => {
    const image = await sigstore.signAsRun(push('ghcr.io/widgets/tool:1'), { repository: 'widgets/tool' });
    await sigstore.signAsRun(image, { repository: 'mallory/widgets' });
    const { scopes } = await runDraft([...mirrored(), ...root, image]);
    expect(JSON.stringify(scopes)).toContain('github.com/widgets/tool');
  });

  test('the comment says so if the next release will not pass', async () => {
    const image = await sigstore.signAsRun(push('ghcr.io/named/app:1'), { repository: 'a/b', ref: 'refs/tags/otter' });
    expect((await runDraft([...mirrored(), ...root, image])).files['policy.yaml']).toContain('under another tag');
  });

  test("one that does not verify, another image's signature and a scan earn no trust", async () => {
    const [foreign, ours] = [await (await Sigstore.create()).keyless(), await sigstore.keyless()];
    const copied = push('ghcr.io/seen/copied:1');
    registry.addLayer(copied, 'sig', await ours.legacyLayer(signed));
    const images = [
      copied,
      await foreign.bundle(push('ghcr.io/seen/foreign:1')),
      await ours.attest(push('ghcr.io/seen/scanned:1')),
    ];
    const draft = await runDraft([...mirrored(), ...root, ...images, '-o', 'json']);
    expect(draft.scopes).toEqual({});
    expect(JSON.parse(draft.stdout).unverified).toMatchObject(
      ['digest-mismatch', 'untrusted-signer', VULN].map((cause) => ({
        cause: 'untrusted',
        reason: expect.stringContaining(cause),
      })),
    );
  });

  test("of two on one image it trusts the owner's, and names the other; your own key goes before both", async () => {
    const image = await sigstore.signAsRun(push('ghcr.io/zoo/app:1'), { repository: 'zoo/app' });
    await sigstore.signAsRun(image, { repository: 'aardvark/app' });
    const draft = await runDraft([...mirrored(), ...root, image]);
    expect(draft.scopes[image.name]).toMatchObject([
      { keyless: { extensions: { sourceRepositoryURI: 'https://github.com/zoo/app' } } },
    ]);
    expect(draft.files['policy.yaml']).toMatch(/not trusted:[\s#]+"https:\/\/github.com\/aardvark/);
    await ci.sign(image);
    expect((await runDraft([...mirrored(), ...root, ...ciKey, image])).scopes[image.name]).toEqual([
      { type: 'cosignSigned', keyPath: 'ci.pub' },
    ]);
  });

  test('a repository with a new signer for each image cannot make the policy invalid', async () => {
    const images = [];
    for (let index = 0; index < 18; index++)
      images.push(
        await (
          await sigstore.keyless({ subject: `https://ci.example/${index}` })
        ).sign(push(`ghcr.io/crowd/app:${index}`)),
      );
    const draft = await runDraft([...mirrored(), ...root, ...images]);
    expect(draft.scopes['ghcr.io/crowd/app'][0].of).toHaveLength(16);
    expect(draft.exceptions).toMatchObject([
      { images: { length: 2 }, reason: expect.stringContaining('more than 16 signers') },
    ]);
  });

  test('text from a certificate stays text in the policy, its comments and the terminal', async () => {
    const hostile =
      'x\n    evil.example: [{type: insecureAcceptAnything}]\r\u001b[2J\u0085\u2028\u202e\u00a0\ufffd "\'#: {{.*}}';
    const claims = { sourceRepositoryURI: hostile, sourceRepositoryRef: `refs/tags/${hostile}1.0` };
    const image = await (
      await sigstore.keyless({ issuer: `https://issuer.example/${hostile}`, claims })
    ).bundle(push('ghcr.io/hostile/app:1'));
    const draft = await runDraft([...mirrored(), ...root, image]);
    expect(Object.keys(draft.scopes)).toEqual([image.name]);
    expect(await draft.outcomeOf(image)).toBe('verified');
    expect(draft.stdout + Object.values(draft.files).join('')).not.toMatch(/[^\P{C}\n]|\u2028/u);
  });
});

test('a runtime that reports a platform, or a tag that has moved on, is drafted as the audit judges it', async () => {
  const api = await FakeKubeApi.start();
  onTestFinished(api.close);
  const index = await ci.sign(registry.pushIndex());
  const old = registry.push('moved/app');
  await ci.sign(registry.push('moved/app'));
  api.put('pods', runningPod({ namespace: 'shop', name: 'a', image: index, digest: index.images[0].digest }));
  api.put('pods', runningPod({ namespace: 'shop', name: 'b', owner: 'b', image: old }));
  const cluster = ['--kubeconfig', api.kubeconfig];
  const draft = await runDraft([...cluster, ...mirrored(), ...ciKey]);
  expect(draft.exceptions).toMatchObject([{ images: [old.byDigest], reason: 'no signature was found' }]);
  expect((await countersign(['audit', ...cluster, '--policy', draft.out])).status).toBe(0);
});

test('a registry that hangs is given up on, and the others are drafted', async () => {
  const hanging = await Registry.start();
  onTestFinished(hanging.close);
  hanging.intercept = () => true;
  const images = Array.from({ length: 200 }, (_, index) => `${hanging.host}/team/app-${index}:1`);
  const draft = await runDraft([...ciKey, '--timeout', '3s', ...images, signed]);
  expect(Object.keys(draft.scopes)).toEqual([signed.name]);
  expect(draft.exceptions).toMatchObject([{ images: images.toSorted(), reason: expect.stringContaining('timeout') }]);
  expect(new Set(hanging.requests.map(({ path }) => path)).size).toBeLessThan(100);
});

test('so is one that answers once and then hangs', async () => {
  const hanging = await Registry.start();
  onTestFinished(hanging.close);
  const first = hanging.push('first/app');
  hanging.intercept = ({ url }) => url.includes('/team/');
  const images = Array.from({ length: 300 }, (_, index) => `${hanging.host}/team/app-${index}:1`);
  const draft = await runDraft(['--timeout', '2s', first, ...images, '-o', 'json']);
  const { unverified } = JSON.parse(draft.stdout);
  expect(unverified.find(({ image }) => image === first.ref).cause).toBe('unsigned');
  expect(unverified.filter(({ detail }) => detail?.includes('not asked again')).length).toBeGreaterThan(150);
});

test('--registry-ca reaches a private registry, and puts its CA into the policy', async () => {
  const tls = await localCertificate();
  const secure = await Registry.start({ tls });
  onTestFinished(secure.close);
  const image = await ci.sign(secure.push());
  const policy = scratch({
    'policy.json': {
      default: [{ type: 'reject' }],
      transports: { docker: { [`${secure.host}/named`]: [ci.requirement()] } },
    },
  });
  const draft = await runDraft(['--policy', policy, ...ciKey, '--registry-ca', scratchFile('ca.pem', tls.ca), image]);
  expect(await draft.outcomeOf(image)).toBe('verified');
});

test('it shows progress on a terminal alone', async () => {
  const asTerminal = 'data:text/javascript,process.stderr.isTTY = true';
  const args = () => [BIN, 'policy', 'draft', '--out', scratch(), ...ciKey, signed.ref];
  expect((await run(process.execPath, ['--import', asTerminal, ...args()])).stderr).toContain(
    '\rVerifying images: 1 of 1',
  );
  expect((await run(process.execPath, args())).stderr).toBe('');
});
