import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { CosignSigner, statement } from '../support/cosign.ts';
import { attachBesideImage, attachAsReferrer, PROVENANCE } from '../support/docker-attestations.ts';
import { judgeWith, newVerifier, outcomeWith } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);
const [judge, outcome] = [judgeWith(registry), outcomeWith(registry)];
const [docker, stranger] = [new CosignSigner(), new CosignSigner()];
const attested = (more) =>
  docker.requirement({ type: 'attested', predicateType: PROVENANCE, signedManifests: true, ...more });
const APPROVED = { conditions: [{ expression: 'predicate.approved' }] };

describe.each([
  ['a referrer', attachAsReferrer],
  ['an entry of the index', attachBesideImage],
])('a statement in %s', (_, attach) => {
  test.each(['sign', 'bundle'])('counts with signedManifests, once %s has signed its manifest', async (write) => {
    const { image, holder } = attach(registry.push());
    expect(await judge(image, attested())).toMatchObject({
      outcome: 'attestation-missing',
      reason: expect.stringContaining('only if that manifest is signed'),
    });
    await docker[write](holder);
    expect(await judge(image, attested(), { verifier: newVerifier({ explain: true }) })).toMatchObject({
      outcome: 'allow',
      steps: expect.arrayContaining([expect.stringMatching(/over the statement sha256:.* counts/)]),
    });
    expect(await judge(image, attested({ signedManifests: undefined }))).toMatchObject({
      outcome: 'attestation-missing',
      remedy: expect.stringContaining('signedManifests: true'),
    });
    expect(await outcome(image, docker.requirement())).toBe('unsigned');
  });

  test('must be signed by the signer, be about the image, and meet the requirement', async () => {
    const signed = async (options, signer = docker, signing = {}) => {
      const { image, holder } = attach(registry.push(), options);
      await signer.sign(holder, signing);
      return image;
    };
    expect(await outcome(await signed({}, stranger), attested())).toBe('untrusted-signer');
    const document = statement(registry.push(), { predicateType: PROVENANCE });
    expect(await outcome(await signed({ document }), attested())).toBe('digest-mismatch');
    expect(await outcome(await signed({}), attested({ predicateType: 'spdx' }))).toBe('attestation-missing');
    expect(await outcome(await signed({ predicate: { approved: true } }), attested(APPROVED))).toBe('allow');
    expect(await outcome(await signed({ predicate: { approved: false } }), attested(APPROVED))).toBe(
      'condition-failed',
    );
    const annotations = { stage: 'release' };
    expect(await outcome(await signed({}, docker, { annotations }), attested({ annotations }))).toBe('allow');
    expect(await outcome(await signed({}), attested({ annotations }))).toBe('condition-failed');
  });

  test('is not vouched for by a signature of the image, of another manifest, or by an attestation', async () => {
    const platform = await docker.sign(registry.push());
    const { image, holder } = attach(platform);
    await docker.sign(image);
    expect(await outcome(image, attested())).toBe('attestation-missing');
    await docker.bundle(holder, { predicateType: PROVENANCE });
    expect(await outcome(image, attested())).toBe('attestation-missing');
    registry.addLayer(holder, 'sig', await docker.legacyLayer(platform));
    expect(await outcome(image, attested())).toBe('digest-mismatch');
  });

  test("has the type that it states itself, whatever its layer's annotation says", async () => {
    const platform = registry.push();
    const { image, holder } = attach(platform, {
      document: statement(platform, { predicateType: 'https://other/v1' }),
    });
    await docker.sign(holder);
    expect(await outcome(image, attested())).toBe('attestation-missing');
  });

  test('is not downloaded while it is unsigned, and an unreadable signature leaves the image undecided', async () => {
    const { image, holder, layer } = attach(registry.push());
    await outcome(image, attested());
    expect(registry.requests.filter(({ path }) => path.endsWith(layer.digest))).toEqual([]);
    onTestFinished(() => (registry.intercept = undefined));
    registry.intercept = ({ url }, response) =>
      url.endsWith(`${holder.digest.slice(7)}.sig`) && response.writeHead(403).end();
    expect(await outcome(image, attested())).toBe('unauthorized');
  });
});

test('with select: all, a failing statement in a signed manifest outweighs a passing attestation', async () => {
  const image = await docker.attest(registry.push(), { predicateType: PROVENANCE, predicate: { approved: true } });
  const { holder } = attachAsReferrer(image, { predicate: { approved: false } });
  expect(await outcome(image, attested({ ...APPROVED, select: 'all' }))).toBe('allow');
  await docker.sign(holder);
  expect(await outcome(image, attested({ ...APPROVED, select: 'all' }))).toBe('condition-failed');
});

test('a large statement is read, also behind a registry with no referrers API', async () => {
  const plain = await Registry.start({ referrers: false });
  onTestFinished(plain.close);
  const { image, holder } = attachAsReferrer(plain.push(), { predicate: { filler: 'x'.repeat(2 ** 21) } });
  plain.addReferrer(holder, await docker.legacyLayer(holder));
  expect(await outcomeWith(plain)(image, attested())).toBe('allow');
});
