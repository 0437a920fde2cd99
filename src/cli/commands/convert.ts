import { toYaml } from '../../convert/config-maps.ts';
import { convertPolicies } from '../../convert/convert.ts';
import { readManifestObjects } from '../../manifests/read.ts';
import type { JsonObject } from '../../parse/values.ts';
import type { Mode } from '../../policy/policy.ts';
import { InputError } from '../../support/errors.ts';
import { printable } from '../../support/text.ts';
import { PublicRoot } from '../../verify/public-root.ts';
import { EXIT, type ExitCode, print, printProblem, warn } from '../output.ts';
import { readRegistryCa } from '../registry-ca.ts';

export interface ConvertFlags {
  readonly namespace: string;
  readonly mode?: Mode;
  readonly approximate?: boolean;
  readonly registryCa?: string;
}

const MAX_PROBLEM_LENGTH = 4000;

export async function convert(paths: readonly string[], flags: ConvertFlags): Promise<ExitCode> {
  // With no arguments, read standard input, unless it is a terminal and would block.
  if (paths.length === 0 && process.stdin.isTTY) throw new InputError('name a file, a folder, or - for standard input');
  const objects = await readManifestObjects(paths.length > 0 ? paths : ['-']);
  const { configMaps, problems, warnings, differences } = await convertPolicies(objects, {
    ...flags,
    approximate: flags.approximate ?? false,
    registryCa: flags.registryCa === undefined ? undefined : await readRegistryCa(flags.registryCa),
    publicRoot: JSON.parse(new PublicRoot().current.json) as JsonObject,
  });
  print(configMaps.map(toYaml).join('---\n'));
  for (const difference of differences) printProblem(`note: unlike in the source, ${difference}`);
  warnings.forEach(warn);
  for (const problem of problems) printProblem(`cannot translate: ${printable(problem, MAX_PROBLEM_LENGTH)}`);
  return problems.length > 0 ? EXIT.deny : EXIT.allow;
}
