// One namespace sends every flood at once, at a replica under the chart's own memory limit.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent } from 'undici';
import { afterAll, expect, test } from 'vitest';
import { CosignSigner } from '../../support/cosign.ts';
import { FLOODS, prepareFloods, range } from '../../support/floods.ts';
import { ACCEPT, scoped } from '../../support/judge.ts';
import { policyConfigMap } from '../../support/kube-api.ts';
import { Registry } from '../../support/registry.ts';
import { pod, sample } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { NODE_IP, SILENT_DNS_PORT } from '../support/cluster/network.ts';
import { Release } from '../support/cluster/release.ts';
import { outcomeOf } from '../support/cluster/traffic.ts';

const FLOOD_MS = 30_000;
const cluster = await Cluster.start('neighbours');
// Node's HTTP/2 client gives up on a connection with this much data under way.
cluster.dispatcher = new Agent({ allowH2: false, connect: { ca: cluster.controlPlane.ca } });
const silentDns = createSocket('udp4').bind(SILENT_DNS_PORT, '127.0.0.1');
const onNode = { at: { name: NODE_IP, address: NODE_IP } };
const [release, registry, ci] = [await Release.prepare(cluster), await Registry.start(onNode), new CosignSigner()];
const { registries, policies, objectsByFlood } = await prepareFloods(Object.keys(FLOODS), onNode);
afterAll(async () => {
  await Promise.all([registry, ...registries].map((each) => each.close()));
  await Promise.all([once(silentDns.close(), 'close'), cluster.stop()]);
});

async function store(namespace, name, files) {
  const { status, body } = await cluster.call(
    `/api/v1/namespaces/${namespace}/configmaps`,
    policyConfigMap(namespace, name, files),
  );
  expect(status, body.message).toBe(201);
}

test('no replica is killed, and no pod of another namespace is refused', async () => {
  // With one replica, the other namespace cannot be lucky.
  await release.install({ createPolicy: false, replicas: 1 }, { args: [] });
  await store('countersign', 'main', {
    'policy.json': scoped({ [registry.host]: ci.requirement() }, ACCEPT),
    'registries.conf': [registry, ...registries].map(({ policyFiles }) => policyFiles['registries.conf']).join(''),
  });
  for (const name of ['noisy', 'shop']) await cluster.addNamespace(name);
  await expect.poll(() => outcomeOf(cluster, registry.push()), { timeout: 120_000 }).toBe('unsigned');
  await store('shop', 'own', {
    'policy.json': scoped({}, ci.requirement({ type: 'attested', predicateType: 'vuln' })),
  });
  for (const [number, files] of policies.entries()) await store('noisy', `flood-${number}`, files);

  let isOver = false;
  const answers = new Set();
  const send = async (object) => {
    const { body } = await cluster.call(`/api/v1/namespaces/noisy/${object.kind.toLowerCase()}s?dryRun=All`, object);
    answers.add(/: ([a-z]+(?:-[a-z]+)?): /.exec(body.message)?.[1]);
  };
  const flood = async () => {
    // Sent together, the floods crowd each other out of the namespace's share. So each first begins by itself.
    const first = [];
    for (const objects of objectsByFlood) {
      first.push(...objects.map(send));
      await sleep(4000);
    }
    await Promise.all(first);
    const endsAt = Date.now() + FLOOD_MS;
    await Promise.all(
      objectsByFlood.flat().map(async (object) => {
        for (; Date.now() < endsAt; await sleep(2000)) await send(object);
      }),
    );
    // Surplus policies come last, since the namespace is denied without any work from then on.
    const filler = Buffer.alloc(900_000);
    for (const number of range(100, Number))
      await store('noisy', `surplus-${number}`, { 'policy.json': scoped({}), filler });
    await send(pod('a.example/app:1'));
  };
  const refusals = [];
  const shop = async () => {
    for (; !isOver; await sleep(200)) {
      const image = await ci.attest(await ci.sign(registry.push()), { predicate: { log: 'x'.repeat(600_000) } });
      const outcome = await outcomeOf(cluster, image);
      if (outcome !== image.pinned) refusals.push(outcome);
    }
  };
  let mostBytes = 0;
  const watchMemory = async () => {
    for (; !isOver; await sleep(100)) {
      const [scrape] = await release.scrapes(1);
      mostBytes = Math.max(mostBytes, sample(scrape, 'process_resident_memory_bytes'));
    }
  };
  let silentQueries = 0;
  silentDns.on('message', () => silentQueries++);
  await Promise.all([flood().finally(() => (isOver = true)), shop(), watchMemory()]);

  console.log(`the replica's largest sample was ${mostBytes >> 20} MiB`);
  const [{ spec, status }] = await release.replicas(1);
  expect(spec.containers[0].resources.limits.memory).toEqual('1Gi');
  expect(status.containerStatuses[0].restartCount).toEqual(0);
  expect(refusals).toEqual([]);
  // The floods did reach the replica, and its limits.
  expect([...answers]).toEqual(expect.arrayContaining(['limit-exceeded', 'timeout', 'no-policy']));
  expect(silentQueries).toBeGreaterThan(0);
});
