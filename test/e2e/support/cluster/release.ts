import path from 'node:path';
import { scoped } from '../../../support/judge.ts';
import { scratchFile, until } from '../../../support/process.ts';
import { chart } from '../deploy.ts';
import { builtImage, sourceOfRelease } from '../images.ts';
import { REGISTRY_NAME } from './network.ts';

export const NS = ['--namespace', 'countersign'];
export const REPOSITORY = `${REGISTRY_NAME}/platform/countersign`;
// Tests start the audit themselves. One that the clock started would add its Events to those that a test counts.
const LEAP_DAY = '0 0 29 2 *';

/** Values that enforce one cosign key for the cluster's registry. */
export function enforcing({ registry }, key) {
  return {
    mode: 'enforce',
    policy: scoped({ [registry.host]: { type: 'cosignSigned', keyData: key.pem } }),
    settings: registry.policyFiles['countersign.yaml'],
  };
}

/** Countersign in a cluster: its image, its Helm release and its replicas. */
export class Release {
  /** Pushes the image that the Dockerfile builds. */
  static async prepare(cluster) {
    const { layout, version } = await builtImage();
    await cluster.registry.push('platform/countersign', version, { from: { layout } });
    return Object.assign(new Release(), { cluster, chart: chart('countersign') });
  }

  /** Pushes the image of an earlier release too, and returns the folder of its source. */
  async pushRelease(commit) {
    const { layout, version } = await builtImage(commit);
    await this.cluster.registry.push('platform/countersign', version, { from: { layout } });
    return sourceOfRelease(commit);
  }

  install(values, { args = ['--wait'], source } = {}) {
    const folder = source ? path.join(source, 'charts/countersign') : this.chart;
    const defaults = { image: { repository: REPOSITORY }, tuf: { refresh: 'off' }, audit: { schedule: LEAP_DAY } };
    const file = scratchFile('values.json', { ...defaults, ...values });
    return this.cluster.helm('install', 'countersign', folder, ...NS, '--create-namespace', '-f', file, ...args);
  }

  upgrade(values, ...args) {
    const file = scratchFile('values.json', values);
    return this.cluster.helm('upgrade', 'countersign', this.chart, ...NS, '--reuse-values', '-f', file, ...args);
  }

  /** Makes the registry's CA one of the replicas' system CAs, as a public one would be. */
  async trustRegistry() {
    const metadata = { name: 'registry-ca', namespace: 'countersign' };
    await this.cluster.apply({
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata,
      data: { 'ca.crt': this.cluster.registry.tls.ca },
    });
    await this.upgrade({
      extraEnv: [{ name: 'SSL_CERT_FILE', value: '/run/registry-ca/ca.crt' }],
      extraVolumes: [{ name: 'registry-ca', configMap: { name: 'registry-ca' } }],
      extraVolumeMounts: [{ name: 'registry-ca', mountPath: '/run/registry-ca' }],
    });
    await this.rolledOut();
  }

  async uninstall() {
    await this.cluster.helm('uninstall', 'countersign', ...NS);
    await this.replicas(0);
  }

  test = () => this.cluster.helm('test', 'countersign', ...NS);
  replicas = (count = 2) => this.cluster.readyPods('countersign', 'app.kubernetes.io/component=webhook', count);

  /** Waits for the old replicas to be gone too, which `helm --wait` does not. */
  async rolledOut(count) {
    await this.cluster.kubectl('rollout', 'status', 'deployment/countersign', ...NS, '--timeout=180s');
    return this.replicas(count);
  }

  /** The validating webhooks, then the mutating one. */
  async webhooks() {
    const { items } = await this.cluster.get('validatingwebhookconfigurations,mutatingwebhookconfigurations');
    return items.flatMap(({ webhooks }) => webhooks);
  }

  /** The text of each replica's log. */
  async logs(count) {
    const logOf = async ({ metadata }) =>
      (await this.cluster.call(`/api/v1/namespaces/countersign/pods/${metadata.name}/log`)).body;
    return Promise.all((await this.replicas(count)).map(logOf));
  }

  /** Each replica's metrics. */
  async scrapes(count) {
    const scrape = async ({ status }) => (await fetch(`http://${status.podIP}:8080/metrics`)).text();
    return Promise.all((await this.replicas(count)).map(scrape));
  }

  /** Each replica watches by itself, so a change counts once both have loaded it. */
  async changingPolicy(change) {
    const loads = async () =>
      (await this.logs()).map((log) => log.match(/"msg":"(policy loaded|invalid policy)/g)?.length ?? 0);
    const before = await loads();
    const result = await change();
    await until('both replicas to load the policy', async () =>
      (await loads()).every((count, index) => count > before[index]),
    );
    return result;
  }
}
