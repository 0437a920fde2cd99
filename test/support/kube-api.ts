import { randomUUID } from 'node:crypto';
import { json } from 'node:stream/consumers';
import { toBytes } from './judge.ts';
import { scratchFile } from './process.ts';
import { listen } from './registry.ts';
import { localCertificate } from './webhook.ts';

const RESOURCE = /^\/(?:api\/v1|apis\/[^/]+\/[^/]+)(?:\/namespaces\/([^/]+)(?=\/))?(?:\/([^/]+))?(?:\/([^/]+))?$/;

export function policyConfigMap(namespace, name, files) {
  const binaryData = Object.fromEntries(
    Object.entries(files).map(([file, content]) => [file, Buffer.from(toBytes(content)).toString('base64')]),
  );
  return {
    apiVersion: 'v1',
    kind: 'ConfigMap',
    metadata: { namespace, name, labels: { 'countersign.dev/policy': 'true' } },
    binaryData,
  };
}

export function pullSecret(namespace, name, auths) {
  return {
    apiVersion: 'v1',
    kind: 'Secret',
    type: 'kubernetes.io/dockerconfigjson',
    metadata: { namespace, name },
    data: { '.dockerconfigjson': btoa(JSON.stringify({ auths })) },
  };
}

export function kubeconfigFile({ server, ca, token, namespace }) {
  return scratchFile('kubeconfig', {
    apiVersion: 'v1',
    kind: 'Config',
    'current-context': 'test',
    clusters: [{ name: 'test', cluster: { server, 'certificate-authority-data': btoa(ca) } }],
    users: [{ name: 'test', user: { token } }],
    contexts: [{ name: 'test', context: { cluster: 'test', user: 'test', namespace } }],
  });
}

/** A stand-in API server, for the faults and sizes that the real one in the end-to-end suite cannot be made to show. */
export class FakeKubeApi {
  objects = new Map();
  watchers = new Set();
  requests = [];
  version = 0;
  /** Gets (request, response) first, and returns true if it has dealt with the request. */
  intercept;

  static async start() {
    const api = new FakeKubeApi();
    const tls = await localCertificate();
    Object.assign(api, await listen((request, response) => api.#serve(request, response), tls));
    api.ca = tls.ca;
    api.kubeconfig = kubeconfigFile({ server: `https://127.0.0.1:${api.port}`, ca: tls.ca, token: 'api-token' });
    return api;
  }

  all(plural) {
    if (!this.objects.has(plural)) this.objects.set(plural, new Map());
    return this.objects.get(plural);
  }

  /** With `silently`, no watcher hears of it. */
  put(plural, object, { silently } = {}) {
    const key = `${object.metadata.namespace ?? ''}/${object.metadata.name}`;
    const old = this.all(plural).get(key);
    const { uid = randomUUID(), creationTimestamp = new Date().toISOString() } = old?.metadata ?? {};
    const identity = { uid, creationTimestamp };
    const stored = {
      ...object,
      metadata: { ...identity, ...object.metadata, resourceVersion: String(++this.version) },
    };
    this.all(plural).set(key, stored);
    if (!silently) this.emit(plural, old ? 'MODIFIED' : 'ADDED', stored);
    return stored;
  }

  remove(plural, key, { silently } = {}) {
    const old = this.all(plural).get(key);
    this.all(plural).delete(key);
    if (!silently) this.emit(plural, 'DELETED', old);
  }

  emit(plural, type, object) {
    for (const watcher of this.watchers)
      if (watcher.plural === plural) watcher.response.write(`${JSON.stringify({ type, object })}\n`);
  }

  async #serve(request, response) {
    const { pathname, searchParams: query } = new URL(request.url, this.url);
    this.requests.push(`${request.method} ${pathname}${query.has('watch') ? '?watch' : ''}`);
    if (await this.intercept?.(request, response)) return;
    const send = (status, body = { kind: 'Status', code: status }) =>
      response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
    if (request.headers.authorization !== 'Bearer api-token') return send(401);
    const [, namespace, plural, name] = RESOURCE.exec(pathname) ?? [];
    if (!plural) return send(404);
    if (query.has('watch')) return this.#watch(plural, query, response);
    if (request.method === 'GET' && !name) return send(200, this.#page(plural, namespace, query));
    const body = ['GET', 'DELETE'].includes(request.method) ? undefined : await json(request);
    const existing = this.all(plural).get(`${namespace ?? ''}/${name ?? body.metadata.name}`);
    if (request.method === 'POST') return existing ? send(409) : send(201, this.put(plural, body));
    if (!existing) return send(404);
    if (request.method === 'DELETE') this.remove(plural, `${namespace}/${name}`);
    if (!body) return send(200, existing);
    return body.metadata.resourceVersion === existing.metadata.resourceVersion
      ? send(200, this.put(plural, body))
      : send(409);
  }

  #page(plural, namespace, query) {
    const start = Number(query.get('continue'));
    if (start === 0)
      this[plural] = [...this.all(plural).values()].filter(
        ({ metadata }) => !namespace || metadata.namespace === namespace,
      );
    const end = start + Number(query.get('limit'));
    return {
      items: this[plural].slice(start, end),
      metadata: { resourceVersion: String(this.version), continue: end < this[plural].length ? String(end) : '' },
    };
  }

  #watch(plural, query, response) {
    const watcher = { plural, response };
    response.writeHead(200).flushHeaders();
    for (const object of this.all(plural).values()) {
      if (Number(object.metadata.resourceVersion) > Number(query.get('resourceVersion')))
        response.write(`${JSON.stringify({ type: 'MODIFIED', object })}\n`);
    }
    this.watchers.add(watcher);
    const timer = setTimeout(
      () => this.isSilent || (this.watchers.delete(watcher), response.end()),
      query.get('timeoutSeconds') * 1000,
    );
    response.on('close', () => (clearTimeout(timer), this.watchers.delete(watcher)));
  }
}
