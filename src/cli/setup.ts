import type { Policy } from '../policy/policy.ts';
import { readPolicySources } from '../policy/read/disk.ts';
import type { PolicySource } from '../policy/read/source.ts';
import { InputError, messageOf } from '../support/errors.ts';
import { PublicRoot, type TufFlags } from '../verify/public-root.ts';
import { inlineExecutor } from '../verify/workers/executor.ts';
import { warn } from './output.ts';

/** For the commands that run once: an invalid policy is an error. */
export async function loadPolicies(paths: readonly string[]): Promise<Policy[]> {
  return Promise.all((await Promise.all(paths.map(readPolicySources))).flat().map(loadPolicy));
}

export async function loadPolicy(source: PolicySource): Promise<Policy> {
  const policy = await inlineExecutor.compilePolicy(source);
  if (!policy.valid) throw new InputError(`invalid policy ${policy.name}: ${policy.problem}`);
  return policy;
}

export interface PublicRootFlags extends TufFlags {
  readonly tufUpdate?: boolean;
}

export async function publicRootFor(flags: PublicRootFlags): Promise<PublicRoot> {
  const root = new PublicRoot();
  if (!flags.tufUpdate) return root;
  await root.refresh(flags).catch((error: unknown) => warn(`using the shipped Sigstore root: ${messageOf(error)}`));
  return root;
}
