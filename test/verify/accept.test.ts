// `acceptSignature` on one signature: what it checks beside the signer, and what it tells its caller.
import { afterEach, describe, expect, test, vi } from 'vitest';
import { parseImage } from '../../src/image/reference.ts';
// CEL notes the class Date as it loads, which must be before the clock is faked.
import '../../src/policy/expressions/cel.ts';
import { acceptSignature } from '../../src/verify/accept/accept.ts';
import { CosignSigner } from '../support/cosign.ts';
import { DAY } from '../support/gpg.ts';
import { effectivePolicy } from '../support/judge.ts';
import { certify } from '../support/pki.ts';
import { digestOf } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

afterEach(() => vi.useRealTimers());
const sigstore = await Sigstore.create();
const ci = new CosignSigner();
const IMAGE = { digest: digestOf('one'), ref: 'a.example/app:1' };
const SCAN = { type: 'attested', predicateType: 'vuln' };

const signature = async (signer) => ({ ...(await signer.legacyLayer(IMAGE)), format: 'cosign' });
async function attestation(signer, options) {
  let stored;
  await signer.attest({ ...IMAGE, registry: { addLayer: (_image, _suffix, layer) => (stored = layer) } }, options);
  return { ...stored, format: 'dsse' };
}

async function accept(stored, written) {
  const policy = await effectivePolicy({ 'policy.json': { default: [written] }, ...sigstore.files() });
  const [requirement] = policy.scopes.fallback.requirements;
  return acceptSignature({ requirement, stored, reference: parseImage(IMAGE.ref), digest: IMAGE.digest });
}

describe('an attestation', () => {
  test('must have the annotations that the requirement asks for', async () => {
    const stored = await attestation(ci, { annotations: { env: 'prod' } });
    const asking = (env) => accept(stored, ci.requirement({ ...SCAN, annotations: { env } }));
    expect(await asking('prod')).toMatchObject({ verdict: 'allow' });
    expect(await asking('dev')).toMatchObject({
      code: 'condition-failed',
      reason: expect.stringContaining('"env" set to "prod", not "dev"'),
      remedy: expect.stringContaining('cosign sign -a'),
    });
  });

  test('is not a plain signature', async () => {
    expect(await accept(await signature(ci), ci.requirement(SCAN))).toEqual({
      verdict: 'unrelated',
      what: 'a signature',
    });
  });

  const at = new Date(Math.floor(Date.now() / 1000) * 1000 - DAY);
  const logged = sigstore.signer({ at });

  test('is too old at the very end of its maxAge', async () => {
    const stored = await attestation(logged);
    const requirement = logged.requirement({ ...SCAN, maxAge: '48h' });
    const endsAt = at.getTime() + 2 * DAY;
    vi.useFakeTimers({ toFake: ['Date'], now: endsAt - 1 });
    expect(await accept(stored, requirement)).toMatchObject({ verdict: 'allow', validUntil: endsAt });
    vi.setSystemTime(endsAt);
    expect(await accept(stored, requirement)).toMatchObject({ code: 'expired' });
  });

  test('by a trusted signer reports its time though it fails, so that it can outweigh an older one', async () => {
    const failing = logged.requirement({ ...SCAN, select: 'newest', conditions: [{ expression: 'false' }] });
    expect(await accept(await attestation(logged), failing)).toMatchObject({
      code: 'condition-failed',
      attestation: { witnessedAt: at.getTime() },
    });
    expect((await accept(await attestation(ci), failing)).attestation).toBeUndefined();
  });

  test.each([
    ["now > timestamp('2000-01-01T00:00:00Z')", true],
    ['true', false],
  ])('that meets %s says whether its allow read the clock', async (expression, readsClock) => {
    const requirement = ci.requirement({ ...SCAN, conditions: [{ expression }] });
    expect(await accept(await attestation(ci), requirement)).toMatchObject({ verdict: 'allow', readsClock });
  });
});

test('a log entry is not waived because the public root was left out of the request', async () => {
  expect(await accept(await signature(ci), ci.requirement({ requireTlog: true }))).toMatchObject({ code: 'internal' });
});

test("with pki, a certificate must come from the policy's own CA, and not from the trusted root's", async () => {
  const subjectEmail = 'ci@example.com';
  const root = await certify({ ca: true });
  const { keys, certificate } = await certify({ issuer: root, names: [subjectEmail], usages: ['codeSigning'] });
  const written = { type: 'cosignSigned', pki: { caRootsData: root.pem, subjectEmail }, trustedRootPath: 'root.json' };
  const own = sigstore.signer({ keys, certificate });
  expect(await accept(await signature(own), written)).toMatchObject({ verdict: 'allow' });
  const fromFulcio = await sigstore.keyless({ subject: subjectEmail });
  expect(await accept(await signature(fromFulcio), written)).toMatchObject({ code: 'untrusted-signer' });
});
