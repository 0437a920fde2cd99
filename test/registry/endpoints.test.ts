// One endpoint's trouble stays with that endpoint, and a crowd of attestations hides no signature.
import { afterAll, afterEach, describe, expect, test } from 'vitest';
import { LIMITS } from '../../src/support/limits.ts';
import { BUNDLE, CosignSigner, SIGN_PREDICATE, VULN } from '../support/cosign.ts';
import { judgeWith, newVerifier, outcomeWith } from '../support/judge.ts';
import { NotationSigner } from '../support/notation.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start({ referrers: true, pageSize: 100 });
afterAll(registry.close);
afterEach(() => void (registry.intercept = undefined));
const [judge, outcome, ci] = [judgeWith(registry), outcomeWith(registry), new CosignSigner()];
const throttle = (response, seconds) => response.writeHead(429, { 'retry-after': String(seconds) }).end();

describe('a limit on referrers', () => {
  test('is honoured there alone, and is no outage that onError would admit', async () => {
    const verifier = newVerifier();
    let throttled = 0;
    registry.intercept = ({ url }, response) => url.includes('/referrers/') && ++throttled && throttle(response, 60);
    for (const image of [registry.push(), await ci.bundle(registry.push())])
      expect(await judge(image, ci.requirement(), { verifier })).toMatchObject({
        outcome: 'rate-limited',
        outage: false,
        keepsStale: true,
      });
    expect(await outcome(await ci.sign(registry.push()), ci.requirement(), { verifier })).toBe('allow');
    expect(await outcome(`${registry.host}/team/absent:1`, ci.requirement(), { verifier })).toBe('image-not-found');
    expect(throttled).toBe(1);
  });

  test('is an outage if the rest of the registry has it too', async () => {
    const image = await ci.bundle(registry.push());
    registry.intercept = (_, response) => throttle(response, 60);
    expect(await judge(image.byDigest, ci.requirement())).toMatchObject({ outcome: 'rate-limited', outage: true });
  });

  test('is waited out by a command, and not by a review', async () => {
    const image = await ci.bundle(registry.push());
    const under = (throttleWaitMs) => {
      const waits = [3];
      registry.intercept = ({ url }, response) =>
        url.includes('/referrers/') && waits.length > 0 && throttle(response, waits.pop());
      return outcome(image, ci.requirement(), { network: { throttleWaitMs } });
    };
    expect(await under(undefined)).toBe('rate-limited');
    expect(await under(60_000)).toBe('allow');
  });
});

describe('among more scans than the limit', () => {
  const MANY = LIMITS.referrersPerImage + 20;
  const entriesOf = ({ path, digest }) => registry.referrers.get(`/v2/${path}/referrers/${digest}`);
  const label = (image, fields) => Object.assign(entriesOf(image).at(-1), fields);
  const typed = (type) => ({ artifactType: BUNDLE, annotations: { 'dev.sigstore.bundle.predicateType': type } });

  /** Puts half of the scans before what `sign` adds, and half after it. */
  async function scanned(sign, fields = typed(VULN)) {
    const image = registry.push();
    for (let index = 0; index < MANY; index++) {
      if (index === MANY / 2) await sign(image);
      label(await ci.bundle(image, { predicateType: VULN, predicate: { index } }), fields);
    }
    return image;
  }

  async function judgeCounting(image, requirement) {
    let requests = 0;
    registry.intercept = () => void requests++;
    const result = await outcome(image, requirement);
    expect(requests).toBeLessThan(250);
    return result;
  }

  test("cosign's signature is found, and its absence is a denial", async () => {
    const signed = await scanned(async (image) => label(await ci.bundle(image), typed(SIGN_PREDICATE)));
    expect(await judgeCounting(signed, ci.requirement())).toBe('allow');
    expect(await judgeCounting(await scanned(() => {}), ci.requirement())).toBe('unsigned');
  });

  test('a signature on the first page does not wait for the others', async () => {
    const image = await ci.bundle(registry.push());
    label(image, typed(SIGN_PREDICATE));
    for (let index = 0; index < 150; index++)
      label(await ci.bundle(image, { predicateType: VULN, predicate: { index } }), typed(VULN));
    registry.intercept = ({ url }) => /referrers.*\?/.test(url);
    expect(await outcome(image, ci.requirement())).toBe('allow');
  });

  test('the oldest is tried too, where no label tells them apart', async () => {
    const image = await ci.bundle(registry.push());
    for (let index = 0; index < MANY; index++) await ci.bundle(image, { predicateType: VULN, predicate: { index } });
    expect(await judgeCounting(image, ci.requirement())).toBe('allow');
  });

  test("Notation's is found among reports of any type", async () => {
    const notation = await NotationSigner.create();
    const sign = async (image) =>
      label(await notation.sign(image), { artifactType: 'application/vnd.cncf.notary.signature' });
    expect(
      await judgeCounting(await scanned(sign, { artifactType: 'application/sarif+json' }), notation.requirement()),
    ).toBe('allow');
  });

  test('any one scan is enough, but the newest cannot be told without reading all', async () => {
    const sbom = 'https://cyclonedx.org/bom';
    const image = await scanned(async (each) => label(await ci.bundle(each, { predicateType: sbom }), typed(sbom)));
    const attested = (predicateType, select) =>
      judgeCounting(image, ci.requirement({ type: 'attested', predicateType, select }));
    expect(await attested('vuln', 'any')).toBe('allow');
    expect(await attested('vuln', 'newest')).toBe('limit-exceeded');
    expect(await attested('cyclonedx', 'newest')).toBe('allow');
  });

  test('an attestation of another type is found in the .att tag too', async () => {
    const image = await ci.attest(registry.push(), { predicateType: 'https://cyclonedx.org/bom' });
    const scan = {
      bytes: Buffer.from('{}'),
      mediaType: 'application/vnd.dsse.envelope.v1+json',
      annotations: { predicateType: VULN },
    };
    for (let index = 0; index < MANY; index++) registry.addLayer(image, 'att', scan);
    expect(await judgeCounting(image, ci.requirement({ type: 'attested', predicateType: 'cyclonedx' }))).toBe('allow');
  });

  test('a label is not believed: it makes no signature of a scan, and under the limit it hides none', async () => {
    const image = await ci.bundle(registry.push(), { predicateType: VULN });
    label(image, typed(SIGN_PREDICATE));
    expect(await outcome(image, ci.requirement())).toBe('unsigned');
    label(await ci.bundle(image), typed(VULN));
    for (let index = 0; index < 50; index++)
      label(await ci.bundle(image, { predicateType: VULN, predicate: { index } }), typed(VULN));
    expect(await outcome(image, ci.requirement())).toBe('allow');
  });
});
