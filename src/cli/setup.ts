import { EnvHttpProxyAgent, setGlobalDispatcher } from 'undici';
import { readPolicySources } from '../policy/disk.ts';
import type { Policy } from '../policy/policy.ts';
import { InputError, messageOf } from '../support/errors.ts';
import { PUBLIC_TUF_MIRROR, PublicRoot } from '../verify/public-root.ts';
import { inlineExecutor } from '../verify/workers/executor.ts';
import type { TufFlags } from './options.ts';
import { warn } from './output.ts';

export const DEFAULT_OWN_NAMESPACE = 'countersign';

/** For the commands that run once: an invalid policy is an error. */
export async function loadPolicies(paths: readonly string[], namespace?: string): Promise<Policy[]> {
  const sources = (await Promise.all(paths.map(readPolicySources))).flat();
  const policies = await Promise.all(sources.map((source) => inlineExecutor.compilePolicy({ ...source, namespace })));
  return policies.map((policy) => {
    if (!policy.valid) throw new InputError(`invalid policy ${policy.name}: ${policy.problem}`);
    return policy;
  });
}

export function refreshPublicRoot(
  root: PublicRoot,
  { tufMirror = PUBLIC_TUF_MIRROR, tufRoot, tufCache }: TufFlags,
): Promise<boolean> {
  return root.refresh({ mirror: tufMirror, rootFile: tufRoot, cacheDirectory: tufCache });
}

/** The TUF client uses the global `fetch`, which heeds no proxy by itself. */
export function proxyGlobalFetch(): void {
  setGlobalDispatcher(new EnvHttpProxyAgent());
}

export async function publicRootFor(flags: TufFlags): Promise<PublicRoot> {
  const root = new PublicRoot();
  if (!flags.tufUpdate) return root;
  proxyGlobalFetch();
  await refreshPublicRoot(root, flags).catch((error: unknown) =>
    warn(`using the shipped Sigstore root: ${messageOf(error)}`),
  );
  return root;
}
