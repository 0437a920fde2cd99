import { afterAll, expect, test } from 'vitest';
import { BUNDLE, CosignSigner, statement, VULN } from '../support/cosign.ts';
import { attachAsReferrer, PROVENANCE } from '../support/docker-attestations.ts';
import { mirroredPolicy, pushAs, runDraft } from '../support/drafts.ts';
import { gpgSigner } from '../support/gpg.ts';
import { scoped } from '../support/judge.ts';
import { NotationSigner } from '../support/notation.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, REPOSITORY, Sigstore, SUBJECT } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [sigstore, release, keyed] = [await Sigstore.create(), await gpgSigner(), new CosignSigner()];
const keyless = await sigstore.keyless();
const everywhere = [
  '--lookaside',
  `${registry.url}/lookaside`,
  '--trusted-root',
  scratchFile('root.json', sigstore.root),
];
const inspect = async (image, ...flags) =>
  JSON.parse((await countersign(['inspect', '--output', 'json', ...flags, image.ref])).stdout);

const image = await release.sign(await keyed.sign(await keyless.attest(await keyless.bundle(registry.push()))));

test('it lists every signature with its store, format, signer and time, and says which are verified', async () => {
  const time = expect.stringMatching(/^\d{4}-/);
  expect((await inspect(image, ...everywhere)).signatures).toMatchObject([
    { store: 'att-tag', format: 'dsse', kind: 'attestation', predicateType: VULN, verified: true, time },
    {
      store: 'lookaside',
      format: 'openpgp',
      kind: 'signature',
      signer: `GPG key ${release.fingerprint}`,
      verified: false,
      time,
    },
    {
      store: 'referrer',
      format: 'bundle',
      kind: 'signature',
      signer: `"${SUBJECT}" (issuer "${ISSUER}")`,
      verified: true,
      time,
    },
    { store: 'sig-tag', format: 'cosign', kind: 'signature', verified: false },
  ]);
});

test('the policy that it prints admits the image', async () => {
  const { stdout } = await countersign(['inspect', ...everywhere, image.ref]);
  expect(stdout.match(/UNVERIFIED/g)).toHaveLength(2);
  expect(stdout).toContain(`sourceRepositoryURI: ${REPOSITORY}`);
  const keys = {
    'cosign.pub': keyed.pem,
    [`${release.fingerprint.slice(-16)}.gpg`]: release.armored,
    ...sigstore.files(),
  };
  const policy = scratch({ ...registry.policyFiles, ...keys, 'policy.yaml': stdout.slice(stdout.indexOf('default:')) });
  expect((await countersign(['verify', '--policy', policy, image.ref])).status).toBe(0);
});

test('a signer that does not verify, or a copied signature, is shown as such and not suggested', async () => {
  const copied = await keyless.bundle(registry.push(), { document: statement(image) });
  registry.addReferrer(copied, { bytes: Buffer.from('\u001b[2J'), mediaType: BUNDLE });
  const { signatures, policy } = await inspect(copied, ...everywhere);
  expect(signatures.map(({ kind, verified }) => `${kind} ${verified}`).sort()).toEqual([
    'signature false',
    'unreadable false',
  ]);
  expect(policy).toBe(null);
  expect(await inspect(await keyless.sign(registry.push()))).toMatchObject({
    signatures: [{ verified: false, signer: expect.stringContaining(SUBJECT) }],
    policy: null,
  });
});

test('with --key it verifies every format, and suggests that key by its name', async () => {
  const notary = await NotationSigner.create();
  const signed = await notary.sign(await release.sign(await keyed.attest(await keyed.sign(registry.push()))));
  await keyed.sign(attachAsReferrer(signed).holder);
  const keys = { 'ci.pub': keyed.pem, 'release.gpg': release.armored, 'notary.pem': notary.chain[1].pem };
  const flags = Object.entries(keys).flatMap(([name, content]) => ['--key', scratchFile(name, content)]);
  const { signatures, policy } = await inspect(signed, ...everywhere, ...flags);
  expect(signatures.map(({ format, verified }) => `${format} ${verified}`).sort()).toEqual(
    ['cosign', 'dsse', 'notation-jws', 'openpgp', 'signed-manifest'].map((format) => `${format} true`),
  );
  expect(signatures.find(({ format }) => format === 'signed-manifest')).toMatchObject({
    predicateType: PROVENANCE,
    signer: 'key ci.pub',
  });
  expect(policy.transports.docker).toEqual({ [signed.name]: [{ type: 'cosignSigned', keyPath: 'ci.pub' }] });
  const other = await inspect(signed, '--key', scratchFile('other.pub', new CosignSigner().pem));
  expect(other.signatures.filter(({ verified }) => verified)).toEqual([]);
});

test('with --policy it verifies under its keys and roots, whichever scope has them, and says why a known key fails', async () => {
  const under = (scopes) =>
    inspect(
      image,
      '--policy',
      scratch({ ...registry.policyFiles, ...sigstore.files(), 'policy.json': scoped(scopes) }),
    );
  const elsewhere = await under({ 'a.example': [keyed.requirement(), release.requirement(), keyless.requirement()] });
  expect(elsewhere.signatures.map(({ verified }) => verified)).toEqual([true, true, true, true]);
  expect((await under({ [registry.host]: keyed.requirement() })).policy).toEqual(
    scoped({ [registry.host]: keyed.requirement() }),
  );
  const { signatures } = await under({ [registry.host]: release.requirement({ fingerprints: ['A'.repeat(40)] }) });
  expect(signatures[1]).toMatchObject({
    verified: false,
    note: expect.stringContaining("not among the policy's fingerprints"),
  });
});

test('it suggests what a draft would: the next release, the catalogue, and nothing for a pull request or a forgery', async () => {
  const flags = [
    '--policy',
    scratch(mirroredPolicy(registry)),
    '--trusted-root',
    scratchFile('root.json', sigstore.root),
  ];
  const signedAs = (name, run) => sigstore.signAsRun(pushAs(registry, name), run);
  const kyverno = pushAs(registry, 'ghcr.io/kyverno/kyverno:v1');
  await sigstore.signAsRun(
    { ...kyverno, path: 'ghcr-io/kyverno/signatures' },
    { repository: 'kyverno/kyverno', file: 'release.yaml' },
  );
  for (const trusted of [await signedAs('ghcr.io/acme/app:1', { repository: 'acme/app' }), kyverno]) {
    const { policy, signatures } = await inspect(trusted, ...flags);
    expect(signatures).toMatchObject([{ verified: true }]);
    expect(policy.transports.docker).toEqual((await runDraft([...flags, trusted])).scopes);
  }
  for (const doubtful of [
    await signedAs('ghcr.io/acme/app:2', { repository: 'acme/app', ref: 'refs/pull/1/merge' }),
    await signedAs('ghcr.io/kyverno/kyverno:v2', { repository: 'mallory/kyverno' }),
  ])
    expect((await inspect(doubtful, ...flags)).policy).toBe(null);
});

test('it looks at each platform, and says when the list may be incomplete', async () => {
  const index = registry.pushIndex();
  await keyed.sign(index.images[1]);
  expect((await inspect(index)).signatures).toMatchObject([
    { platform: 'linux/arm64', subject: index.images[1].digest },
  ]);
  registry.intercept = (request, response) => request.url.endsWith('.att') && response.writeHead(403).end();
  expect(await countersign(['inspect', index.ref])).toMatchObject({
    status: 3,
    stderr: expect.stringContaining('may be incomplete'),
  });
});
