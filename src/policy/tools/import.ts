import { isUtf8 } from 'node:buffer';
import { readdirSync } from 'node:fs';
import path from 'node:path';
import { stringify as toToml } from 'smol-toml';
import { stringify as toYaml } from 'yaml';
import { parseYaml } from '../../parse/strict-yaml.ts';
import { dig, isObject, type JsonObject } from '../../parse/values.ts';
import { asBuffer } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { getOrCreate } from '../../support/maps.ts';
import { decodeText, listSome, quote } from '../../support/text.ts';
import { compilePolicy, readPolicyDocument, readSettings } from '../compile/policy.ts';
import { IMAGE_TRANSPORTS } from '../compile/scopes.ts';
import { type Material, Materials } from '../keys/materials.ts';
import type { Mode, Policy, RegistryRule } from '../policy.ts';
import {
  configMapSource,
  isRegistriesD,
  POLICY_FILES,
  POLICY_LABEL,
  type PolicySource,
  REGISTRIES_FILE,
  SETTINGS_FILE,
} from '../read/source.ts';
import { lintPolicy } from './lint.ts';

export interface ImportTarget {
  readonly name: string;
  readonly namespace: string;
  readonly mode?: Mode | undefined;
}

const CONFIG_MAP_BYTES = 2 ** 20;

/** Packs a policy on disk into a ConfigMap. Throws unless both the policy and the resulting ConfigMap compile. */
export async function importPolicy(
  source: PolicySource,
  target: ImportTarget,
): Promise<{ configMap: JsonObject; warnings: string[] }> {
  const policy = await load(source);
  const packer = new Packer(source);
  packer.addPolicy();
  packer.addSettings(policy, target.mode);
  packer.addRegistriesD();
  packer.addRegistriesConf(policy);
  const configMap = toConfigMap(packer.files, target);
  const packed = await load(configMapSource(configMap, undefined));
  const local = packed.namedHosts.filter((host) => /^(?:localhost|127\.[\d.]+)(?::|$)/.test(host));
  const warnings = [
    ...packer.warnings,
    ...policy.warnings,
    ...lintPolicy({ ...packed, warnings: [] }),
    ...local.map((host) => `in a cluster, ${host} means Countersign's own pod`),
    ...clientCertificateHosts(source).map(
      (host) =>
        `certs.d/${host}: client certificates were left out, since a ConfigMap must hold no private key; mount them from a Secret, and give --certs-dir`,
    ),
  ];
  return { configMap, warnings };
}

async function load(source: PolicySource): Promise<Policy> {
  const policy = await compilePolicy(source);
  if (!policy.valid) throw new InputError(`${policy.name}: ${policy.problem}`);
  return policy;
}

class Packer {
  readonly files = new Map<string, Uint8Array>();
  readonly warnings: string[] = [];
  readonly #source: PolicySource;
  readonly #materials: Materials;
  readonly #names = new Map<Material, string>();

  constructor(source: PolicySource) {
    this.#source = source;
    this.#materials = new Materials(source);
  }

