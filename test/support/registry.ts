import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

export const MANIFEST = 'application/vnd.oci.image.manifest.v1+json';
export const INDEX = 'application/vnd.oci.image.index.v1+json';
export const digestOf = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`;
export const toJson = (value) => Buffer.from(typeof value === 'string' ? value : JSON.stringify(value));

/** Starts a server on a free port: of loopback, or of the test cluster's node. */
export async function listen(handler, tls, { name = 'localhost', address = '127.0.0.1' } = {}) {
  const server = tls ? https.createServer(tls, handler) : http.createServer(handler);
  server.keepAliveTimeout = 120_000;
  await once(server.listen(0, address), 'listening');
  const { port } = server.address();
  const close = () => new Promise((closed) => server.close(closed).closeAllConnections());
  return { server, port, host: `${name}:${port}`, url: `${tls ? 'https' : 'http'}://${name}:${port}`, close };
}

/**
 * An in-memory registry with a lookaside under /lookaside.
 * Options: tls, at ({name, address}), auth ('basic' or 'bearer'), users ({name: password}), referrers, pageSize, extension.
 */
export class Registry {
  routes = new Map();
  referrers = new Map();
  tokens = new Map();
  /** Each request as {method, path, authorization, at}. */
  requests = [];
  delayMs = 0;
  /** Gets (request, response) first, and returns true if it has dealt with the request. */
  intercept;

  static async start(options = {}) {
    const registry = new Registry();
    registry.options = { referrers: true, pageSize: Infinity, ...options };
    return Object.assign(
      registry,
      await listen((request, response) => registry.#serve(request, response), options.tls, options.at),
    );
  }

  putBlob(path, bytes, mediaType = 'application/octet-stream') {
    const digest = digestOf(bytes);
    this.routes.set(`/v2/${path}/blobs/${digest}`, { bytes });
    return { mediaType, digest, size: bytes.length };
  }

  putManifest(path, tag, document, mediaType = document.mediaType) {
    const bytes = toJson(document);
    const digest = digestOf(bytes);
    const route = { bytes, headers: { 'content-type': mediaType, 'docker-content-digest': digest } };
    for (const name of [digest, ...(tag ? [tag] : [])]) this.routes.set(`/v2/${path}/manifests/${name}`, route);
    const name = `${this.host}/${path}`;
    const descriptor = { mediaType, digest, size: bytes.length };
    return {
      registry: this,
      path,
      name,
      tag,
      digest,
      descriptor,
      ref: `${name}:${tag}`,
      byDigest: `${name}@${digest}`,
      pinned: `${name}:${tag}@${digest}`,
    };
  }

  /** Pushes a new image, unlike any other. */
  push(path = `team/app-${randomUUID().slice(0, 8)}`, tag = '1.0', { user = '1000', config } = {}) {
    const blob = config ?? {
      architecture: 'amd64',
      os: 'linux',
      config: { User: user },
      rootfs: { type: 'layers', diff_ids: [] },
      author: randomUUID(),
    };
    const descriptor = this.putBlob(path, toJson(blob), 'application/vnd.oci.image.config.v1+json');
    return this.putManifest(path, tag, { schemaVersion: 2, mediaType: MANIFEST, config: descriptor, layers: [] });
  }

  /** Pushes an index with a new image for each platform, such as 'linux/arm/v7' or undefined. */
  pushIndex(platforms = ['linux/amd64', 'linux/arm64'], options = {}) {
    const path = `team/multi-${randomUUID().slice(0, 8)}`;
    const images = platforms.map((platform) => this.push(path, null, options[platform]));
    const manifests = images.map(({ descriptor }, index) => {
      const [os, architecture, variant] = platforms[index]?.split('/') ?? [];
      return { ...descriptor, platform: os && { os, architecture, variant } };
    });
    const index = this.putManifest(path, '1.0', { schemaVersion: 2, mediaType: INDEX, manifests });
    return { ...index, images: images.map((image) => ({ ...image, ref: index.ref })) };
  }

  retag(image, tag) {
    this.routes.set(
      `/v2/${image.path}/manifests/${tag}`,
      this.routes.get(`/v2/${image.path}/manifests/${image.digest}`),
    );
    return { ...image, tag, ref: `${image.name}:${tag}`, pinned: `${image.name}:${tag}@${image.digest}` };
  }

  lookasidePath({ path, digest }, number) {
    return `/lookaside/${path}@${digest.replace(':', '=')}/signature-${number}`;
  }

  addLookaside(image, bytes) {
    let number = 1;
    while (this.routes.has(this.lookasidePath(image, number))) number++;
    this.routes.set(this.lookasidePath(image, number), { bytes });
  }

  setExtension({ path, digest }, signatures) {
    this.routes.set(`/extensions/v2/${path}/signatures/${digest}`, { bytes: toJson({ signatures }) });
  }

  /** Adds a layer ({bytes, mediaType, annotations}) to the image's .sig or .att tag. */
  addLayer({ path, digest }, suffix, { bytes, mediaType, annotations }) {
    const tag = `${digest.replace(':', '-')}.${suffix}`;
    const old = this.routes.get(`/v2/${path}/manifests/${tag}`);
    const layers = [
      ...(old ? JSON.parse(old.bytes).layers : []),
      { ...this.putBlob(path, bytes, mediaType), annotations },
    ];
    this.putManifest(path, tag, {
      schemaVersion: 2,
      mediaType: MANIFEST,
      config: this.putBlob(path, toJson({})),
      layers,
    });
  }

  /** Like old cosign, this lists the referrer under a label that says nothing. */
  addReferrer({ path, digest, descriptor: subject }, { bytes, mediaType, annotations }) {
    const layers = [{ ...this.putBlob(path, bytes, mediaType), annotations }];
    const referrer = this.putManifest(path, null, {
      schemaVersion: 2,
      mediaType: MANIFEST,
      config: this.putBlob(path, toJson({})),
      layers,
      subject,
    });
    const key = `/v2/${path}/referrers/${digest}`;
    const manifests = [
      ...(this.referrers.get(key) ?? []),
      { ...referrer.descriptor, artifactType: 'application/vnd.oci.empty.v1+json' },
    ];
    this.referrers.set(key, manifests);
    if (!this.options.referrers)
      this.putManifest(path, digest.replace(':', '-'), { schemaVersion: 2, mediaType: INDEX, manifests });
    return referrer;
  }

  /** The files that let a policy reach this registry. */
  get policyFiles() {
    return {
      'registries.conf': `[[registry]]\nlocation = "${this.host}"\ninsecure = true\n`,
      'stores.yaml': `default-docker:\n  lookaside: ${this.url}/lookaside\n`,
    };
  }

  async #serve(request, response) {
    const url = new URL(request.url, this.url);
    const path = decodeURIComponent(url.pathname);
    this.requests.push({
      method: request.method,
      path,
      authorization: request.headers.authorization,
      at: performance.now(),
    });
    if (this.delayMs) await sleep(this.delayMs);
    if (await this.intercept?.(request, response)) return;
    if (this.options.extension) response.setHeader('x-registry-supports-signatures', '1');
    if (path === '/token') return this.#issueToken(request, url, response);
    if (!path.startsWith('/lookaside/') && !this.#isAuthorized(request, path)) {
      const challenge =
        this.options.auth === 'basic'
          ? 'Basic realm="registry"'
          : `Bearer realm="${this.options.realm ?? `${this.url}/token`}",service="test"`;
      return response.writeHead(401, { 'www-authenticate': challenge }).end();
    }
    if (path === '/v2/') return response.end('{}');
    if (path.includes('/referrers/') && this.options.referrers) return this.#listReferrers(path, url, response);
    const route = this.routes.get(path);
    if (!route) return response.writeHead(404).end('{"errors":[{"code":"MANIFEST_UNKNOWN"}]}');
    response
      .writeHead(route.status ?? 200, { 'content-length': route.bytes.length, ...route.headers })
      .end(route.bytes);
  }

