import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { forEachLimited } from '../../src/concurrency/timing.ts';
import { scoped } from '../../test/support/judge.ts';
import { policyConfigMap } from '../../test/support/kube-api.ts';
import { Registry } from '../../test/support/registry.ts';
import { pod } from '../../test/support/webhook.ts';
import { ci, load, median, memoryMiB, repeated, reviewOf, startInCluster, whole } from '../support.ts';

const VERDICTS = 50_000;
const SAMPLE_SECONDS = 10;
const NEW_IMAGES = 50;

export async function* measure({ soak }) {
  const registry = await Registry.start();
  const policyWith = (scopes) => ({
    ...registry.policyFiles,
    'policy.json': scoped({ [registry.host]: ci.requirement(), ...scopes }),
  });
  // On a busy machine, filling the cache takes longer than an allow's usual life.
  const flags = ['--receipts=receipts', '--stale-ttl=24h', '--allow-ttl=15m'];
  const webhook = await startInCluster([['countersign', policyWith({})]], { flags });
  const images = await repeated(VERDICTS, (index) => ci.sign(registry.push(`team/app-${index % 500}`, `v${index}`)));
  const pods = Array.from({ length: VERDICTS / 5 }, (_, index) => pod(...images.slice(5 * index, 5 * index + 5)));
  await forEachLimited(pods, 8, async (each) => assert.equal((await webhook.validate(each)).status, undefined));
  const verified = () => webhook.metric('countersign_cache_requests_total', { cache: 'verdicts', result: 'miss' });
  // The oldest verdict is still there, so all of them are.
  assert.deepEqual([await webhook.admits(images[0]), await verified()], [true, VERDICTS]);

  const bodies = Array.from({ length: 100 }, (_, index) => reviewOf(images.slice(3 * index, 3 * index + 3)));
  const seconds = soak ? 1800 : 120;
  const resident = await repeated(seconds / SAMPLE_SECONDS, async (round) => {
    const roundEnds = sleep(SAMPLE_SECONDS * 1000);
    registry.requests.length = 0;
    if (round % 6 === 0) {
      const edited = policyWith({ [`edit-${round}.example`]: ci.requirement() });
      webhook.api.put('configmaps', policyConfigMap('countersign', 'policy', edited));
    }
    const newImages = await repeated(NEW_IMAGES, (index) => ci.sign(registry.push(`team/new-${index}`, `v${round}`)));
    for (const image of newImages) assert.equal(await webhook.admits(image), true);
    await load(webhook, bodies, { seconds: 2 });
    await roundEnds;
    return memoryMiB(webhook, 'VmRSS');
  });
  const peak = memoryMiB(webhook, 'VmHWM');
  const quarter = resident.length / 4;
  const [early, late] = [median(resident.slice(quarter, 2 * quarter)), median(resident.slice(-quarter))];
  yield {
    work: `Memory with 50,000 cached verdicts, over ${seconds / 60} minutes of policy edits and new images`,
    measured: `peak ${whole(peak)} MiB, filling included; ${whole(early)} MiB in the second quarter and ${whole(late)} MiB in the last`,
    target: '200 MiB, and flat (within 5%)',
    holds: peak <= 200 && late <= early * 1.05,
  };
  await Promise.all([webhook.stop(), registry.close()]);

  const [inPod, outside] = await repeated(2, (index) =>
    startInCluster([['countersign', { 'policy.json': scoped({}) }]], { viaKubeconfig: index === 1 }),
  );
  const [lean, heavy] = [inPod, outside].map((each) => memoryMiB(each, 'VmRSS'));
  yield {
    work: 'Memory when idle',
    measured: `${whole(lean)} MiB in a pod; ${whole(heavy)} MiB with \`--kubeconfig\`, which loads the Kubernetes client`,
  };
  await Promise.all([inPod.stop(), outside.stop()]);
}
