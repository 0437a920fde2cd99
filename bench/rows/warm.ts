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
  const { medians, ratio } = await compare([baseline, byTag], [batching, byTag], [webhook, byTag], [webhook, pinned]);

  const [rates, tails] = [medians('perSecond'), medians('p99')];
  for (const [at, how] of [
    [2, 'by tag'],
    [3, 'pinned'],
  ]) {
    const [rate, tail] = [ratio('perSecond', at), ratio('p99', at)];
    yield {
      work: `Warm reviews, images ${how}`,
      measured: `${times(rate)} the baseline's rate (${whole(rates[at])} against ${whole(rates[0])} a second)`,
      target: 'at least 0.8×',
      holds: rate >= 0.8,
    };
    yield {
      work: 'Their p99',
      measured: `${times(tail)} the baseline's (${tails[at].toFixed(1)} against ${tails[0].toFixed(1)} ms)`,
      target: 'within 2×',
      holds: tail <= 2,
    };
  }
  yield {
    work: 'By tag, against a baseline that answers in batches too',
    measured: `${times(ratio('perSecond', 2, 1))} its ${whole(rates[1])} a second`,
  };
  await Promise.all([webhook.stop(), baseline.stop(), batching.stop(), registry.close()]);
}