  addPolicy(): void {
    const { file, document } = readPolicyDocument(this.#source);
    const transports = Object.entries(document.transports ?? {});
    const unused = transports.map(([name]) => name).filter((name) => !IMAGE_TRANSPORTS.includes(name));
    if (unused.length > 0)
      this.warnings.push(
        `pods pull from registries alone, so these transports have no effect: ${listSome(unused.map(quote), 9)}`,
      );
    const lists = [
      document.default,
      ...transports.flatMap(([name, scopes]) => (unused.includes(name) ? [] : Object.values(scopes))),
    ];
    const wasRenamed = this.#packPaths(lists);
    const rewritten = file.endsWith('.json') ? `${JSON.stringify(document, null, 2)}\n` : toYaml(document);
    this.files.set(file, Buffer.from(wasRenamed ? rewritten : this.#text(file)));
  }

  addSettings({ authorities }: Policy, mode: Mode | undefined): void {
    const written = readSettings(this.#source);
    if (authorities.length === 0 && mode === undefined) {
      if (this.#source.files.has(SETTINGS_FILE)) this.files.set(SETTINGS_FILE, Buffer.from(this.#text(SETTINGS_FILE)));
      return;
    }
    const registryCAs =
      authorities.length > 0 ? authorities.map(({ host, pem }) => ({ host, caData: pem })) : undefined;
    this.files.set(SETTINGS_FILE, Buffer.from(toYaml({ ...written, mode: mode ?? written.mode, registryCAs })));
  }

  addRegistriesConf({ registries, aliases }: Policy): void {
    const twice = [...aliases].find(([, { length }]) => length > 1);
    if (twice) throw new InputError(`the alias ${quote(twice[0])} differs between root and other users; keep one`);
    const tables = {
      ...(aliases.size > 0 && {
        aliases: Object.fromEntries([...aliases].map(([name, [target]]) => [name, target?.name])),
      }),
      ...(registries.length > 0 && { registry: registries.map(toRegistryTable) }),
    };
    if (Object.keys(tables).length > 0) this.files.set(REGISTRIES_FILE, Buffer.from(toToml(tables)));
  }

  addRegistriesD(): void {
    for (const file of [...this.#source.files.keys()].filter(isRegistriesD)) {
      const document = parseYaml(this.#text(file));
      const scoped = dig(document, 'docker');
      const sections = [dig(document, 'default-docker'), ...Object.values(isObject(scoped) ? scoped : {})].filter(
        isObject,
      );
      if (sections.length === 0) continue;
      const wasChanged = sections.map((section) => this.#dropLocalLookaside(file, section)).includes(true);
      this.files.set(
        this.#freeName(path.basename(file, '.yaml'), '.yaml'),
        Buffer.from(wasChanged ? toYaml(document) : this.#text(file)),
      );
    }
  }

  #dropLocalLookaside(file: string, section: JsonObject): boolean {
    const urls = ['lookaside', 'sigstore'].map((key) => [key, URL.parse(String(section[key]))] as const);
    if (urls.some(([, url]) => url?.password))
      this.warnings.push(`${file}: a lookaside URL holds a password, which anyone who reads the ConfigMap will see`);
    const local = urls.filter(([, url]) => url?.protocol === 'file:');
    for (const [key, url] of local) {
      this.warnings.push(
        `${file}: left out the lookaside ${url?.href ?? ''}, which a cluster cannot read; serve it over HTTPS`,
      );
      Reflect.deleteProperty(section, key);
    }
    return local.length > 0;
  }

  /**
   * Packs the file that each `…Path` field names. True if a field was rewritten, because its file had to be renamed.
   */
  #packPaths(value: unknown): boolean {
    if (Array.isArray(value)) return value.map((item) => this.#packPaths(item)).includes(true);
    if (!isObject(value)) return false;
    const changes = Object.entries(value).map(([key, child]) => {
      if (!/Paths?$/.test(key)) return key !== 'annotations' && this.#packPaths(child);
      const written = [child as string | string[]].flat();
      const packed = written.map((file) => this.#packFile(file));
      value[key] = Array.isArray(child) ? packed : packed[0];
      return packed.some((file, index) => file !== written[index]);
    });
    return changes.includes(true);
  }

  #packFile(written: string): string {
    const material = this.#materials.file(written);
    const name = getOrCreate(this.#names, material, () => {
      const same = this.files.get(material.label);
      if (same && asBuffer(same).equals(material.bytes)) return material.label;
      const free = this.#freeName(material.label.replace(/\.ya?ml$/, '$&.key'), '');
      this.files.set(free, material.bytes);
      return free;
    });
    return name === material.label ? written : name;
  }

  #freeName(stem: string, extension: string): string {
    const reserved = [...POLICY_FILES, SETTINGS_FILE, REGISTRIES_FILE];
    for (let copy = 1; ; copy++) {
      const name = `${copy === 1 ? '' : `${copy}-`}${stem.replace(/[^\w.-]/g, '_')}${extension}`;
      if (!this.files.has(name) && !reserved.includes(name)) return name;
    }
  }

  #text(file: string): string {
    return decodeText(this.#source.files.get(file) ?? new Uint8Array());
  }
}

function toRegistryTable({ prefix, location, insecure, blocked, mirrors }: RegistryRule): JsonObject {
  const mirror = mirrors.map(({ serves, ...rest }) => ({ ...rest, 'pull-from-mirror': serves }));
  return { prefix, location, insecure, blocked, ...(mirror.length > 0 && { mirror }) };
}

function toConfigMap(files: ReadonlyMap<string, Uint8Array>, { name, namespace }: ImportTarget): JsonObject {
  const size = [...files.values()].reduce((sum, { length }) => sum + length, 0);
  if (size > CONFIG_MAP_BYTES)
    throw new InputError(
      `the policy takes ${size} bytes, and a ConfigMap holds 1 MiB; export only the keys that it needs`,
    );
  const data: Record<string, string> = {};
  const binaryData: Record<string, string> = {};
  for (const [file, bytes] of files) {
    const text = asBuffer(bytes).toString();
    if (isUtf8(bytes) && !/[^\P{C}\t\n]/u.test(text)) data[file] = text;
    else binaryData[file] = asBuffer(bytes).toString('base64');
  }
  const metadata = { name, namespace, labels: { [POLICY_LABEL]: 'true' } };
  return {
    apiVersion: 'v1',
    kind: 'ConfigMap',
    metadata,
    data,
    ...(Object.keys(binaryData).length > 0 && { binaryData }),
  };
}

function clientCertificateHosts({ directory = '' }: PolicySource): string[] {
  try {
    const files = readdirSync(path.join(directory, 'certs.d'), { recursive: true, encoding: 'utf8' });
    return files.filter((file) => file.endsWith('.cert')).map((file) => path.dirname(file));
  } catch {
    return [];
  }
}
