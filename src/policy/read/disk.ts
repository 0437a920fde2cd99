import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';
import { at, InputError, isMissingFile, located, systemCodeOf } from '../../support/errors.ts';
import { decodeText } from '../../support/text.ts';
import { configMapSource, isPolicyConfigMap, POLICY_FILES, type PolicySource, REGISTRIES_FILE } from './source.ts';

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

/** Keys are not read here, since only the policy can say which files are keys. */
async function readDirectory(directory: string, name: string): Promise<PolicySource> {
  const hosts = await entries(directory, 'certs.d', /./);
  const listings = await Promise.all([
    entries(directory, '', /\.ya?ml$|^policy\.json$|^registries\.conf$/),
    entries(directory, 'registries.d', /\.yaml$/),
    entries(directory, `${REGISTRIES_FILE}.d`, /\.conf$/),
    ...hosts.map((host) => entries(directory, host, /\.crt$/)),
  ]);
  const files = await Promise.all(
    listings.flat().map(async (file) => [file, await readFile(path.join(directory, file))] as const),
  );
  return { name, files: new Map(files), directory: path.resolve(directory) };
}

async function entries(directory: string, folder: string, wanted: RegExp): Promise<string[]> {
  const names = await readdir(path.join(directory, folder)).catch((error: unknown) => {
    if (folder !== '' && isMissingFile(error)) return [];
    throw error;
  });
  return names
    .filter((name) => !name.startsWith('.') && wanted.test(name))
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
      return isMeant ? source : [];
    });
    if (policies.length === 0) throw new InputError('no ConfigMap in this file holds policy.json or policy.yaml');
    return policies.map((source) => ({ ...source, name: source.name || file }));
  }
  if (POLICY_FILES.includes(path.basename(file))) return [await readDirectory(path.dirname(file), file)];
  const isJson = /\.json$/i.test(file) || (!/\.ya?ml$/i.test(file) && text.trimStart().startsWith('{'));
  const files = new Map([[isJson ? 'policy.json' : 'policy.yaml', bytes]]);
  return [{ name: file, files, directory: path.resolve(path.dirname(file)) }];
}
