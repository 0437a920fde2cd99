// Selects the cluster and user with kubectl's merge rules, so that an audit targets the same cluster as kubectl.
// @kubernetes/client-node merges files with the opposite precedence, so it is given only the merged result and used
// only to authenticate. The library is large: load this module only through a lazy import.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { HttpMethod, KubeConfig, RequestContext } from '@kubernetes/client-node';
import { Agent } from 'undici';
import { parse } from 'yaml';
import { isLoopbackUrl, Proxies } from '../network/proxies.ts';
import { systemCas } from '../network/system-cas.ts';
import { dig, digList, digString, isObject, type JsonObject } from '../parse/values.ts';
import { at, InputError, messageOf } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';
import type { Connection, Session } from './session.ts';

interface ConfigFile {
  readonly folder: string;
  readonly document: unknown;
}

const PATH_FIELDS = ['certificate-authority', 'client-certificate', 'client-key', 'tokenFile', 'token-file'];
const EXEC_EXTENSION = 'client.authentication.k8s.io/exec';
const EXEC_CLUSTER_FIELDS = [
  'server',
  'tls-server-name',
  'insecure-skip-tls-verify',
  'certificate-authority-data',
  'proxy-url',
  'disable-compression',
];

/** Merges kubeconfig files into a connection to the current context. The first file to set a value wins. */
export function fromKubeconfigs(paths: readonly string[], env: NodeJS.ProcessEnv): Connection {
  const files = paths.map(readConfigFile);
  const current = files.map(({ document }) => digString(document, 'current-context')).find(Boolean);
  const context = findEntry(files, 'context', current);
  const cluster = findEntry(files, 'cluster', digString(context, 'cluster'));
  const user = findEntry(files, 'user', digString(context, 'user'));
  const server = digString(cluster, 'server')
    ?.replace(/^(?!\w+:\/\/)/, 'https://')
    .replace(/\/+$/, '');
  const url = URL.parse(server ?? '');
  if (!server || !url) throw new InputError('the kubeconfig has no current cluster');

  const config = toLibraryConfig(
    { ...cluster, ...connectionFields(cluster, url, env), server },
    user,
    execInfo({ ...cluster, server }, user),
  );
  const tokenFile = digString(user, 'tokenFile');
  return {
    server,
    name: digString(context, 'cluster'),
    namespace: digString(context, 'namespace') || undefined,
    async authenticate() {
      const request = new RequestContext(server, HttpMethod.GET);
      await config.applySecurityAuthentication(request);
      if (tokenFile) request.setHeaderParam('Authorization', `Bearer ${readFileSync(tokenFile, 'utf8').trim()}`);
      return {
        headers: { ...request.getHeaders(), ...impersonationHeaders(user) },
        dispatcher: request.getDispatcher() ?? new Agent(),
      };
    },
  };
}

function readConfigFile(file: string): ConfigFile {
  try {
    return {
      folder: path.dirname(file),
      document: parse(decodeText(readFileSync(file)), { uniqueKeys: false, merge: true, logLevel: 'error' }),
    };
  } catch (error) {
    // Keep only the first line: the rest of a YAML error quotes the file, which holds credentials.
    throw new InputError(`cannot read the kubeconfig ${file}: ${messageOf(error).split('\n', 1).join('')}`);
  }
}

/**
 * Returns the first context, cluster or user with this name, or `{}`. Relative paths in the entry are resolved against
 * the folder of the file that defines it.
 */
function findEntry(files: readonly ConfigFile[], kind: string, name: string | undefined): JsonObject {
  for (const { folder, document } of files) {
    const entry = dig(
      digList(document, `${kind}s`).find((each) => name !== undefined && dig(each, 'name') === name),
      kind,
    );
    if (!isObject(entry)) continue;
    for (const field of PATH_FIELDS) {
      const written = digString(entry, field);
      if (written) entry[field] = path.resolve(folder, written);
    }
    const command = digString(entry, 'exec', 'command');
    if (isObject(entry.exec) && command?.includes('/')) entry.exec.command = path.resolve(folder, command);
    return entry;
  }
  return {};
}

/**
 * Returns the cluster fields that reproduce kubectl's defaults: use the proxy environment variables, trust the system
 * CAs if no CA is given, and allow an http:// server.
 */
function connectionFields(cluster: JsonObject, url: URL, env: NodeJS.ProcessEnv): JsonObject {
  const isUnverified = url.protocol === 'http:' || cluster['insecure-skip-tls-verify'] === true;
  const hasCa = Boolean(cluster['certificate-authority'] ?? cluster['certificate-authority-data']);
  return {
    'proxy-url': digString(cluster, 'proxy-url') || (isLoopbackUrl(url) ? undefined : new Proxies(env).for(url)),
    'insecure-skip-tls-verify': isUnverified,
    ...(!hasCa && !isUnverified && { 'certificate-authority-data': btoa(systemCas().join('\n')) }),
  };
}

/** The library sends only the user of `as`, who would then lack the groups that give them their rights. */
function impersonationHeaders(user: JsonObject): Session['headers'] {
  const extras = Object.entries(isObject(user['as-user-extra']) ? user['as-user-extra'] : {});
  const headers: [string, unknown][] = [
    ['Impersonate-Uid', user['as-uid']],
    ['Impersonate-Group', user['as-groups']],
    ...extras.map(([name, values]): [string, unknown] => [`Impersonate-Extra-${encodeURIComponent(name)}`, values]),
  ];
  return Object.fromEntries(headers.flatMap(([name, values]) => (values ? [[name, [values].flat().map(String)]] : [])));
}

/** What an exec plugin finds in KUBERNETES_EXEC_INFO: which version to print and, if it asks, the cluster. */
function execInfo(cluster: JsonObject, user: JsonObject): JsonObject {
  const describeCluster = (): JsonObject => {
    const caFile = digString(cluster, 'certificate-authority');
    const extension = digList(cluster, 'extensions').find((each) => dig(each, 'name') === EXEC_EXTENSION);
    return {
      ...Object.fromEntries(EXEC_CLUSTER_FIELDS.map((field) => [field, cluster[field]])),
      ...(caFile && {
        'certificate-authority-data': at('cannot read the kubeconfig', () => readFileSync(caFile, 'base64')),
      }),
      config: dig(extension, 'extension'),
    };
  };
  const spec = {
    interactive: false,
    ...(dig(user, 'exec', 'provideClusterInfo') === true && { cluster: describeCluster() }),
  };
  return { apiVersion: dig(user, 'exec', 'apiVersion'), kind: 'ExecCredential', spec };
}

function toLibraryConfig(cluster: JsonObject, user: JsonObject, info: JsonObject): KubeConfig {
  const variable = { name: 'KUBERNETES_EXEC_INFO', value: JSON.stringify(info) };
  const exec = isObject(user.exec) ? { ...user.exec, env: [variable, ...digList(user.exec, 'env')] } : undefined;
  const config = new KubeConfig();
  const name = 'current';
  const document = {
    'current-context': name,
    contexts: [{ name, context: { cluster: name, user: name } }],
    clusters: [{ name, cluster }],
    users: [{ name, user: { ...user, exec } }],
  };
  at('cannot read the kubeconfig', () => config.loadFromString(JSON.stringify(document)));
  return config;
}
