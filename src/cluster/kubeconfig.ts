// Picks the cluster and the user as kubectl does, so that an audit is of the cluster that its user sees. The client
// library merges files the other way round, so it gets only the result, and does the authenticating.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { HttpMethod, KubeConfig, RequestContext } from '@kubernetes/client-node';
import { Agent } from '../network/undici.ts';
import { parse } from 'yaml';
import { Proxies } from '../network/proxies.ts';
import { systemCas } from '../network/system-cas.ts';
import { dig, digList, digString, isObject, type JsonObject } from '../parse/values.ts';
import { at, InputError, messageOf } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';
import type { Connection } from './session.ts';

interface ConfigFile {
  readonly folder: string;
  readonly document: unknown;
}

const PATH_FIELDS = ['certificate-authority', 'client-certificate', 'client-key', 'tokenFile', 'token-file'];

/** The first file that sets something wins. */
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

  const config = toLibraryConfig({ ...cluster, ...connectionFields(cluster, url, env), server }, user);
  const tokenFile = digString(user, 'tokenFile');
  return {
    server,
    name: digString(context, 'cluster'),
    namespace: digString(context, 'namespace') || undefined,
    async authenticate() {
      const request = new RequestContext(server, HttpMethod.GET);
      await config.applySecurityAuthentication(request);
      if (tokenFile) request.setHeaderParam('Authorization', `Bearer ${readFileSync(tokenFile, 'utf8').trim()}`);
      return { headers: request.getHeaders(), dispatcher: request.getDispatcher() ?? new Agent() };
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
    // A YAML error goes on to quote the file, which holds credentials.
    throw new InputError(`cannot read the kubeconfig ${file}: ${messageOf(error).split('\n', 1).join('')}`);
  }
}

/** Its paths are made absolute, since each is relative to the file that holds it. */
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

/** What kubectl does unasked: it heeds the proxy settings, trusts the system's CAs, and speaks plain HTTP if told to. */
function connectionFields(cluster: JsonObject, url: URL, env: NodeJS.ProcessEnv): JsonObject {
  const isLoopback = /^(?:localhost|127\.[\d.]+|\[::1\])$/.test(url.hostname);
  const isUnverified = url.protocol === 'http:' || cluster['insecure-skip-tls-verify'] === true;
  const hasCa = Boolean(cluster['certificate-authority'] ?? cluster['certificate-authority-data']);
  return {
    'proxy-url': digString(cluster, 'proxy-url') || (isLoopback ? undefined : new Proxies(env).for(url)),
    'insecure-skip-tls-verify': isUnverified,
    ...(!hasCa && !isUnverified && { 'certificate-authority-data': btoa(systemCas().join('\n')) }),
  };
}

function toLibraryConfig(cluster: JsonObject, user: JsonObject): KubeConfig {
  // A credential plugin learns from this variable which format to answer in.
  const info = { apiVersion: dig(user, 'exec', 'apiVersion'), kind: 'ExecCredential', spec: { interactive: false } };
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
