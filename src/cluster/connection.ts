import { existsSync, readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { homedir } from 'node:os';
import path from 'node:path';
import { Agent, type Dispatcher } from 'undici';
import { at, InputError, messageOf } from '../support/errors.ts';

export interface Session {
  readonly headers: Record<string, string>;
  readonly dispatcher: Dispatcher;
}

/** Where the API server is, and how to authenticate to it. */
export interface Connection {
  readonly server: string;
  /** The pod's namespace, or that of the kubeconfig's context. */
  readonly namespace: string | undefined;
  authenticate(): Promise<Session>;
}

const SERVICE_ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

export async function findConnection(kubeconfig: string | undefined, env = process.env): Promise<Connection> {
  if (kubeconfig !== undefined || env.KUBECONFIG || existsSync(path.join(homedir(), '.kube/config')))
    return fromKubeconfig(kubeconfig);
  if (!env.KUBERNETES_SERVICE_HOST) throw new InputError('no cluster is configured; give --kubeconfig');
  return fromServiceAccount(env.KUBERNETES_SERVICE_HOST, env.KUBERNETES_SERVICE_PORT ?? '443');
}

/** In a pod this is three files, which is not worth the memory that the client library takes to load. */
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

async function fromKubeconfig(file: string | undefined): Promise<Connection> {
  const { KubeConfig } = await import('@kubernetes/client-node/dist/config.js');
  const { HttpMethod, RequestContext } = await import('@kubernetes/client-node/dist/gen/http/http.js');
  const config = new KubeConfig();
  try {
    if (file === undefined) config.loadFromDefault();
    else config.loadFromFile(file);
  } catch (error) {
    // A YAML error goes on to quote the file, which holds credentials.
    throw new InputError(`cannot read the kubeconfig: ${messageOf(error).split('\n', 1).join('')}`);
  }
  const server = config.getCurrentCluster()?.server.replace(/\/+$/, '');
  if (!server) throw new InputError('the kubeconfig has no current cluster');
  return {
    server,
    namespace: config.getContextObject(config.getCurrentContext())?.namespace,
    async authenticate() {
      const context = new RequestContext(server, HttpMethod.GET);
      await config.applySecurityAuthentication(context);
      return { headers: context.getHeaders(), dispatcher: context.getDispatcher() ?? new Agent() };
    },
  };
}
