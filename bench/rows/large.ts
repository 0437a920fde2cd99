import assert from 'node:assert/strict';
import { stringify } from 'yaml';
import { largeSbom } from '../../test/support/floods.ts';
import { ACCEPT, scoped } from '../../test/support/judge.ts';
import { scratch, scratchFile } from '../../test/support/process.ts';
import { Registry } from '../../test/support/registry.ts';
import { deployment } from '../../test/support/webhook.ts';
import { ci, commandWithPeak, median, memoryMiB, repeated, startInCluster, timed, whole } from '../support.ts';

const ROUNDS = 5;

export async function* measure() {
  yield await oneSbom();
  yield await manyManifests();
}

async function oneSbom() {
  const registry = await Registry.start();
  const image = await ci.attest(registry.push(), { predicate: largeSbom() });
  const conditions = [{ expression: 'predicate.packages.all(p, p.name != "log4j")' }];
  const policy = scoped({ [registry.host]: ci.requirement({ type: 'attested', predicateType: 'vuln', conditions }) });
  const rounds = await repeated(ROUNDS, async () => {
    const webhook = await startInCluster([['countersign', { ...registry.policyFiles, 'policy.json': policy }]]);
    const ms = await timed(async () => assert.ok(await webhook.admits(image, { timeout: '30s' })));
    const [peak, after] = [memoryMiB(webhook, 'VmHWM'), memoryMiB(webhook, 'VmRSS')];
    await webhook.stop();
    return { ms, peak, after };
  });
  await registry.close();
  const [ms, peak, after] = ['ms', 'peak', 'after'].map((field) => median(rounds.map((round) => round[field])));
  return {
    work: 'One SBOM of 40 MiB with a condition',
    measured: `peak ${whole(peak)} MiB, and ${whole(after)} MiB afterwards; ${(ms / 1000).toFixed(1)} s`,
    target: '400 MiB',
    holds: peak <= 400,
  };
}

async function manyManifests() {
  const env = Array.from({ length: 13 }, (_, index) => ({ name: `SETTING_${index}`, value: `value-${index}` }));
  const documents = Array.from({ length: 10_000 }, (_, index) => {
    const image = `registry.example.com/team/app-${index}:1.0`;
    const object = deployment(`app-${index}`, image, { containers: [{ name: 'app', image, env }] });
    return stringify(object, { aliasDuplicateObjects: false });
  });
  const text = documents.join('---\n');
  const args = [
    'verify',
    '--policy',
    scratch({ 'policy.json': scoped({}, ACCEPT) }),
    '-f',
    scratchFile('all.yaml', text),
  ];
  const rounds = await repeated(ROUNDS, () => commandWithPeak(args));
  assert.equal(rounds[0].output.match(/^ALLOW/gm).length, documents.length);
  const [ms, peak] = ['ms', 'peak'].map((field) => median(rounds.map((round) => round[field])));
  return {
    work: `\`verify -f\` of 10,000 Deployments, ${whole(text.length / 1e6)} MB`,
    measured: `peak ${whole(peak)} MiB; ${(ms / 1000).toFixed(1)} s`,
    target: '250 MiB',
    holds: peak <= 250,
  };
}
