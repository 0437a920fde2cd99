// The policy that a draft adds to: the user's own, or else an empty one in audit mode.
import { Document, isSeq } from 'yaml';
import { foldHost, isLoopback } from '../image/reference.ts';
import { compilePolicy, readPolicyDocument } from '../policy/compile/policy.ts';
import { type EffectivePolicy, PolicySet } from '../policy/in-force/policy-set.ts';
import { type PolicySource, REGISTRIES_FILE, SETTINGS_FILE } from '../policy/read/source.ts';
import { packPolicy } from '../policy/tools/pack.ts';
import { blockMapAt, editable, toYamlText, YAML_OPTIONS } from '../policy/tools/yaml-text.ts';
import { InputError } from '../support/errors.ts';

export const POLICY_FILE = 'policy.yaml';

export interface Base {
  /** The files to write, with the scopes in policy.yaml. */
  readonly source: PolicySource;
  readonly policy: EffectivePolicy;
  readonly isGiven: boolean;
  /** See `BaseOptions`. */
  readonly untouchable: PolicySource['files'];
  readonly warnings: readonly string[];
}

export interface BaseOptions {
  readonly given: PolicySource | undefined;
  /** The hosts that the user typed, which may be dialled even on a local address. */
  readonly typedHosts: readonly string[];
  readonly lookaside: string | undefined;
  /** The CAs of private registries, as PEM. */
  readonly registryCa?: string | undefined;
  /** True if the draft goes into the folder of `given`. Its files then stay where they are, and none is copied. */
  readonly isInPlace?: boolean;
  /** Files whose names no file with other content may take. */
  readonly untouchable?: PolicySource['files'];
}

const REGISTRY_CA_FILE = 'registry-ca.crt';

export async function prepareBase(options: BaseOptions): Promise<Base> {
  const { given, typedHosts, lookaside, registryCa, isInPlace = false, untouchable = new Map() } = options;
  const { files, warnings } = given
    ? await takeGiven(given, isInPlace)
    : { files: emptyPolicy(typedHosts), warnings: [] };
  if (registryCa !== undefined) {
    const name = freeName(REGISTRY_CA_FILE, Buffer.from(registryCa), new Map([...untouchable, ...files]));
    files.set(name, Buffer.from(registryCa));
    appendToSetting(files, 'registryCAs', [{ caPath: name }]);
  }
  // Unless the draft is in place, the folder is only for its client certificates and a file:// lookaside.
  const source = {
    name: given?.name ?? 'draft',
    files,
    directory: given?.directory,
    onlyNamespace: given?.onlyNamespace,
  };
  const lookasideHost = foldHost(URL.parse(lookaside ?? '')?.host ?? '');
  const policy = await loadEffective(source, [...typedHosts, lookasideHost].filter(Boolean));
  return { source, policy, isGiven: given !== undefined, untouchable, warnings };
}

export async function loadEffective(source: PolicySource, moreHosts: readonly string[] = []): Promise<EffectivePolicy> {
  const policy = await compilePolicy(source);
  if (!policy.valid) throw new InputError(`invalid policy ${policy.name}: ${policy.problem}`);
  return new PolicySet([{ ...policy, namedHosts: [...policy.namedHosts, ...moreHosts] }])
    .policies[0] as EffectivePolicy;
}

/** As in docker and cosign, a registry on loopback may use plain HTTP, unless a policy is given. */
function emptyPolicy(typedHosts: readonly string[]): Map<string, Uint8Array> {
  const local = [...new Set(typedHosts)].filter(isLoopback).sort();
  const registries = local.map((host) => `[[registry]]\nlocation = "${host}"\ninsecure = true\n`);
  const settings =
    '# What happens to an image that fails: audit records it, warn also tells its author, and enforce refuses it.\nmode: audit\n';
  const files = new Map([
    [POLICY_FILE, Buffer.from('default:\n  - type: reject\n')],
    [SETTINGS_FILE, Buffer.from(settings)],
  ]);
  return local.length > 0 ? files.set(REGISTRIES_FILE, Buffer.from(registries.join('\n'))) : files;
}

async function takeGiven(
  given: PolicySource,
  isInPlace: boolean,
): Promise<{ files: Map<string, Uint8Array>; warnings: string[] }> {
  const policy = await loadEffective(given);
  const { files, warnings } = isInPlace
    ? { files: new Map(given.files), warnings: [] as string[] }
    : packPolicy(given, policy, { isForCluster: false });
  const { file, document: written } = readPolicyDocument({ name: given.name, files });
  const document =
    file === POLICY_FILE
      ? editable(files.get(file), [['default'], ['transports', 'docker']])
      : new Document(written, YAML_OPTIONS);
  // podman's stock policy accepts everything, which is what a draft is meant to end.
  if (written.default.every(({ type }) => type === 'insecureAcceptAnything')) {
    blockMapAt(document, []).set('default', document.createNode([{ type: 'reject' }]));
    warnings.push("the given policy's default accepts every image, and the draft's default rejects");
    if (policy.mode === 'enforce')
      warnings.push("the draft keeps the given policy's mode, which is enforce; import it with --mode audit first");
  }
  files.delete(file);
  return { files: files.set(POLICY_FILE, Buffer.from(toYamlText(document))), warnings };
}

/** Adds entries to a list in countersign.yaml. */
export function appendToSetting(files: Map<string, Uint8Array>, name: string, entries: readonly object[]): void {
  if (entries.length === 0) return;
  const document = editable(files.get(SETTINGS_FILE), [[name]]);
  const settings = blockMapAt(document, []);
  const existing = settings.get(name);
  const list = isSeq(existing) ? existing : document.createNode([]);
  list.flow = false;
  list.items.push(...entries.map((entry) => document.createNode(entry, YAML_OPTIONS)));
  settings.set(name, list);
  files.set(SETTINGS_FILE, Buffer.from(toYamlText(document)));
}

/** Returns `name`, with a number if a file of that name has other content. Letter case is ignored, as some disks do. */
export function freeName(name: string, bytes: Uint8Array, files: ReadonlyMap<string, Uint8Array>): string {
  for (let copy = 1; ; copy++) {
    const numbered = copy === 1 ? name : name.replace(/(?:\.[^.]*)?$/, `-${copy}$&`);
    const [taken, content] = [...files].find(([other]) => other.toLowerCase() === numbered.toLowerCase()) ?? [];
    if (!content || (taken === numbered && Buffer.from(content).equals(bytes))) return numbered;
  }
}
