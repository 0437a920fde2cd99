// The real cosign signs, and Countersign must agree with its verdicts.
import { generateKeyPairSync } from 'node:crypto';
import { afterAll, describe, expect, test } from 'vitest';
import { scoped } from '../support/judge.ts';
import { countersign, scratch } from '../support/process.ts';
import { digestOf, INDEX, MANIFEST, toJson } from '../support/registry.ts';
import { cosignKey } from './support/real-cosign.ts';
import { RealRegistry } from './support/real-registry.ts';

const registries = {
  'without the referrers API': await RealRegistry.distribution(),
  'with the referrers API': await RealRegistry.withReferrers(),
};
afterAll(() => Promise.all(Object.values(registries).map((registry) => registry.stop())));
const [ci, stranger] = [await cosignKey(), await cosignKey()];
const SCAN = {
  scanner: { uri: 'pkg:test', version: '1', result: { critical: 0 } },
  metadata: { scanStartedOn: '2030-01-01T00:00:00Z', scanFinishedOn: '2030-01-01T00:01:00Z' },
};
const scanned = {
  type: 'attested',
  predicateType: 'vuln',
  conditions: [{ expression: 'predicate.scanner.result.critical == 0' }],
};

async function outcome(image, fields = {}, key = ci) {
  const { registry } = image;
  const policy = scratch({
    ...registry.policyFiles,
    'policy.json': scoped({ [registry.host]: { type: 'cosignSigned', keyData: key.pem, ...fields } }),
  });
  const [{ code, verdict }] = JSON.parse(
    (await countersign(['verify', '--policy', policy, '-o', 'json', image.ref], { env: registry.env })).stdout,
  ).images;
  return code ?? verdict;
}

const signatureVerdicts = (image) => Promise.all([ci.accepts('verify', image), outcome(image)]);
const scanVerdicts = (image) =>
  Promise.all([ci.accepts('verify-attestation', image, '--type', 'vuln'), outcome(image, scanned)]);

/** Stores under `target` what cosign wrote for `source`, after `edit` has had the blob. */
async function transplant(source, target, { format, suffix, edit = (bytes) => bytes }) {
  const { registry } = source;
  const getJson = async (route) =>
    JSON.parse((await registry.call(route, { headers: { accept: `${MANIFEST}, ${INDEX}` } })).bytes);
  const put = (name, document) =>
    registry.call(`/v2/${target.path}/manifests/${name}`, {
      method: 'PUT',
      headers: { 'content-type': document.mediaType },
      body: toJson(document),
    });
  const tagOf = ({ digest }) => digest.replace(':', '-');
  const copyBlob = async (descriptor, change = (bytes) => bytes) => {
    const bytes = change((await registry.call(`/v2/${source.path}/blobs/${descriptor.digest}`)).bytes);
    const { location } = (await registry.call(`/v2/${target.path}/blobs/uploads/`, { method: 'POST' })).headers;
    await registry.call(`${location}${location.includes('?') ? '&' : '?'}digest=${digestOf(bytes)}`, {
      method: 'PUT',
      body: bytes,
    });
    return { ...descriptor, digest: digestOf(bytes), size: bytes.length, data: undefined };
  };
  const listing = registry.tls ? `manifests/${tagOf(source)}` : `referrers/${source.digest}`;
  const name =
    format === 'legacy'
      ? `${tagOf(source)}.${suffix}`
      : (await getJson(`/v2/${source.path}/${listing}`)).manifests[0].digest;
  const original = await getJson(`/v2/${source.path}/manifests/${name}`);
  const copy = {
    ...original,
    config: await copyBlob(original.config),
    layers: [await copyBlob(original.layers[0], edit)],
    subject: original.subject && { ...original.subject, digest: target.digest },
  };
  const descriptor = {
    mediaType: MANIFEST,
    digest: digestOf(toJson(copy)),
    size: toJson(copy).length,
    artifactType: copy.artifactType,
  };
  expect((await put(format === 'legacy' ? `${tagOf(target)}.${suffix}` : descriptor.digest, copy)).status).toBe(201);
  if (format === 'bundle' && registry.tls)
    await put(tagOf(target), { schemaVersion: 2, mediaType: INDEX, manifests: [descriptor] });
  return target;
}

