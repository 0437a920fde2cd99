// The real cosign signs through a live Sigstore, and Countersign must agree with its verdicts.
import { afterAll, expect, test } from 'vitest';
import { scoped } from '../support/judge.ts';
import { countersign, scratch, scratchFile } from '../support/process.ts';
import { startLiveSigstore } from './support/live-sigstore.ts';
import { cosignKey } from './support/real-cosign.ts';
import { RealRegistry } from './support/real-registry.ts';

const registry = await RealRegistry.withReferrers();
// Only the other one's trusted root is needed, and two timestamp authorities cannot share their fixed metrics port.
const other = await startLiveSigstore();
await other.stop();
const sigstore = await startLiveSigstore();
afterAll(() => Promise.all([registry.stop(), sigstore.stop()]));
const CI = 'ci@example.com';
const signed = await sigstore.write('sign', await registry.push(), { email: CI });

async function judge(image, fields, root = sigstore.root) {
  const requirement = { type: 'cosignSigned', trustedRootPath: 'root.json', ...fields };
  const policy = scratch({
    ...registry.policyFiles,
    'root.json': root,
    'policy.json': scoped({ [registry.host]: requirement }),
  });
  const { stdout, stderr } = await countersign(['verify', '--policy', policy, '-o', 'json', image.ref]);
  expect(stderr).toBe('');
  const [{ code, verdict }] = JSON.parse(stdout).images;
  return code ?? verdict;
}

/** cosign's verdict and Countersign's, for one keyless signer. */
function both(
  image,
  { subject = CI, issuer = sigstore.issuer, root = sigstore.root, command = 'verify', args = [], fields } = {},
) {
  const identity = [`--certificate-identity=${subject}`, `--certificate-oidc-issuer=${issuer}`];
  return Promise.all([
    sigstore.accepts(command, image, root, [...identity, ...args]),
    judge(image, { keyless: { issuer, subject }, ...fields }, root),
  ]);
}

function rootWith(edit) {
  const root = JSON.parse(sigstore.root);
  edit(root, JSON.parse(other.root));
  return JSON.stringify(root);
}

test('a keyless signature passes for its signer and issuer alone', async () => {
  expect(await both(signed)).toEqual([true, 'allow']);
  expect(await both(signed, { subject: 'dev@example.com' })).toEqual([false, 'untrusted-signer']);
  expect(await both(signed, { issuer: other.issuer })).toEqual([false, 'untrusted-signer']);
  expect(await both(await registry.push())).toEqual([false, 'unsigned']);
});

test.each([
  ['another CA', (root, theirs) => (root.certificateAuthorities = theirs.certificateAuthorities), 'untrusted-signer'],
  ['another log', (root, theirs) => (root.tlogs = theirs.tlogs), 'bad-signature'],
  [
    'a retired CA',
    (root) => (root.certificateAuthorities[0].validFor.end = '2021-01-01T00:00:00Z'),
    'untrusted-signer',
  ],
  [
    'another timestamp authority',
    (root, theirs) => (root.timestampAuthorities = theirs.timestampAuthorities),
    'bad-signature',
  ],
])('a trusted root with %s refuses it', async (_, edit, code) => {
  const stamped = { args: ['--use-signed-timestamps'], fields: { requireTimestamp: true } };
  expect(await both(signed, stamped)).toEqual([true, 'allow']);
  expect(await both(signed, { ...stamped, root: rootWith(edit) })).toEqual([false, code]);
});

test('a timestamp stands in for the log only where the policy says so', async () => {
  const image = await sigstore.write('sign', await registry.push(), { email: CI, log: false });
  expect(await both(image)).toEqual([false, 'bad-signature']);
  const fields = { requireTlog: false, requireTimestamp: true };
  expect(await both(image, { args: ['--insecure-ignore-tlog', '--use-signed-timestamps'], fields })).toEqual([
    true,
    'allow',
  ]);
});

test('attestations are dated by the authority, and are no signatures', async () => {
  const image = await registry.push();
  const type = 'https://example.com/scan';
  for (const critical of [0, 3]) {
    await sigstore.write('attest', image, {
      email: CI,
      args: ['--type', type, '--predicate', scratchFile('scan.json', { critical })],
    });
    // The authority counts in whole seconds.
    await new Promise((resolve) => setTimeout(resolve, 1100));
  }
  const under = (select, expression) =>
    both(image, {
      command: 'verify-attestation',
      args: ['--type', type],
      fields: { type: 'attested', predicateType: type, maxAge: '1h', select, conditions: [{ expression }] },
    });
  expect(await under('any', 'predicate.critical == 0')).toEqual([true, 'allow']);
  expect(await under('newest', 'predicate.critical == 3')).toEqual([true, 'allow']);
  expect((await under('newest', 'predicate.critical == 0'))[1]).toBe('condition-failed');
  // A documented difference.
  expect(await both(image)).toEqual([true, 'unsigned']);
});

test("a key's signature is logged and stamped too", async () => {
  const key = await cosignKey();
  const image = await sigstore.write('sign', await registry.push(), { args: ['--key', key.file('cosign.key')] });
  const under = (root) =>
    Promise.all([
      sigstore.accepts('verify', image, root, ['--key', key.file('cosign.pub')]),
      judge(image, { keyData: key.pem, requireTlog: true, requireTimestamp: true }, root),
    ]);
  expect(await under(sigstore.root)).toEqual([true, 'allow']);
  expect(await under(other.root)).toEqual([false, 'bad-signature']);
});

test('inspect verifies it, and writes a policy that admits it', async () => {
  const rootFile = scratchFile('root.json', sigstore.root);
  const { signatures, policy } = JSON.parse(
    (await countersign(['inspect', '--trusted-root', rootFile, '-o', 'json', signed.ref])).stdout,
  );
  expect(signatures).toMatchObject([{ verified: true, signer: expect.stringContaining(CI) }]);
  expect(await judge(signed, policy.transports.docker[signed.name][0])).toBe('allow');
});
