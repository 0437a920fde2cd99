// No base image can be pulled here, so the Dockerfile is built on stand-ins made from this machine's Node.
import { createHash } from 'node:crypto';
import {
  chmodSync,
  cpSync,
  existsSync,
  globSync,
  mkdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
} from 'node:fs';
import path from 'node:path';
import { must, PROJECT, scratch } from '../../support/process.ts';
import { CACHE, onPath } from './tools.ts';

/** The commit whose policy ConfigMaps, TLS Secret and chart every later release must take over. */
export const FIRST_RELEASE = 'bb095d35959b7bbde73db10b517a034fcfc6afc3';
export const LAST_RELEASE = 'c77804b6f363a2d6aa0b6e1b61604e235f72d256';
export const NPM_CACHE = path.join(CACHE, 'npm');

export async function sourceOfRelease(commit) {
  const source = scratch();
  await must('git', ['archive', '--output', path.join(source, 'source.tar'), commit], {
    cwd: PROJECT,
    inherit: true,
  });
  await must('tar', ['--extract', '--file', 'source.tar'], { cwd: source });
  return source;
}

/** Fills a cache from which every release's image can be built once the suite is cut off from the network. */
export async function fillNpmCache() {
  for (const source of [PROJECT, await sourceOfRelease(FIRST_RELEASE), await sourceOfRelease(LAST_RELEASE)]) {
    const manifests = ['package.json', 'package-lock.json'].map((name) => [
      name,
      readFileSync(path.join(source, name)),
    ]);
    const cwd = scratch(Object.fromEntries(manifests));
    await must('npm', ['ci', '--ignore-scripts', '--prefer-offline', '--cache', NPM_CACHE], { cwd, inherit: true });
  }
}

/** The image of the working tree, or of a release's commit, as an OCI layout. It is built again only if its source changes. */
export async function builtImage(commit) {
  const source = commit ? await sourceOfRelease(commit) : PROJECT;
  const inputs = globSync(['Dockerfile', '*.json', 'esbuild.config.js', 'src/**/*.{ts,json,js,css}'], {
    cwd: source,
  }).sort();
  const hash = inputs.reduce(
    (sum, file) => sum.update(file).update(readFileSync(path.join(source, file))),
    createHash('sha256'),
  );
  const folder = path.join(CACHE, 'images', commit ?? 'working-tree');
  const directory = path.join(folder, hash.digest('hex').slice(0, 12));
  if (!existsSync(directory)) {
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder, { recursive: true });
    await build(source, `${directory}.partial`);
    renameSync(`${directory}.partial`, directory);
  }
  const readJson = (...file) => JSON.parse(readFileSync(path.join(...file), 'utf8'));
  const [{ digest }] = readJson(directory, 'index.json').manifests;
  return { layout: { directory, digest }, version: readJson(source, 'package.json').version };
}

/** A buildah with a store of its own. */
export function newBuildah(cwd) {
  const storage = ['--root', scratch(), '--runroot', scratch(), '--storage-driver', 'vfs'];
  return async (...args) =>
    (await must('buildah', [...storage, ...args], { cwd, env: { BUILDAH_ISOLATION: 'chroot' } })).trim();
}

async function build(source, layout) {
  const buildah = newBuildah();
  // Like distroless, the runtime has Node at /nodejs/bin/node, its libraries, and no shell.
  const base = await buildah('from', 'scratch');
  const root = await buildah('mount', base);
  const copy = (from, to) => cpSync(realpathSync(from), path.join(root, to), { recursive: true });
  copy(process.execPath, '/nodejs/bin/node');
  for (const library of (await must('ldd', [process.execPath])).match(/\/\S+/g)) copy(library, library);
  mkdirSync(path.join(root, 'tmp'));
  chmodSync(path.join(root, 'tmp'), 0o1777);
  await buildah('commit', base, 'runtime');

  copy('/usr/bin/env', '/usr/bin/env');
  copy(path.resolve(realpathSync(onPath('npm')), '../..'), '/nodejs/npm');
  symlinkSync('../npm/bin/npm-cli.js', path.join(root, 'nodejs/bin/npm'));
  const variables = [
    'PATH=/nodejs/bin',
    'HOME=/tmp',
    'npm_config_offline=true',
    'npm_config_cache=/npm-cache',
    `npm_config_registry=${process.env.TEST_NPM_REGISTRY}`,
  ];
  await buildah('config', ...variables.flatMap((variable) => ['--env', variable]), base);
  await buildah('commit', '--rm', base, 'build');

  const bases = ['--build-arg', 'BUILD_IMAGE=localhost/build', '--build-arg', 'RUNTIME_IMAGE=localhost/runtime'];
  await buildah('bud', '--pull-never', ...bases, '--volume', `${NPM_CACHE}:/npm-cache`, '--tag', 'countersign', source);
  await buildah('push', 'countersign', `oci:${layout}:countersign`);
}
