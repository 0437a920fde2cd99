import { diffPolicies } from '../../diff/diff.ts';
import { toMarkdown, toText } from '../../diff/output.ts';
import { asInCluster, readSide } from '../../diff/sources.ts';
import { PolicySet } from '../../policy/in-force/policy-set.ts';
import type { Policy } from '../../policy/policy.ts';
import type { PolicySource } from '../../policy/read/source.ts';
import { EXIT, type ExitCode, print, printJson, warn, widthOf } from '../output.ts';
import { loadPolicy } from '../setup.ts';

export interface DiffFlags {
  readonly output: 'text' | 'markdown' | 'json';
  readonly ownNamespace?: string;
}

export async function diff(oldPath: string, newPath: string, flags: DiffFlags): Promise<ExitCode> {
  const read = { before: await readSide(oldPath, warn), after: await readSide(newPath, warn) };
  const sources = asInCluster(read, flags.ownNamespace, warn);
  const before = await inForce(sources.before);
  const after = await inForce(sources.after);
  const result = diffPolicies(before, after);
  const layout = { namesPolicies: before.length !== 1 || after.length !== 1 };
  if (flags.output === 'json') printJson(result);
  else
    print(flags.output === 'markdown' ? toMarkdown(result, layout) : toText(result, layout, widthOf(process.stdout)));
  return result.mayAdmitMore ? EXIT.deny : EXIT.allow;
}

/** Leaves out the chart's default policy if another has replaced it. */
async function inForce(sources: readonly PolicySource[]): Promise<Policy[]> {
  return new PolicySet(await Promise.all(sources.map(loadPolicy))).policies.filter((policy) => policy.valid);
}
