import { stringify } from 'yaml';
import { DEFAULTS } from '../../defaults.ts';
import { readPolicySources } from '../../policy/read/disk.ts';
import { jsonSchema } from '../../policy/schema/json-schema.ts';
import { isNamespaceName } from '../../policy/schema/settings.ts';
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
  const leftOut: string[] = [];
  const sources = await readPolicySources(path, (message) => leftOut.push(message));
  leftOut.forEach(warn);
  let warned = leftOut.length > 0;
  for (const source of sources) {
    const policy = await loadPolicy(flags.namespacePolicy ? { ...source, namespace: 'any' } : source);
    const warnings = [...lintPolicy(policy), ...(await cloudToolsFor([policy])).problems];
    for (const warning of warnings) warn(sources.length > 1 ? `${policy.name}: ${warning}` : warning);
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
  // In Countersign's own namespace, the ConfigMap would govern the whole cluster.
  if (flags.namespacePolicy && (flags.namespace === DEFAULTS.ownNamespace || !isNamespaceName(flags.namespace)))
    throw new InputError("--namespace-policy needs --namespace with the team's namespace");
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
