import assert from 'node:assert/strict';
import { CosignSigner } from '../../test/support/cosign.ts';
import { gpgSigner } from '../../test/support/gpg.ts';
import { REJECT } from '../../test/support/judge.ts';
import { FakeKubeApi } from '../../test/support/kube-api.ts';
import { NotationSigner } from '../../test/support/notation.ts';
import { BIN, must, scratch, scratchFile } from '../../test/support/process.ts';
import { Registry } from '../../test/support/registry.ts';
import { runningPod } from '../../test/support/running-pods.ts';
import { Sigstore } from '../../test/support/sigstore.ts';
import { ci, repeated, timed, times } from '../support.ts';

const IMAGES = 500;

export async function* measure() {
  const [sigstore, release, notary, stranger] = [
    await Sigstore.create(),
    await gpgSigner(),
    await NotationSigner.create(),
    new CosignSigner(),
  ];
  const keyless = (image) => sigstore.signAsRun(image, { repository: image.path });
  const kinds = [
    (image) => ci.sign(image),
    keyless,
    release.sign,
    keyless,
    (image) => notary.sign(image),
    keyless,
    (image) => stranger.sign(image),
  ];
  const keys = { 'ci.pub': ci.pem, 'release.gpg': release.armored, 'notary.pem': notary.chain[1].pem };
  const trust = [
    ...Object.entries(keys).flatMap(([name, content]) => ['--key', scratchFile(name, content)]),
    ...['--trusted-root', scratchFile('root.json', sigstore.root)],
  ];

  for (const [label, sign] of [
    ['in every format or unsigned', (image, index) => kinds[index % 8]?.(image) ?? image],
    ['each keyless under its own identity', keyless],
  ]) {
    // As on the public registries, each repository needs a token of its own.
    const [registry, api] = [await Registry.start({ auth: 'bearer' }), await FakeKubeApi.start()];
    const images = await repeated(IMAGES, (index) => sign(registry.push(`owner-${index % 100}/app-${index}`), index));
    for (const [index, image] of images.entries())
      api.put(
        'pods',
        runningPod({ namespace: `team-${index % 20}`, name: `pod-${index}`, owner: `app-${index}`, image }),
      );
    registry.delayMs = 50;

    const [given, out] = [scratch({ ...registry.policyFiles, 'policy.json': { default: [REJECT] } }), scratch()];
    const coverageOf = async (...args) =>
      JSON.parse(await must(process.execPath, [BIN, ...args, '--kubeconfig', api.kubeconfig, '-o', 'json'])).coverage;
    let [drafted, audited] = [];
    const draftMs = await timed(
      async () => (drafted = await coverageOf('policy', 'draft', '--out', out, '--policy', given, ...trust)),
    );
    const auditMs = await timed(async () => (audited = await coverageOf('audit', '--policy', out)));
    assert.deepEqual([audited.verified, audited.waived], [drafted.verified, drafted.waived]);
    assert.ok(drafted.verified >= 0.75 * IMAGES);
    yield {
      work: `Draft of ${IMAGES} images from a registry 50 ms away, ${label}`,
      measured: `${(draftMs / 1000).toFixed(1)} s, which is ${times(draftMs / auditMs)} the audit under that draft`,
      target: '30 s',
      holds: draftMs < 30_000,
    };
    await Promise.all([api.close(), registry.close()]);
  }
}
