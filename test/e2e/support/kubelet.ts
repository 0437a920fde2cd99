import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import path from 'node:path';
import { BIN, must, run, scratch, scratchFile, start, until, writeFiles } from '../../support/process.ts';

/** A command prefix and environment under which a process finds its cluster as a pod does. /run is `runDirectory`. */
export function asInPod({ port, ca }, account) {
  const runDirectory = scratch();
  if (account)
    writeFiles(path.join(runDirectory, 'secrets/kubernetes.io/serviceaccount'), { ...account, 'ca.crt': ca });
  const command = ['unshare', '--mount', 'sh', '-c', 'mount --bind "$0" /run && exec "$@"', runDirectory];
  return {
    runDirectory,
    command,
    env: { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: String(port) },
  };
}

/**
 * Stands in for a kubelet: runs a pod spec's own arguments and environment as a process, with its ServiceAccount's
 * token and its volumes mounted where the container would see them.
 */
export async function runPod(cluster, namespace, spec, env) {
  const [container] = spec.containers;
  const token =
    spec.automountServiceAccountToken !== false &&
    (await cluster.kubectl('create', 'token', spec.serviceAccountName, '-n', namespace));
  const {
    runDirectory,
    command: [unshare, ...mounting],
    env: inCluster,
  } = asInPod(cluster, token && { token, namespace });
  const tmpDirectory = scratch();
  for (const { name, mountPath } of container.volumeMounts) {
    const { secret, configMap } = spec.volumes.find((volume) => volume.name === name);
    if (!secret && !configMap) continue;
    const { data } = await cluster.get(
      secret ? `secret/${secret.secretName}` : `configmap/${configMap.name}`,
      '-n',
      namespace,
    );
    const files = Object.entries(data).map(([key, value]) => [key, secret ? atob(value) : value]);
    writeFiles(path.join(runDirectory, path.relative('/run', mountPath)), Object.fromEntries(files));
  }
  const command = container.command ? [process.execPath, ...container.command.slice(1)] : [process.execPath, BIN];
  const args = container.args.map((arg) => arg.replace('=/tmp/', `=${tmpDirectory}/`));
  const ownEnv = Object.fromEntries((container.env ?? []).map(({ name, value }) => [name, value]));
  return start(unshare, [...mounting, ...command, ...args], { env: { ...inCluster, ...ownEnv, ...env } });
}

/** The replicas of an installed release, and its Service: connections go in turn to the replicas that are ready. */
export class Replicas {
  pods = [];
  #ready = new Set();
  #turn = 0;
  #servers = [];
  #sockets = new Set();

  static async start(cluster, namespace = 'countersign', name = 'countersign') {
    const replicas = Object.assign(new Replicas(), { cluster, namespace, name });
    const { spec } = await cluster.get(`deployment/${name}`, '-n', namespace);
    const service = await cluster.get(`service/${name}`, '-n', namespace);
    const { ports, readinessProbe } = spec.template.spec.containers[0];
    const portNamed = (wanted) => ports.find((port) => port.name === wanted).containerPort;
    replicas.opsPort = portNamed(readinessProbe.httpGet.port);
    replicas.probe = setInterval(() => replicas.#probeAll(readinessProbe.httpGet.path), 200);
    for (const { port, targetPort } of service.spec.ports)
      await replicas.#route(service.spec.clusterIP, port, portNamed(targetPort));
    await must('mount', [
      '--bind',
      scratchFile('hosts', `127.0.0.1 localhost\n${service.spec.clusterIP} ${name}.${namespace}.svc\n`),
      '/etc/hosts',
    ]);
    await Promise.all(Array.from({ length: spec.replicas }, (_, index) => replicas.launch(index)));
    return replicas;
  }

  /** Each replica has a loopback address of its own, as it would have a pod IP. */
  addressOf = (index) => `127.78.0.${index + 1}`;
  logs = () =>
    this.pods.flatMap(({ stdout }) =>
      stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line)),
    );
  scrape = async (index) => (await fetch(`http://${this.addressOf(index)}:${this.opsPort}/metrics`)).text();

  async launch(index) {
    const { spec } = await this.cluster.get(`deployment/${this.name}`, '-n', this.namespace);
    const pod = (this.pods[index] = await runPod(this.cluster, this.namespace, spec.template.spec, {
      COUNTERSIGN_HOST: this.addressOf(index),
    }));
    await until(`replica ${index}`, () => this.#ready.has(index), 60_000).catch((error) => {
      throw new Error(`${error.message}\n${pod.stderr}${pod.stdout}`);
    });
  }

  /** Replaces the replicas one at a time, from the Deployment as it now is. Returns their exit statuses. */
  async roll() {
    const statuses = [];
    for (const [index, pod] of this.pods.entries()) {
      statuses.push(await pod.stop('SIGTERM'));
      await this.launch(index);
    }
    return statuses;
  }

  async stop() {
    clearInterval(this.probe);
    await run('umount', ['/etc/hosts']);
    for (const socket of this.#sockets) socket.destroy();
    await Promise.all([
      ...this.pods.map((pod) => pod.stop()),
      ...this.#servers.map((server) => new Promise((closed) => server.close(closed))),
    ]);
  }

  #probeAll(route) {
    this.pods.forEach(async (_, index) => {
      const isReady = await fetch(`http://${this.addressOf(index)}:${this.opsPort}${route}`).then(
        ({ ok }) => ok,
        () => false,
      );
      this.#ready[isReady ? 'add' : 'delete'](index);
    });
  }

  async #route(address, port, targetPort) {
    const server = createServer((client) => {
      const ready = [...this.#ready];
      if (ready.length === 0) return client.destroy();
      const upstream = connect(targetPort, this.addressOf(ready[this.#turn++ % ready.length]));
      for (const [from, to] of [
        [client, upstream],
        [upstream, client],
      ]) {
        this.#sockets.add(from.on('error', () => to.destroy()).on('close', () => this.#sockets.delete(from)));
        from.pipe(to);
      }
    });
    this.#servers.push(server);
    await once(server.listen(port, address), 'listening');
  }
}
