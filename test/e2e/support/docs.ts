import { chmodSync, symlinkSync } from 'node:fs';
import path from 'node:path';
import { BIN, PROJECT, run, scratch } from '../../support/process.ts';
import { tool } from './tools.ts';

/**
 * A reader's shell, with the commands on its PATH and the charts in its folder. `etcContainers` is its /etc/containers.
 * Gives a function that runs a block of the docs, and returns the status of its last line.
 */
export function readersShell({ env, files, etcContainers = scratch() }) {
  const bin = scratch({ countersign: `#!/bin/sh\nexec "${process.execPath}" "${BIN}" "$@"\n` });
  chmodSync(path.join(bin, 'countersign'), 0o755);
  for (const name of ['helm', 'kubectl', 'cosign', 'notation']) symlinkSync(tool(name), path.join(bin, name));
  const cwd = scratch(files);
  for (const name of ['charts', 'examples']) symlinkSync(path.join(PROJECT, name), path.join(cwd, name));
  const shell = (block) => {
    const script = `mount --bind "${etcContainers}" /etc/containers\n${block}`;
    const options = { cwd, env: { ...env, PATH: `${bin}:${process.env.PATH}` } };
    return run('unshare', ['--mount', 'bash', '-o', 'pipefail', '-c', script], options);
  };
  return Object.assign(shell, { cwd });
}
