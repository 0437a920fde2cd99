import assert from 'node:assert/strict';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { forEachLimited } from '../../src/concurrency/timing.ts';
import { issueCertificate } from '../../src/tls/issue.ts';
import { Cluster } from '../../test/e2e/support/cluster/cluster.ts';
import { NODE_IP } from '../../test/e2e/support/cluster/network.ts';
import { enforcing, Release } from '../../test/e2e/support/cluster/release.ts';
import { cosignKey } from '../../test/e2e/support/real-cosign.ts';
import { scratch, start, until } from '../../test/support/process.ts';
import { pod } from '../../test/support/webhook.ts';
import { median, repeated, timed, times, whole } from '../support.ts';

const NAMESPACES = ['ours', 'baseline', 'none'];

/** Copies Countersign's webhooks for the namespace `baseline`, with a Service in front of the admit-everything handler. */
async function registerBaseline(cluster) {
  const tls = await issueCertificate(['baseline.default.svc'], 86_400_000);
  const files = ['cert', 'key'].map((name) => path.join(scratch({ [name]: tls[name] }), name));
  const server = start(process.execPath, [path.join(import.meta.dirname, '../baseline.ts'), ...files], {
    env: { HOST: NODE_IP },
  });
  const port = await until('the baseline', () => Number(server.stdout));
  const metadata = { name: 'baseline', labels: { 'kubernetes.io/service-name': 'baseline' } };
  await cluster.apply({ apiVersion: 'v1', kind: 'Service', metadata, spec: { ports: [{ port: 443 }] } });
  await cluster.apply({
    apiVersion: 'discovery.k8s.io/v1',
    kind: 'EndpointSlice',
    metadata,
    addressType: 'IPv4',
    endpoints: [{ addresses: [NODE_IP], conditions: { ready: true } }],
    ports: [{ name: '', port }],
  });
  const { items } = await cluster.get('validatingwebhookconfigurations,mutatingwebhookconfigurations');
  for (const { apiVersion, kind, webhooks } of items) {
    const copy = {
      ...webhooks.find(({ rules }) => rules?.some(({ resources }) => resources.includes('pods'))),
      clientConfig: { caBundle: btoa(tls.ca), service: { namespace: 'default', name: 'baseline', path: '/review' } },
      namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': 'baseline' } },
    };
    await cluster.apply({ apiVersion, kind, metadata, webhooks: [copy] });
  }
  return server;
}

export async function* measure() {
  const cluster = await Cluster.start('bench');
  try {
    const [release, key] = [await Release.prepare(cluster), await cosignKey()];
    const image = await key.sign(await cluster.registry.push());
    const excludeNamespaces = ['baseline', 'none'];
    await release.install({ ...enforcing(cluster, key), excludeNamespaces, replicas: 1 });
    for (const name of NAMESPACES) await cluster.addNamespace(name);
    await until('enforcement', async () => (await cluster.trial('ours', `${image.name}:none`)).includes('denied'));
    const baseline = await registerBaseline(cluster);
    await sleep(5000);
    yield* compareOn(cluster, 'by tag', image.ref);
    yield* compareOn(cluster, 'by digest', image.byDigest);
    await baseline.stop();
  } finally {
    await cluster.stop();
  }
}

async function* compareOn(cluster, how, image) {
  // Dry runs pass through all of admission, and leave no pod for the controllers to spend the cores on.
  const create = async (namespace) => {
    const { status, body } = await cluster.call(`/api/v1/namespaces/${namespace}/pods?dryRun=All`, pod(image));
    assert.equal(status, 201, body.message);
  };
  const rateOf = async (namespace) =>
    500_000 / (await timed(() => forEachLimited(Array(500).fill(namespace), 32, create)));
  const inTurns = async (rounds, warmUps, work) => {
    const results = await repeated(warmUps + rounds, () => repeated(3, (index) => work(NAMESPACES[index])));
    return NAMESPACES.map((_, index) => median(results.slice(warmUps).map((round) => round[index])));
  };
  const rate = await inTurns(5, 2, rateOf);
  const p50 = await inTurns(500, 0, (namespace) => timed(() => create(namespace)));
  const ms = (value) => value.toFixed(1);
  yield {
    work: `Warm pod through the API server, ${how}, one client`,
    measured: `p50 ${times(p50[0] / p50[1])} the baseline's (${ms(p50[0])} against ${ms(p50[1])} ms; ${ms(p50[2])} with no webhook)`,
    target: 'within 1.1×',
    holds: p50[0] <= 1.1 * p50[1],
  };
  yield {
    work: 'The same with 32 clients',
    measured: `${times(rate[0] / rate[1])} the baseline's rate (${whole(rate[0])} against ${whole(rate[1])} a second; ${whole(rate[2])} with no webhook)`,
    target: 'at least 0.9×',
    holds: rate[0] >= 0.9 * rate[1],
  };
}
