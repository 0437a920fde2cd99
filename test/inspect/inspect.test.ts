import { afterAll, expect, test } from 'vitest';
import { BUNDLE, CosignSigner, statement, VULN } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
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
