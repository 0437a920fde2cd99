import { dig, digString, isObject, objectKey } from '../../parse/values.ts';
import { decodeBase64 } from '../../support/bytes.ts';
import { at, InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';

/** Identifies one stored version of a ConfigMap. */
export interface Origin {
  readonly uid: string | undefined;
  readonly resourceVersion: string | undefined;
}

/** The files of one policy, not yet parsed. Plain data, so that a worker thread can compile it. */
export interface PolicySource {
  readonly name: string;
  readonly files: ReadonlyMap<string, Uint8Array>;
  /** Set for a policy on disk. Without it, the policy never reads the disk. */
  readonly directory?: string | undefined;
  /** Set for a namespace policy, which is untrusted. */
  readonly namespace?: string | undefined;
  /**
   * Set for a namespace policy that is read from a file. It is judged as one from the cluster is, except that the hosts
   * that it names may be local, since whoever names the file trusts it.
   */
  readonly onlyNamespace?: string | undefined;
  /** Set for a ConfigMap that was read from a file. */
  readonly manifest?: { readonly namespace: string | undefined; readonly isLabelled: boolean };
  readonly isPlaceholder?: boolean;
  /** Set for a policy that was read from the cluster. */
  readonly origin?: Origin | undefined;
}

export const POLICY_LABEL = 'countersign.dev/policy';
/**
 * Marks a ConfigMap in a manifest file as a namespace policy. In a cluster, any policy outside Countersign's own
 * namespace is one. A file needs this mark because it does not say which namespace is Countersign's.
 */
export const NAMESPACE_POLICY_ANNOTATION = 'countersign.dev/namespace-policy';
const PLACEHOLDER_LABEL = 'countersign.dev/placeholder';
export const POLICY_FILES = ['policy.json', 'policy.yaml'];
export const SETTINGS_FILE = 'countersign.yaml';
export const REGISTRIES_FILE = 'registries.conf';
export const KUSTOMIZATION_FILES = ['kustomization.yaml', 'kustomization.yml', 'Kustomization'];

export const DROP_INS = 'registries.conf.d';
/** Drop-ins that only runtimes running as root read, which includes CRI-O. */
export const ROOTFUL_DROP_INS = 'registries.rootful.conf.d';

export function isRegistriesD(fileName: string): boolean {
  return fileName.endsWith('.yaml') && fileName !== SETTINGS_FILE && !POLICY_FILES.includes(fileName);
}

export function isRegistriesConf(fileName: string): boolean {
  return (
    fileName === REGISTRIES_FILE || [DROP_INS, ROOTFUL_DROP_INS].some((folder) => fileName.startsWith(`${folder}/`))
  );
}

export function isPolicyConfigMap(object: unknown): boolean {
  return digString(object, 'metadata', 'labels', POLICY_LABEL) === 'true';
}

/**
 * Returns a ConfigMap's files as a policy source that has no access to the disk. Throws an `InputError` if `data` or
 * `binaryData` is malformed, or both have the same file. Pass `namespace` for a namespace policy, and undefined for a
 * cluster policy: this function does not decide which it is.
 */
export function configMapSource(configMap: unknown, namespace: string | undefined): PolicySource {
  const files = new Map<string, Uint8Array>();
  for (const section of ['data', 'binaryData']) {
    const entries = dig(configMap, section) ?? {};
    if (!isObject(entries)) throw new InputError(`${section} is not a map of file names to text`);
    for (const [name, text] of Object.entries(entries)) {
      const place = `${section} ${quote(name)}`;
      if (typeof text !== 'string') throw new InputError(`${place} is not text; in YAML, put "|" after the name`);
      if (files.has(name)) throw new InputError(`${place} stands in data too`);
      files.set(name, new Uint8Array(section === 'data' ? Buffer.from(text) : at(place, () => decodeBase64(text))));
    }
  }
  const isPlaceholder = digString(configMap, 'metadata', 'labels', PLACEHOLDER_LABEL) === 'true';
  return { name: objectKey(configMap), files, namespace, isPlaceholder };
}

export function yamlFilesOf({ files }: PolicySource): Uint8Array[] {
  return [...files].flatMap(([name, bytes]) => (name.endsWith('.yaml') ? [bytes] : []));
}

export function yamlBytesOf(source: PolicySource): number {
  return yamlFilesOf(source).reduce((sum, { length }) => sum + length, 0);
}
