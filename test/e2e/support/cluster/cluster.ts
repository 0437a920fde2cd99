import { randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync, rmSync } from 'node:fs';
import path from 'node:path';
import { Agent, request } from 'undici';
import { must, run, until } from '../../../support/process.ts';
import { RealRegistry } from '../real-registry.ts';
import { CACHE, tool } from '../tools.ts';
import { ControlPlane } from './control-plane.ts';
import { NODE_IP, REGISTRY_NAME, startNetwork } from './network.ts';
import { Node } from './node.ts';

/** A pod with this in its spec passes through admission, and never costs the node anything. */
export const UNSCHEDULABLE = { nodeSelector: { nowhere: 'true' } };

/** Kubernetes with one real node, and a registry. The logs stay behind in a folder of the cache, under `name`. */
export class Cluster {
  static async start(name) {
    const logs = path.join(CACHE, 'logs', name);
    rmSync(logs, { recursive: true, force: true });
    mkdirSync(logs, { recursive: true });
    const network = await startNetwork();
    const [controlPlane, registry] = await Promise.all([
      ControlPlane.start(logs),
      RealRegistry.distribution({ name: REGISTRY_NAME, address: NODE_IP, port: 443, isOpen: true }),
    ]);
    const { kubeconfigs, ca } = controlPlane;
    const node = new Node({ kubeconfigs, registry, logs, sandboxImage: await registry.push('sandbox') });
    node.powerOn();
    const cluster = Object.assign(new Cluster(), { network, controlPlane, registry, node });
    cluster.env = { KUBECONFIG: kubeconfigs.admin };
    cluster.dispatcher = new Agent({ connect: { ca } });
    const publishServices = async () => network.setServices((await cluster.call('/api/v1/services')).body.items);
    cluster.dnsTimer = setInterval(() => publishServices().catch(() => {}), 1000);
    await until('the node', () => cluster.kubectl('wait', 'node/node', '--for=condition=Ready'), 120_000).catch(
      async (error) => {
        await cluster.stop();
        throw new Error(`${error.message}\n${node.init.stderr}\nSee ${logs}`);
      },
    );
    return cluster;
  }

  stop = async () => {
    clearInterval(this.dnsTimer);
    await Promise.all([this.node.powerOff(), this.controlPlane.stop(), this.registry.stop()]);
    await this.network.stop();
  };

  /** Gives the status and output, whether or not it succeeds. */
  try = (args, input) => run(tool('kubectl'), args, { env: this.env, input: input && JSON.stringify(input) });
  kubectl = (...args) => must(tool('kubectl'), args, { env: this.env });
  helm = (...args) => must(tool('helm'), args, { env: this.env });
  get = async (...args) => JSON.parse(await this.kubectl('get', '-o', 'json', ...args));
  apply = (object, ...args) =>
    must(tool('kubectl'), ['apply', '-f', '-', ...args], { env: this.env, input: JSON.stringify(object) });

  /** Asks the API server directly, which is much quicker than kubectl. With a body, it is a POST. */
  async call(route, body) {
    const answer = await request(this.controlPlane.server + route, {
      method: body ? 'POST' : 'GET',
      headers: { 'content-type': 'application/json', authorization: `Bearer ${this.controlPlane.adminToken}` },
      body: body && JSON.stringify(body),
      dispatcher: this.dispatcher,
    });
    const text = await answer.body.text();
    const isJson = answer.headers['content-type']?.includes('json');
    return { status: answer.statusCode, body: isJson ? JSON.parse(text) : text };
  }

  /** What the administrator and Countersign have asked of the API server. */
  auditEvents = () =>
    readFileSync(this.controlPlane.auditLog, 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));

  async addNamespace(name, labels) {
    await this.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } });
    await until('its ServiceAccount', () => this.get('serviceaccount/default', '-n', name));
  }

  async pods(namespace, selector = '') {
    const query = new URLSearchParams({ labelSelector: selector });
    return (await this.call(`/api/v1/namespaces/${namespace}/pods?${query}`)).body.items;
  }

  /** Waits until exactly `count` pods match, and all are ready. Returns them. */
  readyPods(namespace, selector, count) {
    const isReady = ({ metadata, status }) =>
      !metadata.deletionTimestamp &&
      status.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True');
    const probe = async () => {
      const pods = await this.pods(namespace, selector);
      if (pods.length === count && pods.every(isReady)) return pods;
      throw new Error(JSON.stringify(pods.map(({ status }) => status.containerStatuses ?? status.conditions)));
    };
    return until(`${count} ready pods with ${selector}`, probe, 180_000);
  }

  /** `kubectl run`, under a new name. */
  async run(namespace, image, ...args) {
    const name = `pod-${randomUUID().slice(0, 8)}`;
    return { name, ...(await this.try(['run', name, '-n', namespace, `--image=${image.ref ?? image}`, ...args])) };
  }

  /** What kubectl says to a trial of this image: 'admitted', or its error. */
  async trial(namespace, image, ...args) {
    const { status, stderr } = await this.run(namespace, image, '--dry-run=server', ...args);
    return status === 0 ? `admitted${stderr && `\n${stderr}`}` : stderr;
  }
}
