// Countersign refuses the change, and never the recovery.
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, test } from 'vitest';
import { countersign, until } from '../../support/process.ts';
import { containers, deployment, podWith } from '../../support/webhook.ts';
import { Cluster, UNSCHEDULABLE } from '../support/cluster/cluster.ts';
import { enforcing, NS, Release } from '../support/cluster/release.ts';
import { outcomeOf, outcomesDuring } from '../support/cluster/traffic.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('workloads');
afterAll(cluster.stop);
const { registry } = cluster;
const [release, ci] = [await Release.prepare(cluster), await cosignKey()];
const [signed, unsigned, moving] = [
  await ci.sign(await registry.push()),
  await registry.push(),
  await ci.sign(await registry.push()),
];

const SHOP = ['-n', 'shop'];
const shop = (...args) => cluster.try([...args, ...SHOP]);
const uids = (pods) => pods.map(({ metadata }) => metadata.uid);
const patch = (object, value) => ['patch', object, '-p', JSON.stringify(value)];

/** One object of each kind that has a pod template. None of them starts a pod. */
function templated(name, spec) {
  const labels = { app: name };
  const template = { metadata: { labels }, spec: { ...UNSCHEDULABLE, ...spec } };
  const job = { suspend: true, template: { ...template, spec: { ...template.spec, restartPolicy: 'Never' } } };
  const selecting = { selector: { matchLabels: labels }, template };
  const object = (apiVersion, kind, fields) => ({ apiVersion, kind, metadata: { name }, ...fields });
  return [
    object('v1', 'PodTemplate', { template }),
    object('v1', 'ReplicationController', { spec: { replicas: 0, template } }),
    ...['Deployment', 'StatefulSet'].map((kind) => object('apps/v1', kind, { spec: { replicas: 0, ...selecting } })),
    object('apps/v1', 'ReplicaSet', {
      spec: {
        replicas: 0,
        selector: { matchLabels: { set: name } },
        template: { ...template, metadata: { labels: { set: name } } },
      },
    }),
    object('apps/v1', 'DaemonSet', { spec: selecting }),
    object('batch/v1', 'Job', { spec: job }),
    object('batch/v1', 'CronJob', { spec: { schedule: '0 0 29 2 *', jobTemplate: { spec: job } } }),
  ];
}

/** Each place in a pod spec that can name an image from the start. */
const placesFor = (image) => [
  { containers: containers(signed, image) },
  { containers: containers(signed), initContainers: [{ name: 'setup', image: image.ref }] },
  { containers: containers(signed), volumes: [{ name: 'data', image: { reference: image.ref } }] },
];

test('workloads run from before Countersign, and then it enforces', async () => {
  await cluster.addNamespace('shop');
  const legacy = deployment('legacy', unsigned);
  legacy.spec.strategy = { type: 'Recreate' };
  for (const object of [legacy, ...templated('old', { containers: containers(unsigned) })])
    await cluster.apply(object, ...SHOP);
  await cluster.readyPods('shop', 'app=legacy', 1);
  await release.install(enforcing(cluster, ci));
  expect(await outcomeOf(cluster, signed)).toEqual(signed.pinned);
  expect(await outcomeOf(cluster, unsigned)).toBe('unsigned');
  for (const object of [deployment('web', signed), deployment('moving', moving)]) await cluster.apply(object, ...SHOP);
  const [web] = await cluster.readyPods('shop', 'app=web', 1);
  expect(web.spec.containers[0].image).toBe(signed.pinned);
  await cluster.readyPods('shop', 'app=moving', 1);
});

describe('an unsigned Deployment from before enforcement', () => {
  test.each([
    ['set', 'env', 'deployment/legacy', 'COLOUR=blue'],
    ['rollout', 'restart', 'deployment/legacy'],
    ['set', 'resources', 'deployment/legacy', '--limits=memory=64Mi'],
  ])('keeps its pod, since kubectl %s %s is refused', async (...command) => {
    const before = uids(await cluster.pods('shop', 'app=legacy'));
    expect(await shop(...command)).toMatchObject({ status: 1, stderr: expect.stringContaining('unsigned') });
    expect(uids(await cluster.readyPods('shop', 'app=legacy', 1))).toEqual(before);
  });

  test('can be mended with a signed image', async () => {
    expect((await shop('set', 'image', 'deployment/legacy', `c0=${signed.ref}`, '--dry-run=server')).status).toBe(0);
  });
});

