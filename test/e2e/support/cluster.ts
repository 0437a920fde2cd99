import { generateKeyPairSync, randomUUID } from 'node:crypto';
import path from 'node:path';
import { kubeconfigFile } from '../../support/kube-api.ts';
import { freePort, must, PROJECT, run, scratch, start, until } from '../../support/process.ts';
import { localCertificate } from '../../support/webhook.ts';
import { tool } from './tools.ts';

export const chart = (name) => path.join(PROJECT, 'charts', name);

/** A real API server over etcd, with RBAC on. Its Service addresses are loopback addresses. */
export class Cluster {
  static async start() {
    const cluster = new Cluster();
    const [tls, token] = [await localCertificate(), randomUUID()];
    const accountKey = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({
      type: 'pkcs1',
      format: 'pem',
    });
    const directory = scratch({
      'tls.crt': tls.cert,
      'tls.key': tls.key,
      'account.key': accountKey,
      'tokens.csv': `${token},admin,admin,system:masters\n`,
      'audit.yaml': {
        apiVersion: 'audit.k8s.io/v1',
        kind: 'Policy',
        omitStages: ['RequestReceived'],
        rules: [{ level: 'Metadata' }],
      },
    });
    const file = (name) => path.join(directory, name);
    const [port, etcd, peer] = [
      await freePort(),
      `http://127.0.0.1:${await freePort()}`,
      `http://127.0.0.1:${await freePort()}`,
    ];
    cluster.etcd = start(
      'etcd',
      [
        '--data-dir',
        file('etcd'),
        '--listen-client-urls',
        etcd,
        '--advertise-client-urls',
        etcd,
        '--listen-peer-urls',
        peer,
        '--initial-advertise-peer-urls',
        peer,
        '--initial-cluster',
        `default=${peer}`,
      ],
      { stdio: 'ignore' },
    );
    cluster.flags = Object.entries({
      'etcd-servers': etcd,
      'bind-address': '127.0.0.1',
      'advertise-address': '127.0.0.1',
      'endpoint-reconciler-type': 'none',
      'secure-port': port,
      'tls-cert-file': file('tls.crt'),
      'tls-private-key-file': file('tls.key'),
      'token-auth-file': file('tokens.csv'),
      'authorization-mode': 'RBAC',
      'service-account-issuer': 'https://cluster.example',
      'service-account-key-file': file('account.key'),
      'service-account-signing-key-file': file('account.key'),
      'service-cluster-ip-range': '127.77.0.0/24',
      'audit-policy-file': file('audit.yaml'),
      'audit-log-path': file('audit.log'),
    }).map(([name, value]) => `--${name}=${value}`);
    const kubeconfig = kubeconfigFile({ server: `https://127.0.0.1:${port}`, ca: tls.ca, token });
    Object.assign(cluster, {
      port,
      ca: tls.ca,
      kubeconfig,
      auditLog: file('audit.log'),
      env: { KUBECONFIG: kubeconfig },
    });
    await cluster.startApiServer();
    return cluster;
  }

  async startApiServer() {
    this.apiServer = start(tool('kube-apiserver'), this.flags);
    await until('the API server', () => this.kubectl('get', '--raw', '/readyz'), 120_000).catch((error) => {
      throw new Error(`${error.message}\n${this.apiServer.stderr.slice(-2000)}`);
    });
  }

  stop = () => Promise.all([this.apiServer.stop(), this.etcd.stop()]);

  /** Gives the status and output, whether or not it succeeds. */
  try = (args, input) => run(tool('kubectl'), args, { env: this.env, input: input && JSON.stringify(input) });
  kubectl = (...args) => must(tool('kubectl'), args, { env: this.env });
  helm = (...args) => must(tool('helm'), args, { env: this.env });
  get = async (...args) => JSON.parse(await this.kubectl('get', '-o', 'json', ...args));
  apply = (object, ...args) =>
    must(tool('kubectl'), ['apply', '-f', '-', ...args], { env: this.env, input: JSON.stringify(object) });

  /** No controller manager runs, so nothing else would make the default ServiceAccount. */
  async addNamespace(name, labels) {
    await this.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } });
    await this.kubectl('create', 'serviceaccount', 'default', '-n', name);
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
