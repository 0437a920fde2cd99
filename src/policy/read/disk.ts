import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';
import type { JsonObject } from '../../parse/values.ts';
import { InputError, isMissingFile, located, systemCodeOf } from '../../support/errors.ts';
import { decodeText } from '../../support/text.ts';
import { policiesInFile, policiesInFolder, refuseTwins } from './config-maps.ts';
import { DROP_INS, KUSTOMIZATION_FILES, POLICY_FILES, type PolicySource, ROOTFUL_DROP_INS } from './source.ts';

/**
 * Reads the policies at a path: a policy's directory, a policy file, a manifest of one or more ConfigMaps, or a folder
 * of such manifests. `warn` hears of each ConfigMap in a folder that looks like a policy, and is not one.
 * If one file has a ConfigMap twice, both count, unless `refusesTwins` makes that an error, as it is in a folder.
 */
export async function readPolicySources(
  policyPath: string,
  warn: (message: string) => void = () => undefined,
  { refusesTwins = false } = {},
): Promise<PolicySource[]> {
  try {
    const isFolder = (await stat(policyPath)).isDirectory();
    return await (isFolder ? readFolder(policyPath, warn) : readSingleFile(policyPath, refusesTwins));
  } catch (error) {
    throw systemCodeOf(error) === 'ENOENT'
      ? new InputError(`${policyPath}: no such file or directory`)
      : located(policyPath, error);
  }
}

async function readFolder(folder: string, warn: (message: string) => void): Promise<PolicySource[]> {
  const directory = await readDirectory(folder, folder);
  for (const name of POLICY_FILES) {
    const bytes = directory.files.get(name);
    // A manifest may be named policy.yaml too.
    if (bytes && (await configMapsOf(decodeText(bytes, { lossy: true }))).length === 0) return [directory];
  }
  const { configMapsIn } = await import('./gitops-folder.ts');
  const policies = policiesInFolder(await configMapsIn(folder), warn);
  if (policies.length === 0) throw new InputError('it has no policy.json or policy.yaml, and no policy ConfigMap');
  return policies;
}

async function configMapsOf(text: string): Promise<JsonObject[]> {
  if (!/\bkind["']?\s*:\s*["']?ConfigMap\b/.test(text)) return [];
  const { kubernetesObjects } = await import('../../parse/manifests.ts');
  return kubernetesObjects(text).filter(({ kind }) => kind === 'ConfigMap');
}

/** Reads the configuration files in a directory. Keys are read later, because only the policy says which they are. */
export async function readDirectory(directory: string, name: string): Promise<PolicySource> {
  const hosts = await entries(directory, 'certs.d', /^[^.]/);
  const [general, rootful] = await Promise.all([
    entries(directory, 'registries.d', /^[^.].*\.yaml$/),
    entries(directory, 'registries.rootful.d', /^[^.].*\.yaml$/),
  ]);
  const listings = await Promise.all([
    entries(directory, '', /^[^.].*\.ya?ml$|^policy\.json$|^registries\.conf$/),
    // Runtimes read hidden drop-ins too, so skip only macOS `._*` files and editors' `.#*` lock files.
    ...[DROP_INS, ROOTFUL_DROP_INS].map((folder) => entries(directory, folder, /^(?!\.[_#]).*\.conf$/)),
    ...hosts.map((host) => entries(directory, host, /^[^.].*\.crt$/)),
  ]);
  const unhidden = general.filter((file) => !rootful.some((other) => path.basename(other) === path.basename(file)));
  const names = [...listings.flat(), ...unhidden, ...rootful].filter((file) => !KUSTOMIZATION_FILES.includes(file));
  const files = await Promise.all(names.map((file) => readEntry(directory, file)));
  return { name, files: new Map(files.flat()), directory: path.resolve(directory) };
}

async function readEntry(directory: string, file: string): Promise<[string, Buffer][]> {
  try {
    return [[file, await readFile(path.join(directory, file))]];
  } catch (error) {
    // Skip a dangling link to a CA, as podman does, because distributions ship them. Any other dangling link is an
    // error: ignoring a file of rules could admit an image.
    if (systemCodeOf(error) === 'EISDIR' || (isMissingFile(error) && file.endsWith('.crt'))) return [];
    throw located(file, isMissingFile(error) ? 'it is a link to a file that does not exist' : error);
  }
}

async function entries(directory: string, folder: string, wanted: RegExp): Promise<string[]> {
  const names = await readdir(path.join(directory, folder)).catch((error: unknown) => {
    if (folder !== '' && isMissingFile(error)) return [];
    throw error;
  });
  return names
    .filter((name) => wanted.test(name))
    .sort()
    .map((name) => path.posix.join(folder, name));
}

async function readSingleFile(file: string, refusesTwins: boolean): Promise<PolicySource[]> {
  const bytes = await readFile(file);
  const text = decodeText(bytes);
  const configMaps = await configMapsOf(text);
  if (refusesTwins) refuseTwins(configMaps);
  if (configMaps.length > 0) return policiesInFile(configMaps, file);
  if (POLICY_FILES.includes(path.basename(file))) return [await readDirectory(path.dirname(file), file)];
  const isJson = /\.json$/i.test(file) || (!/\.ya?ml$/i.test(file) && text.trimStart().startsWith('{'));
  const files = new Map([[isJson ? 'policy.json' : 'policy.yaml', bytes]]);
  return [{ name: file, files, directory: path.resolve(path.dirname(file)) }];
}