  #listReferrers(path, url, response) {
    const all = this.referrers.get(path) ?? [];
    const start = Number(url.searchParams.get('from'));
    const end = start + this.options.pageSize;
    if (end < all.length) response.setHeader('link', `<${path}?from=${end}>; rel="next"`);
    response
      .writeHead(200, { 'content-type': INDEX })
      .end(toJson({ schemaVersion: 2, manifests: all.slice(start, end) }));
  }

  #isKnownUser(authorization = '') {
    const basic = ([name, password]) => `Basic ${Buffer.from(`${name}:${password}`).toString('base64')}`;
    return !this.options.users || Object.entries(this.options.users).map(basic).includes(authorization);
  }

  #isAuthorized({ headers: { authorization } }, path) {
    if (this.options.auth !== 'bearer') return this.#isKnownUser(authorization);
    const repository = this.tokens.get(authorization);
    return repository !== undefined && path.includes(`/v2/${repository}/`);
  }

  async #issueToken(request, url, response) {
    const form = request.method === 'POST' ? new URLSearchParams(await text(request)) : url.searchParams;
    const isRefresh = form.has('refresh_token') && form.get('refresh_token') === this.options.refreshToken;
    if (!isRefresh && !this.#isKnownUser(request.headers.authorization)) return response.writeHead(401).end();
    const token = randomUUID();
    this.tokens.set(`Bearer ${token}`, form.get('scope').split(':')[1]);
    response.end(toJson(isRefresh ? { access_token: token } : { token, expires_in: 300 }));
  }
}
