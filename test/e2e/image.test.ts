// No base image can be pulled here, so the Dockerfile is built on stand-ins made from this machine's Node.
import { chmodSync, cpSync, existsSync, mkdirSync, realpathSync, symlinkSync } from 'node:fs';
import path from 'node:path';
import { Agent, request } from 'undici';
import { afterAll, expect, test } from 'vitest';
import { gpgSigner } from '../support/gpg.ts';
import { scoped } from '../support/judge.ts';
import { must, PROJECT, scratch, start, until } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { localCertificate, pod, review } from '../support/webhook.ts';
import { NPM_CACHE } from './support/installs.ts';
import { onPath } from './support/tools.ts';

const registry = await Registry.start();
afterAll(registry.close);
const storage = ['--root', scratch(), '--runroot', scratch(), '--storage-driver', 'vfs'];
const buildah = async (...args) =>
  (await must('buildah', [...storage, ...args], { env: { BUILDAH_ISOLATION: 'chroot' } })).trim();

/** An image with Node at /nodejs/bin/node, as in distroless, and whatever `addMore` adds. It has no shell. */
async function makeBase(name, config, addMore) {
  const container = await buildah('from', 'scratch');
  const root = await buildah('mount', container);
  const copy = (from, to) => cpSync(realpathSync(from), path.join(root, to), { recursive: true });
  copy(process.execPath, '/nodejs/bin/node');
  for (const library of (await must('ldd', [process.execPath])).match(/\/\S+/g)) copy(library, library);
  mkdirSync(path.join(root, 'tmp'));
  chmodSync(path.join(root, 'tmp'), 0o1777);
  addMore?.(root, copy);
  await buildah('config', ...config.flatMap((variable) => ['--env', variable]), container);
  await buildah('commit', '--rm', container, name);
}

test('the Dockerfile builds, and its image serves a verdict as a non-root user', async () => {
  await makeBase('runtime', []);
  await makeBase(
    'build',
    [
      'PATH=/nodejs/bin',
      'HOME=/tmp',
      'npm_config_offline=true',
      'npm_config_cache=/npm-cache',
      `npm_config_registry=${process.env.TEST_NPM_REGISTRY}`,
    ],
    (root, copy) => {
      copy('/usr/bin/env', '/usr/bin/env');
      copy(path.resolve(realpathSync(onPath('npm')), '../..'), '/nodejs/npm');
      symlinkSync('../npm/bin/npm-cli.js', path.join(root, 'nodejs/bin/npm'));
    },
  );
  const bases = ['--build-arg', 'BUILD_IMAGE=localhost/build', '--build-arg', 'RUNTIME_IMAGE=localhost/runtime'];
  await buildah(
    'bud',
    '--pull-never',
    ...bases,
    '--volume',
    `${NPM_CACHE}:/npm-cache`,
    '--tag',
    'countersign',
    PROJECT,
  );

  const { config } = JSON.parse(await buildah('inspect', '--type', 'image', 'countersign')).OCIv1;
  expect(config).toMatchObject({ User: '65532:65532', Labels: { 'org.opencontainers.image.licenses': 'Apache-2.0' } });
  const container = await buildah('from', '--pull-never', 'countersign');
  const root = await buildah('mount', container);
  expect(
    ['dist', 'src', 'node_modules/fastify', 'node_modules/typescript', 'node_modules/node'].filter((name) =>
      existsSync(path.join(root, 'app', name)),
    ),
  ).toEqual(['dist', 'node_modules/fastify']);

  const [release, tls] = [await gpgSigner(), await localCertificate()];
  await buildah(
    'copy',
    '--chown',
    config.User,
    container,
    scratch({
      ...registry.policyFiles,
      'policy.json': scoped({}, release.requirement()),
      'tls/crt': tls.cert,
      'tls/key': tls.key,
    }),
    '/policy',
  );
  const serve = [
    ...config.Entrypoint,
    ...config.Cmd,
    '--policy=/policy',
    '--tls-cert=/policy/tls/crt',
    '--tls-key=/policy/tls/key',
    '--shutdown-delay=0',
  ];
  const server = start('buildah', [...storage, 'run', '--isolation', 'chroot', container, '--', ...serve]);
  await until('the image to serve', async () => (await fetch('http://127.0.0.1:8080/readyz')).ok).catch(() =>
    expect.fail(server.stderr + server.stdout),
  );
  const admits = async (image) => {
    const options = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(review(pod(image))),
      dispatcher: new Agent({ connect: { ca: tls.ca } }),
    };
    return (await (await request('https://127.0.0.1:8443/validate', options)).body.json()).response.allowed;
  };
  expect([await admits(await release.sign(registry.push())), await admits(registry.push())]).toEqual([true, false]);
  await server.stop('SIGTERM');
});