describe('each way of bringing an image in arrives', () => {
  const refusal = async (object, verb = 'create') => (await cluster.try([verb, '-f', '-', ...SHOP], object)).stderr;

  test('a new pod or template, in each place', async () => {
    for (const spec of placesFor(unsigned)) {
      for (const object of [podWith(spec), ...templated('new', spec)]) {
        expect(await refusal(object), object.kind).toEqual(expect.stringContaining('unsigned'));
      }
    }
  });

  test('a changed template, in each place', async () => {
    for (const object of templated('changed', { containers: containers(signed) })) await cluster.apply(object, ...SHOP);
    for (const spec of placesFor(unsigned)) {
      // The images of a Job cannot change.
      for (const object of templated('changed', spec).filter(({ kind }) => kind !== 'Job')) {
        expect(await refusal(object, 'apply'), object.kind).toEqual(expect.stringContaining('unsigned'));
      }
    }
  });

  test('any other change to a template that holds an unsigned image', async () => {
    for (const object of templated('old', { containers: containers(unsigned), nodeSelector: { nowhere: 'else' } })) {
      expect(await refusal(object, 'apply'), object.kind).toEqual(expect.stringContaining('unsigned'));
    }
  });

  test("a Pod's changed container or init container, and a debug container", async () => {
    await cluster.apply(podWith({ ...placesFor(signed)[1], ...UNSCHEDULABLE }, { name: 'idle' }), ...SHOP);
    for (const command of [
      ['set', 'image', 'pod/idle', `c0=${unsigned.ref}`],
      ['set', 'image', 'pod/idle', `setup=${unsigned.ref}`],
      ['debug', 'idle', '--profile=general', `--image=${unsigned.ref}`],
    ])
      expect((await shop(...command)).stderr).toContain('unsigned');
  });
});

test('a Pod that is applied again keeps its pin and runs on, though its tag has moved', async () => {
  const first = await ci.sign(await registry.push('team/again', 'latest'));
  const manifest = podWith(
    { containers: containers(first.ref, first.name) },
    { name: 'again', labels: { app: 'again' } },
  );
  const running = async () => {
    const [{ spec, status }] = await cluster.readyPods('shop', 'app=again', 1);
    return [spec.containers.map(({ image }) => image), status.containerStatuses.map(({ containerID }) => containerID)];
  };
  await cluster.apply(manifest, ...SHOP);
  const before = await running();
  expect(before[0]).toEqual([first.pinned, first.pinned]);
  await ci.sign(await registry.push('team/again', 'latest'));
  await expect.poll(() => outcomeOf(cluster, first)).not.toBe(first.pinned);
  await cluster.apply(manifest, ...SHOP);
  await cluster.apply(manifest, ...SHOP, '--server-side', '--force-conflicts');
  expect(await running()).toEqual(before);
});

test('the audit judges what runs and what would start next', async () => {
  const replacement = await registry.push(moving.path);
  const { status, stdout } = await countersign(['audit', '-o', 'json'], { env: cluster.env });
  const rows = Object.fromEntries(
    JSON.parse(stdout).workloads.map(({ kind, name, images }) => [
      `${kind}/${name}`,
      images.map(({ when, digest, code }) => [when.join(), digest, code]),
    ]),
  );
  const idle = ['ReplicationController', 'Deployment', 'StatefulSet', 'ReplicaSet', 'DaemonSet', 'Job', 'CronJob'];
  expect(rows).toMatchObject({
    'Deployment/web': [['now,next', signed.digest, null]],
    'Deployment/legacy': [['now,next', unsigned.digest, 'unsigned']],
    'Deployment/moving': [
      ['now', moving.digest, null],
      ['next', replacement.digest, 'unsigned'],
    ],
    ...Object.fromEntries(idle.map((kind) => [`${kind}/old`, [['next', unsigned.digest, 'unsigned']]])),
  });
  expect(status).toBe(1);
});

