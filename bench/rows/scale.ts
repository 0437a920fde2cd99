import { scoped } from '../../test/support/judge.ts';
import { Registry } from '../../test/support/registry.ts';
import { ci, compare, memoryMiB, reviewOf, startInCluster, threeImages, times, whole } from '../support.ts';

const BUSY_NAMESPACES = 50;

export async function* measure() {
  const registry = await Registry.start();
  const requirement = { type: 'cosignSigned', keyPath: 'ci.pub' };
  const withScopes = (count) => {
    const scopes = Array.from({ length: count - 1 }, (_, index) => [`registry.example/team-${index}`, requirement]);
    return { 'ci.pub': ci.pem, 'policy.json': scoped({ ...Object.fromEntries(scopes), [registry.host]: requirement }) };
  };
  const startWith = async (scopes, namespaces) => {
    const own = Array.from({ length: namespaces }, (_, index) => [`team-${index}`, withScopes(3)]);
    const webhook = await startInCluster([['countersign', { ...registry.policyFiles, ...withScopes(scopes) }], ...own]);
    return Object.assign(webhook, { loadedMiB: memoryMiB(webhook, 'VmRSS') });
  };
  const [small, large] = [await startWith(1000, 200), await startWith(10_000, 2000)];
  const images = await threeImages(registry);
  const bodies = Array.from({ length: BUSY_NAMESPACES }, (_, index) => reviewOf(images, `team-${index}`));
  const { ratio } = await compare([small, bodies], [large, bodies]);
  const [rate, loadTime, memory] = [
    ratio('perSecond', 1),
    large.loadMs / small.loadMs,
    large.loadedMiB / small.loadedMiB,
  ];
  yield {
    work: '10,000 scopes and 2,000 namespace policies, against a tenth of each',
    measured: `rate ${times(rate)}; start to ready ${times(loadTime)} (${(large.loadMs / 1000).toFixed(1)} s); memory ${times(memory)} (${whole(large.loadedMiB)} MiB)`,
    target: 'rate at least 0.9×; the others within 10×',
    holds: rate >= 0.9 && loadTime <= 10 && memory <= 10,
  };
  await Promise.all([small.stop(), large.stop(), registry.close()]);
}
