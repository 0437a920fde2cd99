// Finds the ConfigMaps that a folder of manifests would put into a cluster. As under Argo CD and Flux, a folder with a
// kustomization gives what that lists, and any other gives every manifest in it and below it.
import { existsSync } from 'node:fs';
import { readdir, readFile, realpath, stat } from 'node:fs/promises';
import path from 'node:path';
import { kubernetesObjects } from '../../parse/manifests.ts';
import { parseYaml } from '../../parse/strict-yaml.ts';
import { digList, digString, digStrings, isObject, type JsonObject } from '../../parse/values.ts';
import { at, InputError } from '../../support/errors.ts';
import { decodeText, quote } from '../../support/text.ts';
import { KUSTOMIZATION_FILES, POLICY_FILES, POLICY_LABEL } from './source.ts';

/** The fields of a kustomization that are applied here, and those that cannot change a policy. */
const UNDERSTOOD_FIELDS = [
  ...['resources', 'bases', 'namespace', 'labels', 'commonLabels', 'commonAnnotations', 'namePrefix', 'nameSuffix'],
  ...['apiVersion', 'kind', 'metadata', 'images', 'replicas', 'secretGenerator', 'generatorOptions', 'sortOptions'],
];
export const BUILD_IT = 'save what "kustomize build" prints in a file, and give that';

/** `outer` holds the folders that led to this one, so that a circle of them is noticed. */
export async function configMapsIn(folder: string, outer: readonly string[] = []): Promise<JsonObject[]> {
  const real = await realpath(folder);
  if (outer.includes(real)) throw new InputError(`${folder} includes itself`);
  const within = [...outer, real];
  const kustomization = KUSTOMIZATION_FILES.map((name) => path.join(folder, name)).find(existsSync);
  if (kustomization !== undefined) return configMapsListedIn(kustomization, within);

  const found = [];
  for (const name of (await readdir(folder)).filter(isApplied).sort()) {
    const entry = path.join(folder, name);
    const isManifest = /\.(?:ya?ml|json)$/i.test(name);
    const stats = await stat(entry).catch(() => undefined);
    if (stats?.isDirectory()) found.push(...(await configMapsIn(entry, within)));
    else if (isManifest) found.push(...(await configMapsInFile(entry, outer.length === 0)));
  }
  return found;
}

/** False for `.git`, macOS's `._*` files, editors' `.#*` lock files, and the `..*` entries of a mounted ConfigMap. */
function isApplied(name: string): boolean {
  return !/^\.(?:git$|[._#])/.test(name);
}

async function configMapsListedIn(file: string, outer: readonly string[]): Promise<JsonObject[]> {
  const bytes = await readFile(file);
  const kustomization = at(file, () => parseYaml(decodeText(bytes)) ?? {});
  const unknown = Object.keys(kustomization).find((field) => !UNDERSTOOD_FIELDS.includes(field));
  if (unknown !== undefined) throw new InputError(`${file}: ${quote(unknown)} may change a policy, so ${BUILD_IT}`);

  const found = [];
  for (const resource of [...digList(kustomization, 'resources'), ...digList(kustomization, 'bases')].map(String)) {
    const entry = path.resolve(path.dirname(file), resource);
    if (!existsSync(entry))
      throw new InputError(`${file}: ${quote(resource)} is not on this disk; if it is remote, ${BUILD_IT}`);
    found.push(
      ...((await stat(entry)).isDirectory() ? await configMapsIn(entry, outer) : await configMapsInFile(entry)),
    );
  }
  return found.map((configMap) => kustomized(configMap, kustomization)).filter((each) => !isLocalConfig(each));
}

/** kustomize leaves such an object out of what it prints. */
function isLocalConfig(configMap: JsonObject): boolean {
  return (digString(configMap, 'metadata', 'annotations', 'config.kubernetes.io/local-config') ?? 'false') !== 'false';
}

function kustomized(configMap: JsonObject, kustomization: unknown): JsonObject {
  const field = (name: string): string => digString(kustomization, name) ?? '';
  const own = isObject(configMap.metadata) ? configMap.metadata : {};
  const labels = [
    digStrings(own, 'labels'),
    digStrings(kustomization, 'commonLabels'),
    ...digList(kustomization, 'labels').map((each) => digStrings(each, 'pairs')),
  ];
  const metadata = {
    name: field('namePrefix') + (digString(own, 'name') ?? '') + field('nameSuffix'),
    namespace: field('namespace') || own.namespace,
    labels: Object.fromEntries(labels.flatMap((each) => Object.entries(each))),
    annotations: { ...digStrings(own, 'annotations'), ...digStrings(kustomization, 'commonAnnotations') },
  };
  return { ...configMap, metadata };
}

async function configMapsInFile(file: string, isAtTop = false): Promise<JsonObject[]> {
  const bytes = await readFile(file).catch(() => {
    throw new InputError(`${file} cannot be read, or is a link to a file that does not exist`);
  });
  // A policy's own file at the top has been read as such, and may be large.
  if (
    isAtTop &&
    POLICY_FILES.includes(path.basename(file)) &&
    !decodeText(bytes, { lossy: true }).includes('ConfigMap')
  )
    return [];
  const objects = at(file, () => objectsIn(bytes));
  const configMaps = objects.filter(({ kind }) => kind === 'ConfigMap');
  if (!isAtTop && POLICY_FILES.includes(path.basename(file)) && objects.some((each) => Object.hasOwn(each, 'default')))
    throw new InputError(`${file} is a policy, and not a ConfigMap; name its own folder`);
  return configMaps;
}

/** A repository also holds files that are not manifests, such as templates. One is an error only if it may be a policy. */
function objectsIn(bytes: Buffer): JsonObject[] {
  try {
    return kubernetesObjects(decodeText(bytes));
  } catch (error) {
    const text = decodeText(bytes, { lossy: true });
    if ([POLICY_LABEL, ...POLICY_FILES].some((word) => text.includes(word))) throw error;
    return [];
  }
}
