import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { scoped } from '../../test/support/judge.ts';
import { Registry } from '../../test/support/registry.ts';
import { Sigstore } from '../../test/support/sigstore.ts';
import { ci, load, median, repeated, reviewOf, startInCluster, threeImages, timed, times } from '../support.ts';

export async function* measure() {
  const [registry, sigstore] = [await Registry.start(), await Sigstore.create()];
  const signer = await sigstore.keyless();
  const policy = scoped({ [registry.host]: ci.requirement(), [`${registry.host}/keyless`]: signer.requirement() });
  const webhook = await startInCluster([
    ['countersign', { ...registry.policyFiles, ...sigstore.files(), 'policy.json': policy }],
  ]);
  const bodies = [reviewOf(await threeImages(registry))];
  await load(webhook, bodies);

  const rounds = await repeated(5, async (round) => {
    // A certificate for each image, as in real keyless signing.
    const images = await repeated(200, async (index) =>
      (await sigstore.keyless()).bundle(registry.push(`keyless/app-${round}-${index}`), { stamp: true }),
    );
    const quiet = await load(webhook, bodies);
    let burstMs;
    const during = async () => {
      await sleep(100);
      burstMs = await timed(() =>
        Promise.all(images.map(async (image) => assert.ok(await webhook.admits(image, { timeout: '30s' })))),
      );
    };
    return { quiet: quiet.p99, busy: (await load(webhook, bodies, { seconds: 60, during })).p99, burstMs };
  });
  const [quiet, busy, burstMs] = ['quiet', 'busy', 'burstMs'].map((field) =>
    median(rounds.map((round) => round[field])),
  );
  yield {
    work: 'Warm p99 while 200 new keyless images verify',
    measured: `${times(busy / quiet)} the quiet p99 (${busy.toFixed(1)} against ${quiet.toFixed(1)} ms); the 200 took ${(burstMs / 1000).toFixed(1)} s`,
    target: 'within 5×',
    holds: busy / quiet <= 5,
  };
  await Promise.all([webhook.stop(), registry.close()]);
}
