import { stringify } from 'yaml';
import { readPolicySources } from '../../policy/read/disk.ts';
import { jsonSchema } from '../../policy/schema/json-schema.ts';
import { allScopes } from '../../policy/scopes.ts';
import { importPolicy, type ImportTarget } from '../../policy/tools/import.ts';
import { lintPolicy } from '../../policy/tools/lint.ts';
import { podmanGaps } from '../../policy/tools/podman-gaps.ts';
import { InputError } from '../../support/errors.ts';
import { plural, printable } from '../../support/text.ts';
import { EXIT, type ExitCode, wrapForStdout, print, printJson, warn } from '../output.ts';
import { cloudToolsFor, loadPolicy } from '../setup.ts';

export interface CheckFlags {
  readonly namespacePolicy?: boolean;
  readonly strict?: boolean;
}

export type ImportFlags = ImportTarget;

export async function check(path: string, flags: CheckFlags): Promise<ExitCode> {
  let warned = false;
  for (const source of await readPolicySources(path)) {
    const policy = await loadPolicy(flags.namespacePolicy ? { ...source, namespace: 'any' } : source);
    const warnings = [...lintPolicy(policy), ...(await cloudToolsFor([policy])).problems];
    warnings.forEach(warn);
    warned ||= warnings.length > 0;
    const scopes = plural(new Set(allScopes(policy.scopes)).size, 'scope');
    const warningCount = warnings.length > 0 ? `, ${plural(warnings.length, 'warning')}` : '';
    print(wrapForStdout(`${printable(policy.name)} is valid: ${scopes}, mode ${policy.mode}${warningCount}`, 2));
    const gaps = podmanGaps(policy, source);
    if (gaps.length > 0) print(wrapForStdout(`podman cannot read it, since it uses ${gaps.join(', ')}`, 2));
  }
  return warned && flags.strict ? EXIT.deny : EXIT.allow;
}

export async function importDirectory(directory: string, flags: ImportFlags): Promise<ExitCode> {
  const [source] = await readPolicySources(directory);
  if (source?.directory === undefined) throw new InputError(`${directory} is a ConfigMap already`);
  const { configMap, warnings } = await importPolicy(source, flags);
  warnings.forEach(warn);
  // kubectl reads YAML 1.1, in which strings such as "yes" and "on" need quotes.
  print(stringify(configMap, { lineWidth: 0, version: '1.1' }));
  return EXIT.allow;
}

export function schema(kind: 'policy' | 'settings'): ExitCode {
  printJson(jsonSchema(kind));
  return EXIT.allow;
}