/** Rewrites the signed digest, inside base64 where it is wrapped in an envelope. */
const renaming = (source, target) => (bytes) => {
  const swap = (text) => text.replace(source.digest.slice(7), target.digest.slice(7));
  return Buffer.from(swap(`${bytes}`).replace(/(?<="payload": ?")[^"]+/, (payload) => btoa(swap(atob(payload)))));
};

describe.each(Object.keys(registries))('%s', (name) => {
  const registry = registries[name];

  test('the registry is of that kind', async () => {
    const image = await registry.push();
    expect((await registry.call(`/v2/${image.path}/referrers/${image.digest}`)).status).toBe(registry.tls ? 404 : 200);
    expect(await signatureVerdicts(image)).toEqual([false, 'unsigned']);
    expect(await scanVerdicts(image)).toEqual([false, 'attestation-missing']);
  });

  describe.each(['legacy', 'bundle'])('%s', (format) => {
    test.each([
      ['sig', (key, image) => key.sign(image, format), signatureVerdicts],
      ['att', (key, image) => key.attest(image, format, 'vuln', SCAN), scanVerdicts],
    ])('%s: good, by a stranger, copied and tampered', async (suffix, write, verdicts) => {
      const good = await write(ci, await registry.push());
      expect(await verdicts(good)).toEqual([true, 'allow']);
      expect(await verdicts(await write(stranger, await registry.push()))).toEqual([false, 'untrusted-signer']);
      expect(await verdicts(await transplant(good, await registry.push(), { format, suffix }))).toEqual([
        false,
        'digest-mismatch',
      ]);
      const forged = await registry.push();
      await transplant(good, forged, { format, suffix, edit: renaming(good, forged) });
      expect(await verdicts(forged)).toEqual([false, format === 'bundle' ? 'bad-signature' : 'untrusted-signer']);
      // The same bytes under another name pass, so the refusals above are not the transplant's doing.
      expect(
        await verdicts(
          await transplant(good, await registry.push(undefined, '1.0', { from: good }), { format, suffix }),
        ),
      ).toEqual([true, 'allow']);
    });

    test('annotations', async () => {
      const image = await ci.sign(await registry.push(), format, '-a', 'stage=prod');
      const both = (stage) =>
        Promise.all([ci.accepts('verify', image, '-a', `stage=${stage}`), outcome(image, { annotations: { stage } })]);
      expect(await both('prod')).toEqual([true, 'allow']);
      expect(await both('dev')).toEqual([false, 'condition-failed']);
    });

    test('an SBOM is read, and is no scan', async () => {
      const image = await ci.attest(await registry.push(), format, 'spdxjson', {
        spdxVersion: 'SPDX-2.3',
        packages: [{ name: 'zlib' }],
      });
      expect(
        await outcome(image, {
          type: 'attested',
          predicateType: 'spdxjson',
          conditions: [{ expression: "predicate.packages[0].name == 'zlib'" }],
        }),
      ).toBe('allow');
      expect(await scanVerdicts(image)).toEqual([false, 'attestation-missing']);
    });
  });

  test('the two differences that the docs state', async () => {
    expect(await signatureVerdicts(await ci.attest(await registry.push(), 'bundle', 'vuln', SCAN))).toEqual([
      true,
      'unsigned',
    ]);
    expect(
      await signatureVerdicts(await stranger.sign(await ci.sign(await registry.push(), 'legacy'), 'bundle')),
    ).toEqual([false, 'allow']);
  });
});

test.each([
  ['P-384', 'ec', { namedCurve: 'P-384' }],
  ['P-521', 'ec', { namedCurve: 'P-521' }],
  ['RSA', 'rsa', { modulusLength: 3072 }],
  ['Ed25519', 'ed25519', {}],
])('what cosign signs with an imported %s key verifies in both formats', async (_, type, options) => {
  const key = await cosignKey(generateKeyPairSync(type, options).privateKey);
  for (const format of ['legacy', 'bundle']) {
    const image = await key.sign(await registries['with the referrers API'].push(), format);
    expect(await outcome(image, {}, key), format).toBe('allow');
    expect(await outcome(image), format).toBe('untrusted-signer');
  }
});
