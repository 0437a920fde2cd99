import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { chmodSync, readFileSync, symlinkSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { Agent, request } from 'undici';
import { issueCertificate } from '../../../src/tls/issue.ts';
import { freePort, must, scratch, scratchFile, start, until } from '../../support/process.ts';
import { digestOf, listen, MANIFEST, toJson } from '../../support/registry.ts';
import { onPath, tool } from './tools.ts';

const LOGIN = 'robot:top-secret';

/** A layer with a shell in it. */
function shellLayer() {
  const root = scratch({ 'bin/busybox': readFileSync(onPath('busybox')) });
  chmodSync(path.join(root, 'bin/busybox'), 0o755);
  for (const applet of ['sh', 'sleep']) symlinkSync('busybox', path.join(root, 'bin', applet));
  const tar = execFileSync('tar', ['--create', 'bin'], { cwd: root, maxBuffer: 2 ** 26 });
  return { tar, layer: gzipSync(tar, { level: 1 }) };
}
let shell;

/** An OCI layout with one new image, for skopeo to copy. It idles until it is told to stop. */
function newLayout() {
  const { tar, layer } = (shell ??= shellLayer());
  const config = toJson({
    architecture: process.arch.replace('x64', 'amd64'),
    os: 'linux',
    author: randomUUID(),
    config: { Env: ['PATH=/bin'], Cmd: ['sh', '-c', 'trap "exit 0" TERM; sleep 86400 & wait'] },
    rootfs: { type: 'layers', diff_ids: [digestOf(tar)] },
  });
  const describe = (bytes, mediaType) => ({ mediaType, digest: digestOf(bytes), size: bytes.length });
  const manifest = toJson({
    schemaVersion: 2,
    mediaType: MANIFEST,
    config: describe(config, 'application/vnd.oci.image.config.v1+json'),
    layers: [describe(layer, 'application/vnd.oci.image.layer.v1.tar+gzip')],
  });
  const blobs = Object.fromEntries(
    [layer, config, manifest].map((bytes) => [`blobs/${digestOf(bytes).replace(':', '/')}`, bytes]),
  );
  return {
    digest: digestOf(manifest),
    directory: scratch({
      ...blobs,
      'oci-layout': { imageLayoutVersion: '1.0.0' },
      'index.json': { schemaVersion: 2, manifests: [describe(manifest, MANIFEST)] },
    }),
  };
}

/** A real registry, with a lookaside that skopeo writes to and a web server publishes. */
export class RealRegistry {
  /** Debian's registry, with TLS and, unless `isOpen`, a password. It has no referrers API. */
  static async distribution({ name = 'localhost', address = '127.0.0.1', port, isOpen, tls, login = LOGIN } = {}) {
    port ??= await freePort();
    // The policy commands warn of a CA that expires soon.
    tls ??= await issueCertificate([name, address], 365 * 86_400_000);
    const directory = scratch({
      'tls.crt': tls.cert,
      'tls.key': tls.key,
      passwords: await must('htpasswd', ['-nbB', '-C', '4', ...login.split(':')]),
    });
    const file = (name) => path.join(directory, name);
    const config = {
      version: 0.1,
      storage: { filesystem: { rootdirectory: file('data') } },
      auth: isOpen ? undefined : { htpasswd: { realm: 'test', path: file('passwords') } },
      http: { addr: `${address}:${port}`, tls: { certificate: file('tls.crt'), key: file('tls.key') } },
    };
    return RealRegistry.#around(
      start('docker-registry', ['serve', scratchFile('config.yml', config)], { stdio: 'ignore' }),
      port,
      tls,
      { name, address, login },
    );
  }

  /** go-containerregistry's, over plain HTTP, with the referrers API. */
  static async withReferrers() {
    const port = await freePort();
    return RealRegistry.#around(
      start(tool('referrers-registry'), ['-listen', `127.0.0.1:${port}`], { stdio: 'ignore' }),
      port,
    );
  }

  static async #around(server, port, tls, place = { name: 'localhost' }) {
    const registry = Object.assign(new RealRegistry(), {
      tls,
      host: port === 443 ? place.name : `${place.name}:${port}`,
      signatures: scratch(),
      dispatcher: new Agent({ connect: { ca: tls?.ca } }),
    });
    const lookaside = await listen(
      ({ url }, response) =>
        readFile(path.join(registry.signatures, decodeURIComponent(url))).then(
          (bytes) => response.end(bytes),
          () => response.writeHead(404).end(),
        ),
      tls,
      place,
    );
    registry.auths = { [registry.host]: { auth: btoa(place.login ?? LOGIN) } };
    registry.home = scratch({
      'config.json': { auths: registry.auths },
      'certs/ca.crt': tls?.ca,
      'registries.d/staging.yaml': {
        'default-docker': { 'lookaside-staging': pathToFileURL(registry.signatures).href },
      },
    });
    registry.env = { DOCKER_CONFIG: registry.home, REGISTRY_AUTH_FILE: path.join(registry.home, 'config.json') };
    registry.policyFiles = {
      'stores.yaml': `default-docker:\n  lookaside: ${lookaside.url}\n`,
      ...(tls
        ? { 'countersign.yaml': { registryCAs: [{ caData: tls.ca }] } }
        : { 'registries.conf': `[[registry]]\nlocation = "${registry.host}"\ninsecure = true\n` }),
    };
    registry.stop = () => Promise.all([server.stop(), lookaside.close()]);
    await until('the registry', async () => (await registry.call('/v2/')).status === 200);
    return registry;
  }

  async call(route, { headers, ...options } = {}) {
    const url = new URL(route, `${this.tls ? 'https' : 'http'}://${this.host}`);
    const answer = await request(url, {
      ...options,
      dispatcher: this.dispatcher,
      headers: { authorization: `Basic ${this.auths[this.host].auth}`, ...headers },
    });
    return { status: answer.statusCode, headers: answer.headers, bytes: Buffer.from(await answer.body.arrayBuffer()) };
  }

  /** Pushes a new image with skopeo, or `from` under another name. `signBy` is a key from gnupg.ts. */
  async push(repository = `team/app-${randomUUID().slice(0, 8)}`, tag = '1.0', { signBy, from } = {}) {
    const layout = from?.layout ?? newLayout();
    const name = `${this.host}/${repository}`;
    const trust = this.tls ? ['--dest-cert-dir', path.join(this.home, 'certs')] : ['--dest-tls-verify=false'];
    const copy = [
      'copy',
      ...trust,
      ...(signBy ? ['--sign-by', signBy.fingerprint] : []),
      `oci:${layout.directory}`,
      `docker://${name}:${tag}`,
    ];
    await must('skopeo', ['--insecure-policy', '--registries.d', path.join(this.home, 'registries.d'), ...copy], {
      env: { ...this.env, ...signBy?.env },
    });
    return {
      registry: this,
      layout,
      path: repository,
      name,
      digest: layout.digest,
      ref: `${name}:${tag}`,
      byDigest: `${name}@${layout.digest}`,
      pinned: `${name}:${tag}@${layout.digest}`,
    };
  }
}
