// Picks the policies out of the ConfigMaps of a manifest file, or of a folder of such files.
import { DEFAULTS } from '../../defaults.ts';
import { digString, digStrings, type JsonObject, objectKey } from '../../parse/values.ts';
import { at, InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import {
  configMapSource,
  isPolicyConfigMap,
  NAMESPACE_POLICY_ANNOTATION,
  POLICY_FILES,
  POLICY_LABEL,
  type PolicySource,
} from './source.ts';

/** A file that is named outright may hold a policy that has no label yet. */
export function policiesInFile(configMaps: readonly JsonObject[], file: string): PolicySource[] {
  const sources = configMaps.map(toSource).filter((source) => configMaps.length === 1 || isMeantAsPolicy(source));
  if (sources.length === 0) throw new InputError('no ConfigMap in this file holds policy.json or policy.yaml');
  return sources.map((source) => ({ ...source, name: source.name || file }));
}

/** A folder gives the policies that a cluster would take from it, which are those with the label. */
export function policiesInFolder(configMaps: readonly JsonObject[], warn: (message: string) => void): PolicySource[] {
  const sources = configMaps.filter(mayBePolicy).map(toSource);
  const labelled = sources.filter(({ manifest }) => manifest?.isLabelled);
  const unlabelled = sources.filter((source) => !labelled.includes(source)).map(lacksLabel);
  if (labelled.length === 0 && unlabelled[0] !== undefined) throw new InputError(unlabelled[0]);
  unlabelled.forEach(warn);
  refuseTwins(configMaps);
  // Beside a policy in Countersign's usual namespace, one in any other can only be a team's.
  if (!labelled.some(({ manifest }) => manifest?.namespace === DEFAULTS.ownNamespace)) return labelled;
  return labelled.map((source) => placedBeside(DEFAULTS.ownNamespace, source));
}

/** Makes a ConfigMap a namespace policy unless it is in Countersign's own namespace, as a cluster does. */
export function placedBeside(ownNamespace: string | undefined, source: PolicySource): PolicySource {
  const namespace = source.manifest?.namespace;
  return { ...source, onlyNamespace: namespace === ownNamespace ? undefined : namespace };
}

export function refuseTwins(configMaps: readonly JsonObject[]): void {
  const keyOf = (configMap: JsonObject): string => {
    const key = objectKey(configMap);
    return key === '' || key.includes('/') ? key : `${DEFAULTS.ownNamespace}/${key}`;
  };
  for (const [name, same] of Map.groupBy(configMaps, keyOf)) {
    if (name !== '' && same.length > 1 && same.some(isPolicyConfigMap))
      throw new InputError(`the ConfigMap ${quote(name)} stands twice, and a cluster would keep only one`);
  }
}

export function lacksLabel({ name }: PolicySource): string {
  return `the ConfigMap ${quote(name)} lacks the label ${POLICY_LABEL}: "true", so it is not a policy`;
}

function mayBePolicy(configMap: JsonObject): boolean {
  const names = ['data', 'binaryData'].flatMap((section) => Object.keys(digStrings(configMap, section)));
  return isPolicyConfigMap(configMap) || POLICY_FILES.some((name) => names.includes(name));
}

function isMeantAsPolicy({ manifest, files }: PolicySource): boolean {
  return manifest?.isLabelled === true || POLICY_FILES.some((name) => files.has(name));
}

function toSource(configMap: JsonObject): PolicySource {
  const source = at('ConfigMap', () => configMapSource(configMap, undefined));
  const namespace = digString(configMap, 'metadata', 'namespace') || undefined;
  const isNamespacePolicy = digString(configMap, 'metadata', 'annotations', NAMESPACE_POLICY_ANNOTATION) === 'true';
  return {
    ...source,
    onlyNamespace: isNamespacePolicy ? namespace : undefined,
    manifest: { namespace, isLabelled: isPolicyConfigMap(configMap) },
  };
}
