import assert from 'node:assert/strict';
import { scoped } from '../../test/support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../../test/support/kube-api.ts';
import { Registry } from '../../test/support/registry.ts';
import { runningPod } from '../../test/support/running-pods.ts';
import { ci, commandWithPeak, repeated, reviewOf, times, whole } from '../support.ts';

export async function* measure() {
  const [registry, api] = [await Registry.start(), await FakeKubeApi.start()];
  api.put(
    'configmaps',
    policyConfigMap('countersign', 'policy', { ...registry.policyFiles, 'policy.json': scoped({}, ci.requirement()) }),
  );
  const images = await repeated(500, (index) => (index % 10 ? ci.sign(registry.push()) : registry.push()));
  const filling = images.map((image) => JSON.parse(reviewOf([image])).request.object.spec.containers[0].env);

  const auditOf = async (pods, podsPerWorkload) => {
    api.all('pods').clear();
    for (let index = 0; index < pods; index++) {
      const workload = Math.floor(index / podsPerWorkload);
      const pod = runningPod({
        namespace: `team-${workload % 97}`,
        name: `pod-${index}`,
        owner: `app-${workload}`,
        image: images[workload % 500],
      });
      pod.spec.containers[0].env = filling[workload % 500];
      api.put('pods', pod);
    }
    const { output, ms, peak } = await commandWithPeak([
      'audit',
      '--kubeconfig',
      api.kubeconfig,
      '-o',
      'json',
      '--exit-zero',
    ]);
    const { summary } = JSON.parse(output);
    assert.deepEqual([summary.pods, summary.images, summary.error], [pods, 500, 0]);
    return { ms, peak };
  };

  for (const podsPerWorkload of [10, 1]) {
    const [tenth, all] = [await auditOf(5000, podsPerWorkload), await auditOf(50_000, podsPerWorkload)];
    yield {
      work: `Audit of 50,000 pods with 500 images, ${podsPerWorkload} to a workload`,
      measured: `peak ${whole(all.peak)} MiB; ${(all.ms / 1000).toFixed(1)} s, which is ${times(all.ms / tenth.ms)} the time for 5,000`,
      target: '512 MiB; within 10×',
      holds: all.peak <= 512 && all.ms / tenth.ms <= 10,
    };
  }
  await Promise.all([api.close(), registry.close()]);
}
