import { cpSync, existsSync, readFileSync, rmSync } from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { must, PROJECT, scratch } from '../../support/process.ts';

const npm = (cwd, ...args) => must('npm', args, { cwd, inherit: true });

/**
 * Installs the package both ways, which needs npm's registry, before the suite is cut off from the network. Returns
 * the folder of the installs.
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
  rmSync(copy, { recursive: true });
  return installs;
}
