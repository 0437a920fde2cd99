import { KubeApi } from '../../cluster/api.ts';
import { DEFAULTS } from '../../defaults.ts';
import { readStatus } from '../../status/status.ts';
import { renderStatus } from '../../status/text.ts';
import { WorkerPool } from '../../verify/workers/pool.ts';
import { EXIT, type ExitCode, paint, print, printJson, widthOf } from '../output.ts';

export interface StatusFlags {
  readonly kubeconfig?: string;
  readonly ownNamespace?: string;
  readonly output: 'text' | 'json';
}

export async function status(flags: StatusFlags): Promise<ExitCode> {
  const api = await KubeApi.connect(flags.kubeconfig);
  // Namespace policies are untrusted, so they load in worker threads.
  const result = await readStatus(api, new WorkerPool(), flags.ownNamespace ?? DEFAULTS.ownNamespace);
  if (flags.output === 'json') printJson(result);
  else print(renderStatus(result, { paint, width: widthOf(process.stdout) }));
  if (result.protected === null) return EXIT.error;
  return result.protected ? EXIT.allow : EXIT.deny;
}
