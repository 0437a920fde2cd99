// A policy loads whole or not at all. A policy that fails to load becomes an `InvalidPolicy`, which denies every image
// it applies to.
import path from 'node:path';
import { foldHost } from '../../image/reference.ts';
import { parseStrictJson } from '../../parse/strict-json.ts';
import { parseYaml } from '../../parse/strict-yaml.ts';
import { dig } from '../../parse/values.ts';
import { holdsPrivateKey, privateKeyRefusal } from '../../signature/armor.ts';
import { readCertificates } from '../../signature/x509/certificate.ts';
import { contentId } from '../../support/bytes.ts';
import { at, InputError, isLoadFailure, located, messageOf } from '../../support/errors.ts';
import { decodeText, printable } from '../../support/text.ts';
import { Materials } from '../keys/materials.ts';
import { TrustLoader } from '../keys/trust-loader.ts';
import {
  invalidPolicy,
  type LoadedPolicy,
  type Placement,
  type Policy,
  type RegistryAuthority,
  type Settings,
} from '../policy.ts';
import { isRegistriesConf, POLICY_FILES, type PolicySource, SETTINGS_FILE } from '../read/source.ts';
import { flatten, needsOf, type Requirement, usesPublicRoot } from '../requirement.ts';
import { policySchema, type WrittenPolicy } from '../schema/policy.ts';
import { settingsSchema, type WrittenSettings } from '../schema/settings.ts';
import { validate } from '../schema/validate.ts';
import { allScopes } from '../scopes.ts';
import { namedHosts } from './named-hosts.ts';
import { compileRegistries } from './registries-conf.ts';
import { compileStores } from './registries-d.ts';
import { RequirementCompiler } from './requirements.ts';
import { compileScopes } from './scopes.ts';
import { compileAuthorities, compileSettings, toAuthority } from './settings.ts';
import { memoryOf, refuseLongYaml } from './size.ts';

const MAX_WARNINGS = 200;

/**
 * Validates a policy's files and parses its keys. Never throws: any unknown field, bad key or exceeded limit gives an
 * invalid policy. Success does not prove that its registries or KMS keys can be reached.
 */
export async function compilePolicy(source: PolicySource): Promise<LoadedPolicy> {
  const warnings: string[] = [];
  const warn = (message: string): void => void warnings.push(message);
  const isUntrusted = isNamespacePolicy(source);
  try {
    if (isUntrusted) refuseLongYaml(source);
    const written = readSettings(source);
    if (source.onlyNamespace !== undefined) written.namespaces = [source.onlyNamespace];
    const settings = at(SETTINGS_FILE, () =>
      compileSettings(written, (message) => warn(`${SETTINGS_FILE}: ${message}`)),
    );
    refuseStrayFiles(source, warn);
    const rules = await compileRules(source, written, warn);
    const { name, namespace, onlyNamespace } = source;
    const kept = warnings.slice(0, MAX_WARNINGS);
    const policy = { valid: true, name, namespace, onlyNamespace, ...settings, ...rules, warnings: kept } as const;
    return isUntrusted ? { ...policy, bytes: memoryOf(policy) } : policy;
  } catch (error) {
    const invalid = invalidPolicy(source, printable(messageOf(error)), salvagePlacement(source));
    return isLoadFailure(error) ? { ...invalid, isUnfinished: true } : invalid;
  }
}

/**
 * Recovers an invalid policy's `mode`, `namespaces` and `namespaceSelector`, keeping each setting that is valid by
 * itself. The broken policy then refuses images only in the namespaces, and in the mode, that its author chose.
 */
function salvagePlacement(source: PolicySource): Placement | undefined {
  try {
    const bytes = source.files.get(SETTINGS_FILE) ?? new Uint8Array();
    if (isNamespacePolicy(source)) refuseLongYaml({ ...source, files: new Map([[SETTINGS_FILE, bytes]]) });
    const written = parseYaml(decodeText(bytes));
    const sound = ['mode', 'namespaces', 'namespaceSelector'].map(
      (key) => settingsSchema.safeParse({ [key]: dig(written, key) }).data,
    );
    return compileSettings(Object.assign({}, ...sound) as WrittenSettings, () => undefined);
  } catch {
    return undefined;
  }
}

