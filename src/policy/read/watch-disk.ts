import { stat } from 'node:fs/promises';
import { repeat } from '../../concurrency/timing.ts';
import { contentId } from '../../support/bytes.ts';
import { InputError, messageOf } from '../../support/errors.ts';
import type { Log } from '../../support/log.ts';
import type { ActivePolicies } from '../in-force/active-policies.ts';
import type { LoadedPolicy } from '../policy.ts';
import { readPolicySources } from './disk.ts';

export interface DiskWatchOptions {
  readonly store: ActivePolicies;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly onLoaded: (loaded: LoadedPolicy, inForce: LoadedPolicy) => void;
}

const POLL_MS = 1000;

/**
 * Loads the policies at a path, and reloads them whenever they change. Throws if the first load fails or a policy is
 * invalid. Polls, because a mounted ConfigMap is updated by swapping symlinks, which file events miss.
 */
export async function watchPolicyPath(
  policyPath: string,
  { store: activePolicies, log, signal, onLoaded }: DiskWatchOptions,
): Promise<void> {
  let loaded: LoadedPolicy[] = [];
  let keys: string[] = [];
  let seen = '';
  const keyFiles = new Set<string>();

  const poll = async (): Promise<void> => {
    const sources = await readPolicySources(policyPath);
    const stamps = await Promise.all([...keyFiles].map(fileStamp));
    const state = contentId(...stamps, ...sources.flatMap(({ name, files }) => [name, ...[...files].flat()]));
    // While a policy is invalid, reload on every poll. The cause may be a missing key file whose path is not known
    // here.
    if (state === seen && loaded.every(({ valid }) => valid)) return;
    const problems = new Set(loaded.flatMap((policy) => (policy.valid ? [] : policy.problem)));
    const ids = new Set(loaded.flatMap((policy) => (policy.valid ? policy.id : [])));
    const oldKeys = keys;
    seen = state;
    loaded = [];
    keys = sources.map(({ name }, index) => `${policyPath} ${index} ${name}`);
    const record = (policy: LoadedPolicy, inForce: LoadedPolicy): void => {
      loaded.push(policy);
      if (policy.valid) policy.diskPaths.forEach((file) => keyFiles.add(file));
      if (!(policy.valid ? ids.has(policy.id) : problems.has(policy.problem))) onLoaded(policy, inForce);
    };
    sources.forEach((source, index) =>
      activePolicies.update(keys[index] ?? '', { source, uid: policyPath, onLoaded: record }),
    );
    await activePolicies.clusterSettled();
    for (const key of oldKeys) if (!keys.includes(key)) activePolicies.remove(key);
  };

  await poll();
  const invalid = loaded.find((policy) => !policy.valid);
  if (invalid) throw new InputError(`${invalid.name}: ${invalid.problem}`);
  let lastProblem = '';
  repeat(async () => {
    const problem = await poll().then(() => '', messageOf);
    if (problem && problem !== lastProblem)
      log.error({ problem }, 'cannot read the policy; the last good version stays');
    lastProblem = problem;
    return POLL_MS;
  }, signal);
}

function fileStamp(file: string): Promise<string> {
  return stat(file).then(
    ({ ino, size, ctimeMs }) => [ino, size, ctimeMs].join(),
    () => 'absent',
  );
}
