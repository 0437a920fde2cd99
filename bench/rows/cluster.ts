import assert from 'node:assert/strict';
import { forEachLimited } from '../../src/concurrency/timing.ts';
import { issueCertificate } from '../../src/tls/issue.ts';
import { Cluster } from '../../test/e2e/support/cluster/cluster.ts';
import { enforcing, Release } from '../../test/e2e/support/cluster/release.ts';
import { cosignKey } from '../../test/e2e/support/real-cosign.ts';
import { until } from '../../test/support/process.ts';
import { pod } from '../../test/support/webhook.ts';
import { baselineScript, inRounds, timed, times, whole } from '../support.ts';

/** Each contestant judges the namespace of its name. */
const CONTESTANTS = ['ours', 'baseline', 'pinning', 'none'];

/** Runs the baseline as a replica runs: in a pod behind a Service, with the same image and share of the CPU. */
async function startBaseline(cluster, replica, name) {
  const tls = await issueCertificate([`${name}.none.svc`], 86_400_000);
  const labels = { app: name };
  const create = (kind, body) =>
    cluster.apply({ apiVersion: 'v1', kind, metadata: { name, namespace: 'none', labels }, ...body });
  const [{ image, resources }] = replica.spec.containers;
  const container = {
    name: 'baseline',
    image,
    resources,
    command: ['/nodejs/bin/node', '/files/baseline.mjs', '/files/cert', '/files/key'],
    env: Object.entries({ HOST: '0.0.0.0', PORT: '8443' }).map(([name, value]) => ({ name, value })),
    volumeMounts: [{ name: 'files', mountPath: '/files' }],
  };
  await create('ConfigMap', { data: { 'baseline.mjs': baselineScript('/app'), cert: tls.cert, key: tls.key } });
  await create('Pod', {
    spec: { containers: [container], volumes: [{ name: 'files', configMap: { name } }] },
  });
  await create('Service', { spec: { selector: labels, ports: [{ port: 443, targetPort: 8443 }] } });
  return btoa(tls.ca);
}

/** Copies Countersign's webhooks for one namespace, and points them at the baseline. */
async function register(cluster, configurations, { name, caBundle, mutatePath }) {
  for (const { apiVersion, kind, webhooks } of configurations) {
    const path = kind.startsWith('Mutating') ? mutatePath : '/review';
    const copy = {
      ...webhooks.find(({ rules }) => rules?.some(({ resources }) => resources.includes('pods'))),
      failurePolicy: 'Fail',
      clientConfig: { caBundle, service: { namespace: 'none', name, path } },
      namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': name } },
    };
    await cluster.apply({ apiVersion, kind, metadata: { name }, webhooks: [copy] });
  }
}

export async function* measure() {
  const cluster = await Cluster.start('bench');
  try {
    const [release, key] = [await Release.prepare(cluster), await cosignKey()];
    const image = await key.sign(await cluster.registry.push());
    await release.install({ ...enforcing(cluster, key), excludeNamespaces: CONTESTANTS.slice(1), replicas: 1 });
    for (const name of CONTESTANTS) await cluster.addNamespace(name);
    await until('enforcement', async () => (await cluster.trial('ours', `${image.name}:none`)).includes('denied'));
    const [replica] = await release.replicas(1);
    const { items } = await cluster.get('validatingwebhookconfigurations,mutatingwebhookconfigurations');
    // Each baseline has a process of its own, or one would keep the processor's caches warm for the other.
    for (const [name, mutatePath] of Object.entries({ baseline: '/review', pinning: '/pin' })) {
      await register(cluster, items, { name, caBundle: await startBaseline(cluster, replica, name), mutatePath });
      const isPinned = async () => (await dryRun(cluster, name, image.ref)).includes('@');
      await cluster.readyPods('none', `app=${name}`, 1);
      await until(name, async () => (await isPinned()) === (name === 'pinning'), 120_000);
    }
    yield* compareOn(cluster, 'by tag', image.ref);
    yield* compareOn(cluster, 'by digest', image.byDigest);
  } finally {
    await cluster.stop();
  }
}

/** A dry run passes through all of admission, and leaves no pod for the controllers to spend the cores on. Gives its image. */
async function dryRun(cluster, namespace, image) {
  const { status, body } = await cluster.call(`/api/v1/namespaces/${namespace}/pods?dryRun=All`, pod(image));
  assert.equal(status, 201, body.message);
  return body.spec.containers[0].image;
}

async function* compareOn(cluster, how, image) {
  const create = (namespace) => dryRun(cluster, namespace, image);
  const rateOf = async (namespace) => ({
    rate: 200_000 / (await timed(() => forEachLimited(Array(200).fill(namespace), 32, create))),
  });
  const timeOf = async (namespace) => ({ ms: await timed(() => create(namespace)) });
  const inTurns = (counts, work) =>
    inRounds(
      counts,
      CONTESTANTS.map((name) => () => work(name)),
    );
  const many = await inTurns({ rounds: 61, warmUps: 15 }, rateOf);
  const one = await inTurns({ rounds: 1501 }, timeOf);
  const [rates, p50s] = [many.medians('rate').map(whole), one.medians('ms').map((value) => value.toFixed(1))];
  const [ours, none] = ['ours', 'none'].map((name) => CONTESTANTS.indexOf(name));

  // A pod by tag is pinned, so its target is set against the baseline that pins too.
  const baselines = image.includes('@') ? ['baseline'] : ['pinning', 'baseline'];
  for (const [order, name] of baselines.entries()) {
    const base = CONTESTANTS.indexOf(name);
    const [p50, rate] = [one.ratio('ms', ours, base), many.ratio('rate', ours, base)];
    const against = name === 'pinning' ? 'a baseline that pins too' : 'the baseline';
    yield {
      work: `Warm pod ${how}, one client, against ${against}`,
      measured: `p50 ${times(p50)} (${p50s[ours]} against ${p50s[base]} ms; ${p50s[none]} with no webhook)`,
      target: order === 0 ? 'within 1.1×' : undefined,
      holds: p50 <= 1.1,
    };
    yield {
      work: 'The same with 32 clients',
      measured: `${times(rate)} its rate (${rates[ours]} against ${rates[base]} a second; ${rates[none]} with no webhook)`,
      target: order === 0 ? 'at least 0.9×' : undefined,
      holds: rate >= 0.9,
    };
  }
}