async function compileRules(
  source: PolicySource,
  settings: WrittenSettings,
  warn: (message: string) => void,
): Promise<Omit<Policy, keyof Settings | 'valid' | 'name' | 'warnings'>> {
  const materials = new Materials(source);
  const trust = new TrustLoader(materials);
  const { file, document } = readPolicyDocument(source);
  const warnHere = (message: string): void => warn(`${file}: ${message}`);
  const scopes = await compileScopes(document, new RequirementCompiler(trust), warnHere).catch((error: unknown) => {
    throw located(file, error);
  });
  await trust.spreadRevocations();
  const { registries, aliases } = compileRegistries(source, warn);
  const stores = compileStores(source, warn);
  const authorities = [...at(SETTINGS_FILE, () => compileAuthorities(settings.registryCAs, trust)), ...certsD(source)];
  materials.warnings.forEach(warnHere);
  const requirements = allScopes(scopes).flatMap((scope) => flatten(scope.requirements));
  if (isNamespacePolicy(source)) at(file, () => requirements.forEach(refuseBorrowedIdentity));
  const keyRefs = requirements.flatMap((each) => needsOf(each).keyRefs);
  const inputs = [...source.files, ...materials.diskReads].sort(([a], [b]) => (a < b ? -1 : 1));
  return {
    id: contentId(
      source.name,
      source.namespace ?? '',
      source.directory ?? '',
      ...inputs.flatMap(([name, bytes]) => [name, bytes ?? '']),
    ),
    origin: source.origin,
    isPlaceholder: source.isPlaceholder ?? false,
    scopes,
    registries,
    aliases,
    stores,
    authorities,
    certsFolder: source.directory && path.join(source.directory, 'certs.d'),
    namedHosts: source.namespace === undefined ? namedHosts({ scopes, registries, stores, authorities }) : [],
    keyRefs: [...new Map(keyRefs.map((ref) => [ref.uri, ref])).values()],
    usesPublicRoot: requirements.some(usesPublicRoot),
    usesPinnedByDigest: requirements.some((each) => needsOf(each).writtenDigest),
    diskPaths: [...materials.diskReads.keys()],
  };
}

function isNamespacePolicy({ namespace, onlyNamespace }: PolicySource): boolean {
  return (namespace ?? onlyNamespace) !== undefined;
}

/** Throws if a namespace policy's requirement would make Countersign use its own cloud or Kubernetes credentials. */
function refuseBorrowedIdentity(requirement: Requirement): void {
  const { ownIdentity } = needsOf(requirement);
  if (ownIdentity !== undefined) throw new InputError(ownIdentity);
}

export function readPolicyDocument({ files }: PolicySource): { file: string; document: WrittenPolicy } {
  const [found, other] = [...files].filter(([name]) => POLICY_FILES.includes(name));
  if (!found) throw new InputError('it has no policy.json or policy.yaml');
  if (other) throw new InputError('it has both policy.json and policy.yaml; keep one');
  const [file, bytes] = found;
  const parse = file.endsWith('.json') ? parseStrictJson : parseYaml;
  return { file, document: at(file, () => validate(policySchema, parse(decodeText(bytes)) ?? {})) };
}

export function readSettings(source: PolicySource): WrittenSettings {
  return at(SETTINGS_FILE, () => {
    const bytes = source.files.get(SETTINGS_FILE);
    const written = validate(settingsSchema, (bytes && parseYaml(decodeText(bytes))) ?? {});
    if (isNamespacePolicy(source) && (written.namespaces ?? written.namespaceSelector)) {
      throw new InputError(
        'a namespace policy governs its own namespace alone; remove namespaces and namespaceSelector',
      );
    }
    return written;
  });
}

function refuseStrayFiles({ files }: PolicySource, warn: (message: string) => void): void {
  for (const [name, bytes] of files) {
    if (holdsPrivateKey(decodeText(bytes, { lossy: true }))) throw located(name, privateKeyRefusal());
    if (/^(?:policy|countersign)\.yml$/.test(name))
      throw new InputError(`${name}: name it ${name.replace('.yml', '.yaml')}`);
    if (name.endsWith('.conf') && !isRegistriesConf(name))
      warn(`${printable(name)} is ignored: a ConfigMap has no drop-ins, so merge it into registries.conf`);
    if (name.endsWith('.yml'))
      warn(`${printable(name)} is ignored: only files that end in .yaml are read as registries.d`);
  }
}

function certsD({ files }: PolicySource): RegistryAuthority[] {
  return [...files].flatMap(([name, bytes]) => {
    const [folder, host = ''] = name.split('/');
    return folder === 'certs.d' ? at(name, () => toAuthority(foldHost(host), readCertificates(bytes))) : [];
  });
}
