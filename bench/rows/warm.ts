import path from 'node:path';
import { scoped } from '../../test/support/judge.ts';
import { start, until } from '../../test/support/process.ts';
import { Registry } from '../../test/support/registry.ts';
import { ci, compare, reviewOf, startInCluster, threeImages, times, whole } from '../support.ts';

export async function* measure() {
  const registry = await Registry.start();
  const webhook = await startInCluster([
    ['countersign', { ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: ci.requirement() }) }],
  ]);
  const startBaseline = async (...args) => {
    const tlsFiles = ['tls.crt', 'tls.key'].map((name) => path.join(webhook.tlsDirectory, name));
    const server = start(process.execPath, [path.join(import.meta.dirname, '../baseline.ts'), ...tlsFiles, ...args]);
    return Object.assign(server, { port: await until('the baseline', () => Number(server.stdout)) });
  };
  const [baseline, batching] = [await startBaseline(), await startBaseline('batched')];
  const images = await threeImages(registry);
  const [byTag, pinned] = [[reviewOf(images)], [reviewOf(images.map((image) => image.pinned))]];
  const [bare, batched, ...ours] = await compare(
    [baseline, byTag],
    [batching, byTag],
    [webhook, byTag],
    [webhook, pinned],
  );

  for (const [index, { perSecond, p99 }] of ours.entries()) {
    const [rate, tail] = [perSecond / bare.perSecond, p99 / bare.p99];
    yield {
      work: `Warm reviews, images ${index === 0 ? 'by tag' : 'pinned'}`,
      measured: `${times(rate)} the baseline's rate (${whole(perSecond)} against ${whole(bare.perSecond)} a second); p99 ${times(tail)} (${p99.toFixed(1)} against ${bare.p99.toFixed(1)} ms)`,
      target: 'at least 0.8×; p99 within 2×',
      holds: rate >= 0.8 && tail <= 2,
    };
  }
  yield {
    work: 'The same by tag, against a baseline that answers in batches too',
    measured: `${times(ours[0].perSecond / batched.perSecond)} its ${whole(batched.perSecond)} a second`,
  };
  await Promise.all([webhook.stop(), baseline.stop(), batching.stop(), registry.close()]);
}
