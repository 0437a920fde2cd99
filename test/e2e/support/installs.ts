import { cpSync, existsSync, readFileSync, rmSync } from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { must, PROJECT, scratch } from '../../support/process.ts';
import { CACHE } from './tools.ts';

export const NPM_CACHE = path.join(CACHE, 'npm');
const npm = (cwd, ...args) => must('npm', args, { cwd, inherit: true });

/**
 * The steps that need npm's registry, done before the suite is cut off from the network: installing the package both
 * ways, and filling a cache from which the image can be built offline. Returns the folder of the installs.
 */
export async function prepareInstalls() {
  const [copy, installs] = [scratch(), scratch({ 'pack/package.json': {}, 'git/package.json': {} })];
  const files = await must('git', ['ls-files', '--cached', '--others', '--exclude-standard'], {
    cwd: PROJECT,
    inherit: true,
  });
  for (const file of files.split('\n'))
    if (file && existsSync(path.join(PROJECT, file))) cpSync(path.join(PROJECT, file), path.join(copy, file));
  for (const args of [
    ['init'],
    ['add', '.'],
    ['-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-m', 'test'],
  ])
    await must('git', args, { cwd: copy });

  console.log('installing the package from npm pack and from a git URL');
  await npm(PROJECT, 'pack', '--pack-destination', installs);
  const { name, version } = JSON.parse(readFileSync(path.join(PROJECT, 'package.json'), 'utf8'));
  await npm(path.join(installs, 'pack'), 'install', path.join(installs, `${name}-${version}.tgz`));
  await npm(path.join(installs, 'git'), 'install', `git+${pathToFileURL(copy)}`);
  await npm(copy, 'ci', '--ignore-scripts', '--cache', NPM_CACHE);
  rmSync(copy, { recursive: true });
  return installs;
}
