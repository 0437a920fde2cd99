import { existsSync, statSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import path from 'node:path';
import { toYaml } from '../../convert/config-maps.ts';
import { convertPolicies } from '../../convert/convert.ts';
import { readManifestObjects } from '../../manifests/read.ts';
import type { JsonObject } from '../../parse/values.ts';
import type { Mode } from '../../policy/policy.ts';
import { InputError, located } from '../../support/errors.ts';
import { decodeText, printable } from '../../support/text.ts';
import { PublicRoot } from '../../verify/public-root.ts';
import { EXIT, type ExitCode, print, printProblem, warn } from '../output.ts';
import { readRegistryCa } from '../registry-ca.ts';

export interface ConvertFlags {
  readonly namespace: string;
  readonly mode?: Mode;
  readonly approximate?: boolean;
  readonly registryCa?: string;
  readonly trustedRoot?: string[];
  readonly trustStore?: string;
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
    tufRoots: new Map(await Promise.all((flags.trustedRoot ?? []).map(readTufRoot))),
    trustStore: flags.trustStore ?? trustStoreBeside(paths),
    publicRoot: JSON.parse(new PublicRoot().current.json) as JsonObject,
  });
  print(configMaps.map(toYaml).join('---\n'));
  for (const difference of differences) printProblem(`note: unlike in the source, ${difference}`);
  warnings.forEach(warn);
  for (const problem of problems) printProblem(`cannot translate: ${printable(problem, MAX_PROBLEM_LENGTH)}`);
  return problems.length > 0 ? EXIT.deny : EXIT.allow;
}

/** Reads `NAME=FILE`, or `FILE` alone under the name ''. */
async function readTufRoot(given: string): Promise<[name: string, json: string]> {
  const [, name = '', file = given] = (existsSync(given) ? null : /^([^=]+)=(.+)$/.exec(given)) ?? [];
  try {
    return [name, decodeText(await readFile(file))];
  } catch (error) {
    throw located(`--trusted-root ${file}`, error);
  }
}

/** Notation keeps `truststore` beside its trustpolicy.json. Of several, none is taken, since they may differ. */
function trustStoreBeside(paths: readonly string[]): string | undefined {
  const stores = paths
    .filter((given) => given !== '-')
    .map((given) => path.resolve(statSync(given).isDirectory() ? given : path.dirname(given), 'truststore'));
  const [store, other] = new Set(stores.filter((each) => existsSync(each)));
  return other === undefined ? store : undefined;
}
