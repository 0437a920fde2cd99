import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import path from 'node:path';
import { must, PROJECT, run } from '../../support/process.ts';

export const CACHE = path.join(process.env.XDG_CACHE_HOME ?? path.join(homedir(), '.cache'), 'countersign-e2e');

/** The Go module under test/tools that pins each tool. */
const MODULES = {
  'kube-apiserver': 'kubernetes',
  'kube-controller-manager': 'kubernetes',
  'kube-scheduler': 'kubernetes',
  'kube-proxy': 'kubernetes',
  kubelet: 'kubernetes',
  kubectl: 'kubernetes',
  cosign: 'cosign',
  'referrers-registry': 'cosign',
  fulcio: 'cosign',
  // Rekor v2, which Go names after its back end.
  posix: 'cosign',
  'timestamp-server': 'cosign',
  helm: 'helm',
  actionlint: 'actionlint',
  notation: 'notation',
};

/** Debian's packages, each with a command or file that it brings. */
const PACKAGES = {
  'docker-registry': 'docker-registry',
  skopeo: 'skopeo',
  gnupg: 'gpg',
  sq: 'sq',
  openssl: 'openssl',
  'etcd-server': 'etcd',
  buildah: 'buildah',
  podman: 'podman',
  chromium: 'chromium',
  'apache2-utils': 'htpasswd',
  iproute2: 'ip',
  git: 'git',
  curl: 'curl',
  'busybox-static': '/usr/share/doc/busybox-static',
  containerd: 'containerd',
  'containernetworking-plugins': '/usr/lib/cni/bridge',
  'dnsmasq-base': 'dnsmasq',
  iptables: 'iptables',
  runc: 'runc',
  prometheus: 'promtool',
  'python3-venv': '/usr/share/doc/python3-venv',
};

export function onPath(command) {
  return process.env.PATH.split(':')
    .map((directory) => path.resolve(directory, command))
    .find(existsSync);
}

function buildDirectory(module) {
  const source = path.join(PROJECT, 'test/tools', module);
  const files = readdirSync(source, { recursive: true }).filter((name) => /\.(go|mod|sum)$/.test(name));
  const hash = files
    .sort()
    .reduce((sum, name) => sum.update(readFileSync(path.join(source, name))), createHash('sha256'));
  return path.join(CACHE, 'tools', `${module}-${hash.digest('hex').slice(0, 12)}`);
}

export const tool = (name) => path.join(buildDirectory(MODULES[name]), name);

export const toolsFor = ({ needsCluster }) =>
  Object.keys(MODULES).filter((name) => needsCluster || MODULES[name] !== 'kubernetes');

export async function buildTools(names = Object.keys(MODULES)) {
  for (const module of new Set(names.map((name) => MODULES[name]))) {
    const [cwd, directory] = [path.join(PROJECT, 'test/tools', module), buildDirectory(module)];
    if (existsSync(directory)) continue;
    console.log(`building test/tools/${module}, which takes minutes the first time`);
    // Kubernetes learns its own version from the linker.
    const version = /k8s\.io\/kubernetes (v\S+)/.exec(readFileSync(path.join(cwd, 'go.mod'), 'utf8'))?.[1];
    const flags = `-s -w${version ? ` -X k8s.io/component-base/version.gitVersion=${version}` : ''}`;
    rmSync(`${directory}.partial`, { recursive: true, force: true });
    mkdirSync(`${directory}.partial`, { recursive: true });
    // No debugging data, and a compiler that seldom collects garbage: both shorten the build.
    const args = ['build', '-gcflags=all=-dwarf=false', '-ldflags', flags, '-o', `${directory}.partial`, 'tool'];
    await must('go', args, { cwd, inherit: true, env: { GOGC: '400' } });
    renameSync(`${directory}.partial`, directory);
  }
}

const REQUIREMENTS = path.join(PROJECT, 'test/tools/python/requirements.txt');
const PYTHON = path.join(
  CACHE,
  'tools',
  `python-${createHash('sha256').update(readFileSync(REQUIREMENTS)).digest('hex').slice(0, 12)}`,
);

/** `moto_server` or `bao`. */
export const pythonTool = (name) => path.join(PYTHON, 'bin', name);

export async function installPythonTools() {
  if (existsSync(path.join(PYTHON, 'done'))) return;
  await must('python3', ['-m', 'venv', '--clear', PYTHON], { inherit: true });
  await must(pythonTool('pip'), ['install', '--quiet', '--requirement', REQUIREMENTS], { inherit: true });
  writeFileSync(path.join(PYTHON, 'done'), '');
}

export async function installPackages(packages = PACKAGES) {
  const missing = Object.keys(packages).filter((name) => !onPath(packages[name]));
  if (missing.length === 0) return;
  if (process.getuid() !== 0) throw new Error(`first run: sudo apt-get install ${missing.join(' ')}`);
  console.log(`installing ${missing.join(', ')}`);
  const options = { inherit: true, env: { DEBIAN_FRONTEND: 'noninteractive' } };
  await must('apt-get', ['update'], options);
  // Several of them would start a service on this machine, unless this hook forbids it.
  const hook = '/usr/sbin/policy-rc.d';
  const hasHook = existsSync(hook);
  if (!hasHook) writeFileSync(hook, '#!/bin/sh\nexit 101\n', { mode: 0o755 });
  try {
    await must('apt-get', ['install', '--yes', '--no-install-recommends', ...missing], options);
  } finally {
    if (!hasHook) rmSync(hook);
  }
}

/** Runs a command in network and mount namespaces of its own, where nothing but loopback exists. */
export async function runIsolated(command, args, env) {
  const asRoot = process.getuid() === 0 ? [] : ['--map-root-user'];
  const unshare = [...asRoot, '--net', '--mount', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh', command, ...args];
  return (
    await run('unshare', unshare, {
      inherit: true,
      env: { ...env, COUNTERSIGN_TEST_ISOLATED: '1' },
      stdio: 'inherit',
      cwd: PROJECT,
    })
  ).status;
}
