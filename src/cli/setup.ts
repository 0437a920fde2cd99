import { existsSync } from 'node:fs';
import { type LoginFlags, ownLogins } from '../logins/cloud-identity.ts';
import { KubeApi } from '../cluster/api.ts';
import { chainKeychains, type Keychain } from '../logins/keychain.ts';
import type { LoadedPolicy, Policy } from '../policy/policy.ts';
import { readPolicySources } from '../policy/read/disk.ts';
import type { PolicySource } from '../policy/read/source.ts';
import { loadLocalLogins } from '../logins/auth-files.ts';
import { cloudTools } from '../service/cloud-tools.ts';
import { InputError, messageOf } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import { PublicRoot, type TufFlags } from '../verify/public-root.ts';
import { inlineExecutor } from '../verify/workers/executor.ts';
import { warn } from './output.ts';

/** Reads and compiles policies for the one-shot commands. Unlike `serve`, these throw if a policy is invalid. */
export async function loadPolicies(paths: readonly string[]): Promise<Policy[]> {
  const sources = await Promise.all(paths.map((path) => readPolicySources(path, warn)));
  return Promise.all(sources.flat().map(loadPolicy));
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

/** Creates the cloud clients and fetches each `keyRef` of the policies once. `problems` lists the unusable keys. */
export async function cloudToolsFor(
  policies: readonly LoadedPolicy[],
  api = () => KubeApi.connect(undefined),
): Promise<ReturnType<typeof cloudTools> & { problems: string[] }> {
  const tools = cloudTools(api);
  const refs = new Map(policies.flatMap((policy) => (policy.valid ? policy.keyRefs : [])).map((ref) => [ref.uri, ref]));
  const problems = await Promise.all(
    [...refs.values()].map(async (ref) => {
      const { problem, isGone } = await tools.remoteKeys.refresh(ref);
      return problem === undefined
        ? []
        : `${isGone ? 'the key' : 'cannot read the key'} ${ref.uri}${isGone ? ' is disabled or deleted' : ''}: ${problem}`;
    }),
  );
  return { ...tools, problems: problems.flat() };
}

export interface RegistryFlags extends LoginFlags {
  readonly certsDir?: string;
}

/** Unlike a review, a command can wait out a registry's Retry-After. A third of `--timeout` is left for the check. */
export function throttleWaitMs(timeoutMs: number | undefined): number {
  return ((timeoutMs || Infinity) * 2) / 3;
}

/** Returns the registry credentials: the user's local logins first, then those that the flags enable. */
export async function loginsFor(flags: RegistryFlags): Promise<Keychain> {
  return chainKeychains([await loadLocalLogins(process.env, warn), await ownLogins(flags)]);
}

/**
 * Throws if an image argument is really a manifest path. The shell expands `-f deploy/*.yaml` into one file for `-f`
 * and several positional arguments, which would otherwise be verified as image names.
 */
export function refuseFileName(argument: string, hasFiles: boolean): void {
  if (!(hasFiles || /\.(?:ya?ml|json)$/i.test(argument)) || !existsSync(argument)) return;
  throw new InputError(
    `${quote(argument)} is a file or folder; put -f before each, or write an image of that name with its tag`,
  );
}
