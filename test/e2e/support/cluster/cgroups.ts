import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { until } from '../../../support/process.ts';

const ROOT = '/sys/fs/cgroup';
export const CGROUP_VERSION = existsSync(`${ROOT}/cgroup.controllers`) ? 2 : 1;

const read = (folder, file) => readFileSync(path.join(folder, file), 'utf8').trim();
const write = (folder, file, text) => writeFileSync(path.join(folder, file), text);

/** Makes the cgroups that a node runs in, and returns their folders. */
export const makeCgroups = (name) => (CGROUP_VERSION === 2 ? [underRoot(name)] : underOwn(name));

/** Version 1 has a hierarchy for each controller. Below this process's cgroups, its limits hold for the node too. */
function underOwn(name) {
  return read('/proc/self', 'cgroup')
    .split('\n')
    .flatMap((line) => {
      const [, hierarchy, own] = line.split(':');
      const parent = path.join(ROOT, hierarchy.replace('name=', ''), own);
      if (hierarchy === '' || !existsSync(parent)) return [];
      const folder = path.join(parent, name);
      mkdirSync(folder);
      // A cpuset takes no process until it has processors and memory.
      for (const file of hierarchy === 'cpuset' ? ['cpuset.cpus', 'cpuset.mems'] : [])
        write(folder, file, read(parent, file));
      return folder;
    });
}

/** In version 2, a cgroup with processes in it passes no controllers on, so the node's goes under the root. */
function underRoot(name) {
  // A container's root is an ordinary cgroup, which has a type. Its processes must move out first.
  if (existsSync(`${ROOT}/cgroup.type`)) {
    mkdirSync(`${ROOT}/init`, { recursive: true });
    for (const pid of read(ROOT, 'cgroup.procs').match(/[1-9]\d*/g) ?? []) {
      if (existsSync(`/proc/${pid}`)) write(`${ROOT}/init`, 'cgroup.procs', pid);
    }
  }
  write(ROOT, 'cgroup.subtree_control', read(ROOT, 'cgroup.controllers').replace(/\S+/g, '+$&'));
  mkdirSync(path.join(ROOT, name));
  return path.join(ROOT, name);
}

/** A cgroup can go only once its last process has. */
export async function removeCgroups(folders) {
  const remove = (folder) => {
    for (const entry of readdirSync(folder, { withFileTypes: true }))
      if (entry.isDirectory()) remove(path.join(folder, entry.name));
    rmdirSync(folder);
    return true;
  };
  for (const folder of folders) await until(`${folder} to empty`, () => remove(folder));
}
