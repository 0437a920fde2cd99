import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';
import { digString } from '../../parse/values.ts';
import { at, InputError, isMissingFile, located, systemCodeOf } from '../../support/errors.ts';
import { decodeText } from '../../support/text.ts';
import {
  configMapSource,
  DROP_INS,
  isPolicyConfigMap,
  NAMESPACE_POLICY_ANNOTATION,
  POLICY_FILES,
  type PolicySource,
  ROOTFUL_DROP_INS,
} from './source.ts';

/** Reads the policies at a path: a directory, a policy file, or a manifest of one or more ConfigMaps. */
export async function readPolicySources(policyPath: string): Promise<PolicySource[]> {
  try {
    if ((await stat(policyPath)).isDirectory()) return [await readDirectory(policyPath, policyPath)];
    return await readSingleFile(policyPath);
  } catch (error) {
    throw systemCodeOf(error) === 'ENOENT'
      ? new InputError(`${policyPath}: no such file or directory`)
      : located(policyPath, error);
  }
}

/** Reads the configuration files in a directory. Keys are read later, because only the policy says which they are. */
async function readDirectory(directory: string, name: string): Promise<PolicySource> {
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
  const files = await Promise.all(
    [...listings.flat(), ...unhidden, ...rootful].map((file) => readEntry(directory, file)),
  );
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

async function readSingleFile(file: string): Promise<PolicySource[]> {
  const bytes = await readFile(file);
  const text = decodeText(bytes);
  if (/\bkind["']?\s*:\s*["']?ConfigMap\b/.test(text)) {
    const { kubernetesObjects } = await import('../../parse/manifests.ts');
    const configMaps = kubernetesObjects(text).filter(({ kind }) => kind === 'ConfigMap');
    const policies = configMaps.flatMap((configMap) => {
      const source = at('ConfigMap', () => configMapSource(configMap, undefined));
      const isMeant =
        configMaps.length === 1 || isPolicyConfigMap(configMap) || POLICY_FILES.some((name) => source.files.has(name));
      const isNamespacePolicy = digString(configMap, 'metadata', 'annotations', NAMESPACE_POLICY_ANNOTATION) === 'true';
      const onlyNamespace = isNamespacePolicy ? digString(configMap, 'metadata', 'namespace') : undefined;
      return isMeant ? { ...source, onlyNamespace } : [];
    });
    if (policies.length === 0) throw new InputError('no ConfigMap in this file holds policy.json or policy.yaml');
    return policies.map((source) => ({ ...source, name: source.name || file }));
  }
  if (POLICY_FILES.includes(path.basename(file))) return [await readDirectory(path.dirname(file), file)];
  const isJson = /\.json$/i.test(file) || (!/\.ya?ml$/i.test(file) && text.trimStart().startsWith('{'));
  const files = new Map([[isJson ? 'policy.json' : 'policy.yaml', bytes]]);
  return [{ name: file, files, directory: path.resolve(path.dirname(file)) }];
}
