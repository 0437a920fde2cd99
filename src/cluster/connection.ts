import { existsSync, readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { homedir } from 'node:os';
import path from 'node:path';
import { Agent } from 'undici';
import { at, InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import type { Connection } from './session.ts';

const SERVICE_ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

/**
 * Finds the API server and its credentials. Uses the first that applies: the given kubeconfig, then `$KUBECONFIG` or
 * ~/.kube/config, then the pod's ServiceAccount.
 */
export async function findConnection(kubeconfig: string | undefined, env = process.env): Promise<Connection> {
  const listed = (env.KUBECONFIG || path.join(homedir(), '.kube/config')).split(path.delimiter);
  // Like kubectl, skip listed files that do not exist.
  const files = kubeconfig === undefined ? listed.filter((file) => existsSync(file)) : [kubeconfig];
  if (files.length > 0) return (await import('./kubeconfig.ts')).fromKubeconfigs(files, env);
  if (env.KUBECONFIG) throw new InputError(`cannot read the kubeconfig: no file of ${quote(env.KUBECONFIG)} exists`);
  if (!env.KUBERNETES_SERVICE_HOST) throw new InputError('no cluster is configured; give --kubeconfig');
  return fromServiceAccount(env.KUBERNETES_SERVICE_HOST, env.KUBERNETES_SERVICE_PORT ?? '443');
}

/**
 * Reads the in-cluster credentials directly: three files are not worth the memory that @kubernetes/client-node takes.
 */
function fromServiceAccount(host: string, port: string): Connection {
  const read = (name: string): string =>
    at("cannot read the pod's ServiceAccount", () => readFileSync(path.join(SERVICE_ACCOUNT, name), 'utf8').trim());
  return {
    server: `https://${isIPv6(host) ? `[${host}]` : host}:${port}`,
    namespace: read('namespace'),
    authenticate: () =>
      Promise.resolve({
        headers: { authorization: `Bearer ${read('token')}` },
        dispatcher: new Agent({ connect: { ca: read('ca.crt') } }),
      }),
  };
}
