import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { openSync } from 'node:fs';
import path from 'node:path';
import { issueCertificate } from '../../../../src/tls/issue.ts';
import { kubeconfigFile } from '../../../support/kube-api.ts';
import { must, scratch, start, until } from '../../../support/process.ts';
import { tool } from '../tools.ts';
import { API_SERVICE_IP, NODE_IP, SERVICE_RANGE } from './network.ts';

/** Each client has the name and group that it has in a real cluster. */
const USERS = {
  admin: ['admin', 'system:masters'],
  kubelet: ['system:node:node', 'system:nodes'],
  'kube-proxy': ['system:kube-proxy', ''],
  'kube-scheduler': ['system:kube-scheduler', ''],
  'kube-controller-manager': ['system:kube-controller-manager', ''],
  // People and programs with no rights until a test gives them some.
  'night-shift': ['night-shift', 'on-call'],
  ...Object.fromEntries(['holder', 'operator', 'stranger', 'team'].map((name) => [name, [name, '']])),
};

const AUDIT_POLICY = {
  apiVersion: 'audit.k8s.io/v1',
  kind: 'Policy',
  omitStages: ['RequestReceived'],
  rules: [
    { level: 'Metadata', users: ['admin'] },
    { level: 'Metadata', userGroups: ['system:serviceaccounts:countersign'] },
  ],
};

/** etcd, the API server with RBAC on, the controller manager and the scheduler. */
export class ControlPlane {
  server = `https://${NODE_IP}:6443`;
  #daemons = {};

  static async start(logs) {
    const tls = await issueCertificate([NODE_IP, API_SERVICE_IP], 86_400_000);
    const plane = Object.assign(new ControlPlane(), { logs, ca: tls.ca });
    const tokens = Object.fromEntries(Object.keys(USERS).map((name) => [name, randomUUID()]));
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    plane.directory = scratch({
      'ca.crt': tls.ca,
      'tls.crt': tls.cert,
      'tls.key': tls.key,
      'account.key': privateKey.export({ type: 'sec1', format: 'pem' }),
      'audit.yaml': AUDIT_POLICY,
      'tokens.csv': Object.entries(USERS)
        .map(([name, [user, group]]) => `${tokens[name]},${user},${user}${group && `,${group}`}\n`)
        .join(''),
    });
    plane.adminToken = tokens.admin;
    plane.auditLog = path.join(logs, 'audit.log');
    plane.kubeconfigs = Object.fromEntries(
      Object.entries(tokens).map(([name, token]) => [
        name,
        kubeconfigFile({ server: plane.server, ca: tls.ca, token }),
      ]),
    );
    plane.#start('etcd', 'etcd', { 'data-dir': 'etcd', 'unsafe-no-fsync': true });
    await plane.startApiServer();
    const alone = { 'leader-elect': false, 'secure-port': 0 };
    plane.#start('kube-scheduler', tool('kube-scheduler'), {
      ...alone,
      kubeconfig: plane.kubeconfigs['kube-scheduler'],
    });
    plane.#start('kube-controller-manager', tool('kube-controller-manager'), {
      ...alone,
      kubeconfig: plane.kubeconfigs['kube-controller-manager'],
      'use-service-account-credentials': true,
      'root-ca-file': 'ca.crt',
      'flex-volume-plugin-dir': 'volume-plugins',
    });
    return plane;
  }

  async startApiServer() {
    this.#start('kube-apiserver', tool('kube-apiserver'), {
      'etcd-servers': 'http://127.0.0.1:2379',
      'advertise-address': NODE_IP,
      'tls-cert-file': 'tls.crt',
      'tls-private-key-file': 'tls.key',
      'token-auth-file': 'tokens.csv',
      'authorization-mode': 'Node,RBAC',
      'service-account-issuer': 'https://cluster.example',
      'service-account-key-file': 'account.key',
      'service-account-signing-key-file': 'account.key',
      'service-cluster-ip-range': SERVICE_RANGE,
      'kubelet-preferred-address-types': 'InternalIP',
      'audit-policy-file': 'audit.yaml',
      'audit-log-path': this.auditLog,
    });
    const readyz = ['--kubeconfig', this.kubeconfigs.admin, 'get', '--raw', '/readyz'];
    await until(`the API server (see ${this.logs})`, () => must(tool('kubectl'), readyz), 120_000);
  }

  stopApiServer = () => this.#daemons['kube-apiserver'].stop();
  stop = () => Promise.all(Object.values(this.#daemons).map((daemon) => daemon.stop()));

  #start(name, command, flags) {
    const log = openSync(path.join(this.logs, `${name}.log`), 'a');
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    this.#daemons[name] = start(command, args, { cwd: this.directory, stdio: ['ignore', log, log] });
  }
}