test('no request fails through a rolling restart', async () => {
  const before = uids(await release.replicas());
  const outcomes = await outcomesDuring(cluster, [signed, signed, unsigned], async () => {
    await cluster.kubectl('rollout', 'restart', 'deployment/countersign', ...NS);
    expect(uids(await release.rolledOut()).filter((uid) => before.includes(uid))).toEqual([]);
  });
  expect(outcomes).toEqual([[signed.pinned], [signed.pinned], ['unsigned']]);
});

describe('a restart of the node', () => {
  test('fails no request while its containers run on', async () => {
    const renewedAt = async () => (await cluster.get('lease/node', '-n', 'kube-node-lease')).spec.renewTime;
    const outcomes = await outcomesDuring(cluster, [signed, unsigned], async () => {
      await cluster.node.restartDaemons();
      // By its second heartbeat the new kubelet has looked at every pod.
      for (let beat = 0; beat < 2; beat++) {
        const last = await renewedAt();
        await until('a heartbeat', async () => (await sleep(500), await renewedAt()) !== last, 60_000);
      }
    });
    expect(outcomes).toEqual([[signed.pinned], ['unsigned']]);
  });

  test('loses no workload to a power cut, and lets nothing in meanwhile', async () => {
    const selector = 'app in (legacy, web, moving)';
    const before = await cluster.readyPods('shop', selector, 3);
    const [outcomes] = await outcomesDuring(cluster, [unsigned], async () => {
      await cluster.node.powerOff();
      cluster.node.powerOn();
      const restarts = async () =>
        (await cluster.pods('shop', selector)).map(({ status }) => status.containerStatuses[0].restartCount);
      await expect.poll(restarts, { timeout: 180_000 }).toEqual([1, 1, 1]);
      await expect.poll(() => outcomeOf(cluster, signed), { timeout: 180_000 }).toBe(signed.pinned);
    });
    expect(outcomes.filter((outcome) => !/^unsigned$|failed calling webhook/.test(outcome))).toEqual([]);
    expect(uids(await cluster.readyPods('shop', selector, 3))).toEqual(uids(before));
    await release.replicas();
    await cluster.kubectl('delete', 'pods', '-l', 'app=web', ...SHOP);
    await cluster.readyPods('shop', 'app=web', 1);
  });
});

describe('with every replica down', () => {
  test('a Job that is under way completes, and nothing new starts', async () => {
    await cluster.kubectl('create', 'job', 'batch', `--image=${signed.ref}`, ...SHOP);
    const [{ status }] = await cluster.readyPods('shop', 'job-name=batch', 1);
    await cluster.kubectl('scale', 'deployment/countersign', '--replicas=0', ...NS);
    await release.replicas(0);
    expect(await outcomeOf(cluster, signed)).toContain('failed calling webhook');
    await cluster.node.terminate(status.containerStatuses[0]);
    await cluster.kubectl('wait', 'job/batch', '--for=condition=Complete', '--timeout=60s', ...SHOP);
  });

  test('labels, annotations and suspending all work', async () => {
    const objects = ['pod/idle', 'pod/again', ...templated('old', {}).map(({ kind }) => `${kind}/old`)];
    for (const command of [
      ['label', ...objects, 'team=shop'],
      ['annotate', ...objects, 'note=kept'],
      patch('cronjob/old', { spec: { suspend: true } }),
      patch('pod/idle', { spec: { activeDeadlineSeconds: 9999 } }),
    ]) {
      expect(await shop(...command), command.join(' ')).toMatchObject({ status: 0, stderr: '' });
    }
  });

  test('scaling down and deleting take effect', async () => {
    await cluster.kubectl('scale', 'deployment/legacy', '--replicas=0', ...SHOP);
    await cluster.kubectl('delete', 'deployment/web', '--cascade=foreground', '--timeout=60s', ...SHOP);
    expect(await cluster.readyPods('shop', 'app in (legacy, web)', 0)).toEqual([]);
  });

  test('it cannot lock itself or the control plane out', async () => {
    expect(await cluster.trial('kube-system', unsigned)).toBe('admitted');
    await release.upgrade({ mode: 'warn' }, '--force-conflicts', '--wait');
    await expect.poll(() => cluster.trial('shop', unsigned)).toMatch(/^admitted\nWarning/);
  });
});
