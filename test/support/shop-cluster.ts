import { readFileSync } from 'node:fs';
import { CosignSigner } from './cosign.ts';
import { daysAgo } from './gpg.ts';
import { ACCEPT, REJECT, scoped } from './judge.ts';
import { FakeKubeApi, policyConfigMap } from './kube-api.ts';
import { countersign, scratchFile } from './process.ts';
import { Registry } from './registry.ts';
import { runningPod } from './running-pods.ts';

const HOST = 'registry.example.com';
const NAMESPACES = ['shop', 'payments', 'search', 'data', 'platform'];
const SIGNED = ['web', 'api', 'worker', 'gateway', 'scheduler', 'exporter'];

/**
 * A web shop's cluster, part of the way to enforcement, on loopback. Its registries.conf sends the registry's name there.
 * It has `size` workloads; past the first few dozen, the same ones repeat in more namespaces.
 */
export async function startShopCluster(size) {
  const [registry, api, ci] = [await Registry.start(), await FakeKubeApi.start(), new CosignSigner()];
  const push = (path, tag) => {
    const name = `${HOST}/${path}`;
    return { ...registry.push(path, tag), name, ref: `${name}:${tag}` };
  };
  const signed = await Promise.all(SIGNED.map((name) => ci.sign(push(`apps/${name}`, '2.4.1'))));
  const [shipper, billing] = [push('platform/log-shipper', '3.2.0'), push('payments/billing', '1.18.2')];
  const indexer = await new CosignSigner().sign(push('search/indexer', '0.9.4'));
  const [reports, metrics] = [push('legacy/reports', '5.1'), push('vendor/metrics', '0.7.2')];
  const withShipper = (image) => ({
    containers: [
      { name: 'app', image: image.ref },
      { name: 'logs', image: shipper.ref },
    ],
  });
  const workloads = [
    ['shop', 'checkout', signed[0], withShipper(signed[0])],
    ['shop', 'storefront', signed[0]],
    ['shop', 'sessions', 'redis:7.4'],
    ['payments', 'billing', billing],
    ['data', 'nightly-export', `${HOST}/data/export:2.0`],
    ...['cart', 'catalog', 'reviews'].map((name) => ['shop', name, signed[1], withShipper(signed[1])]),
    ...['ledger', 'refunds'].map((name) => ['payments', name, signed[2], withShipper(signed[2])]),
    ['payments', 'invoices', billing],
    ['search', 'cache', 'redis:7.4'],
    ['data', 'queue', 'redis:7.4'],
    ['search', 'indexer', indexer],
    ...['payments', 'data'].map((namespace) => [namespace, 'reports', reports]),
    ...['platform', 'search', 'data'].map((namespace) => [namespace, 'metrics', metrics]),
    ...NAMESPACES.flatMap((namespace) => SIGNED.map((name, index) => [namespace, name, signed[index]])),
  ];
  for (let index = 0; index < (size ?? workloads.length); index++) {
    const [base, owner, image, spec] = workloads[index % workloads.length];
    const round = Math.floor(index / workloads.length);
    const namespace = round === 0 ? base : `${base}-${round}`;
    for (const replica of [1, 2])
      api.put('pods', runningPod({ namespace, owner, name: `${owner}-${replica}`, image, spec }));
  }
  const policy = {
    'registries.conf': `[[registry]]\nprefix = "${HOST}"\nlocation = "${registry.host}"\ninsecure = true\n`,
    'policy.json': scoped({ [HOST]: { type: 'cosignSigned', keyPath: 'ci.pub' }, [`${HOST}/vendor`]: ACCEPT }, REJECT),
    'ci.pub': ci.pem,
    'countersign.yaml': {
      mode: 'audit',
      exceptions: [{ images: [reports.name], until: daysAgo(-20), reason: 'to be retired' }],
    },
  };
  api.put('configmaps', policyConfigMap('countersign', 'main', policy));
  const kubeconfig = scratchFile(
    'kubeconfig',
    readFileSync(api.kubeconfig, 'utf8').replaceAll('"test"', '"prod-eu-west"'),
  );
  return {
    audit: (flags, options) => countersign(['audit', '--kubeconfig', kubeconfig, ...flags], options),
    close: () => Promise.all([registry.close(), api.close()]),
  };
}
