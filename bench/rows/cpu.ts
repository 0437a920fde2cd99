import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { scoped } from '../../test/support/judge.ts';
import { Registry } from '../../test/support/registry.ts';
import { KEYLESS_UNDER_A_TAG, KINDS } from '../kinds.ts';
import { inRounds, repeated, startInCluster, times } from '../support.ts';

const IMAGES = 200;
const MS_PER_TICK = 10;

/** The processor time of all of a process's threads. */
function cpuMs({ child }) {
  const fields = readFileSync(`/proc/${child.pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return MS_PER_TICK * (Number(fields[11]) + Number(fields[12]));
}

export async function* measure() {
  const registry = await Registry.start();
  const kinds = [KINDS.GPG, KINDS.keyless, KEYLESS_UNDER_A_TAG];
  const webhooks = await repeated(kinds.length, (index) => {
    const { requirement, files } = kinds[index];
    const policy = scoped({ [registry.host]: requirement });
    return startInCluster([['countersign', { ...registry.policyFiles, ...files, 'policy.json': policy }]]);
  });
  const contestants = kinds.map(({ sign }, index) => async () => {
    const images = await repeated(IMAGES, () => sign(registry.push()));
    const before = cpuMs(webhooks[index]);
    for (const image of images) assert.ok(await webhooks[index].admits(image));
    return { ms: (cpuMs(webhooks[index]) - before) / IMAGES };
  });
  const { medians, ratio } = await inRounds({ rounds: 11, warmUps: 3 }, contestants);
  const ms = medians('ms').map((each) => each.toFixed(1));
  for (const [at, how] of [
    [1, 'a bundle with a log entry and a timestamp'],
    [2, 'a `.sig` tag with a log entry'],
  ]) {
    yield {
      work: `CPU for a new keyless image: ${how}`,
      measured: `${times(ratio('ms', at))} a GPG image's (${ms[at]} against ${ms[0]} ms)`,
      target: 'within 2×',
      holds: ratio('ms', at) <= 2,
    };
  }
  await Promise.all([...webhooks.map((each) => each.stop()), registry.close()]);
}
