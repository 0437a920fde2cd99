// Writes converted policies (`Draft`s) as ConfigMaps, and compiles each to check that it loads.
import { stringify } from 'yaml';
import { type JsonObject } from '../parse/values.ts';
import { compilePolicy } from '../policy/compile/policy.ts';
import { configMapSource, NAMESPACE_POLICY_ANNOTATION, POLICY_LABEL, SETTINGS_FILE } from '../policy/read/source.ts';
import { InputError } from '../support/errors.ts';
import { getOrCreate } from '../support/maps.ts';
import type { Conversion } from './conversion.ts';
import { ACCEPT, type Draft, EVERY_IMAGE, REJECT, type Requirements } from './draft.ts';
import { placementSettings } from './namespaces.ts';

const SOURCE_ANNOTATION = 'countersign.dev/converted-from';
const REGISTRY_CA_FILE = 'registry-ca.crt';
const MAX_NAME_LENGTH = 240;

export async function toConfigMaps(
  drafts: readonly Draft[],
  ownNamespace: string,
  conversion: Conversion,
): Promise<JsonObject[]> {
  const namesByNamespace = new Map<string, Set<string>>();
  const configMaps = [];
  for (const draft of drafts) {
    const namespace = draft.namespace ?? ownNamespace;
    // A policy ConfigMap in Countersign's own namespace is a cluster policy, so a namespace policy written there would
    // govern the whole cluster.
    if (draft.namespace === ownNamespace)
      throw new InputError(`${draft.source} is in Countersign's own namespace, which is never checked; leave it out`);
    const data = filesOf({ ...draft, scopes: await loadableScopes(draft, conversion) }, conversion);
    const problem = await compileErrorOf(data, draft);
    if (problem !== undefined) throw new InputError(`${draft.source}: ${problem}`);
    // A team's namespace has ConfigMaps of its own, and kubectl would overwrite one that had the policy's name.
    const wantedName = draft.namespace === undefined ? draft.name : `countersign-${draft.name}`;
    const takenNames = getOrCreate(namesByNamespace, namespace, () => new Set());
    const metadata = {
      name: claimName(wantedName, takenNames),
      namespace,
      labels: { [POLICY_LABEL]: 'true' },
      annotations: {
        [SOURCE_ANNOTATION]: draft.source,
        ...(draft.namespace !== undefined && { [NAMESPACE_POLICY_ANNOTATION]: 'true' }),
      },
    };
    configMaps.push({ apiVersion: 'v1', kind: 'ConfigMap', metadata, data });
  }
  return configMaps;
}

/**
 * Compiles each scope's requirements separately, to validate their keys, patterns and limits. Returns the scopes, with
 * `reject` in place of requirements that fail, and records a problem for each.
 */
async function loadableScopes(draft: Draft, conversion: Conversion): Promise<Map<string, Requirements>> {
  const problems = new Map<string, Promise<string | undefined>>();
  const scopes = new Map<string, Requirements>();
  for (const [scope, requirements] of draft.scopes) {
    const alone = { ...draft, selector: [], exceptions: [], scopes: new Map([[EVERY_IMAGE, requirements]]) };
    const problem = await getOrCreate(problems, JSON.stringify(requirements), () =>
      compileErrorOf(filesOf(alone, conversion), draft),
    );
    if (problem !== undefined) conversion.problems.add(`${draft.source}: ${withoutPlace(problem)}; it becomes reject`);
    scopes.set(scope, problem === undefined ? requirements : REJECT);
  }
  return scopes;
}

/**
 * Strips the leading `policy.yaml: …` location from a compile error. That location is in a temporary policy, built to
 * validate one scope, which the user never sees.
 */
function withoutPlace(problem: string): string {
  return problem.replace(/^policy\.yaml: (?:default\S* )?/, '');
}

async function compileErrorOf(data: Record<string, string>, { namespace }: Draft): Promise<string | undefined> {
  const policy = await compilePolicy(configMapSource({ data }, namespace));
  return policy.valid ? undefined : policy.problem;
}

function filesOf(
  { mode, selector = [], scopes, exceptions = [] }: Draft,
  conversion: Conversion,
): Record<string, string> {
  const docker = Object.fromEntries([...scopes].filter(([scope]) => scope !== EVERY_IMAGE));
  const policy = {
    default: scopes.get(EVERY_IMAGE) ?? ACCEPT,
    ...(Object.keys(docker).length > 0 && { transports: { docker } }),
  };
  const { registryCa } = conversion.options;
  const settings = {
    mode,
    ...placementSettings(selector),
    ...(exceptions.length > 0 && { exceptions: [{ images: exceptions, reason: 'skipImageReferences in Kyverno' }] }),
    ...(registryCa && { registryCAs: [{ caPath: REGISTRY_CA_FILE }] }),
  };
  // Include only the files that the policy refers to, in fields such as `keyPath`.
  const json = JSON.stringify(policy);
  const used = [...conversion.files].filter(([name]) => json.includes(`Path":"${name}"`));
  if (registryCa) used.push([REGISTRY_CA_FILE, registryCa]);
  return { 'policy.yaml': toYaml(policy), [SETTINGS_FILE]: toYaml(settings), ...Object.fromEntries(used) };
}

/** Serialises to YAML that means the same in version 1.2, which Countersign reads, and 1.1, which kubectl reads. */
export function toYaml(value: unknown): string {
  return stringify(value, { lineWidth: 0, compat: 'yaml-1.1', aliasDuplicateObjects: false });
}

function claimName(wanted: string, taken: Set<string>): string {
  const words = wanted
    .toLowerCase()
    .slice(0, MAX_NAME_LENGTH)
    .match(/[a-z0-9]+/g) ?? ['converted'];
  const stem = words.join('-');
  let name = stem;
  for (let copy = 2; taken.has(name); copy++) name = `${stem}-${copy}`;
  taken.add(name);
  return name;
}
