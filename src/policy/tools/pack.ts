// Gathers a policy and everything that it names into one flat set of files, which needs nothing else on the disk.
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
import { readPolicyDocument } from '../compile/policy.ts';
import { IMAGE_TRANSPORTS } from '../compile/scopes.ts';
import { type Material, Materials } from '../keys/materials.ts';
import type { Mode, Policy, RegistryRule } from '../policy.ts';
import {
  isRegistriesConf,
  isRegistriesD,
  POLICY_FILES,
  type PolicySource,
  REGISTRIES_FILE,
  SETTINGS_FILE,
} from '../read/source.ts';
import { withPaths } from '../trust.ts';
import { blockMapAt, editable, toYamlText, withTexts } from './yaml-text.ts';

export interface PackOptions {
  /** True to leave out what only this machine can read. */
  readonly isForCluster: boolean;
  readonly mode?: Mode | undefined;
}

/** `policy` is `source`, compiled. A file that needs no change keeps its text, and so its comments. */
export function packPolicy(
  source: PolicySource,
  policy: Policy,
  options: PackOptions,
): { files: Map<string, Uint8Array>; warnings: string[] } {
  const packer = new Packer(source, options.isForCluster);
  packer.addPolicy();
  packer.addSettings(policy, options.mode);
  packer.addRegistriesD();
  packer.addRegistriesConf(policy);
  const warnings = [
    ...packer.warnings,
    ...clientCertificateHosts(source).map(
      (host) =>
        `certs.d/${host}: client certificates were left out, since a ConfigMap must hold no private key; mount them from a Secret, and give --certs-dir`,
    ),
  ];
  return { files: packer.files, warnings };
}

class Packer {
  readonly files = new Map<string, Uint8Array>();
  readonly warnings: string[] = [];
  readonly #source: PolicySource;
  readonly #isForCluster: boolean;
  readonly #materials: Materials;
  readonly #names = new Map<Material, string>();

  constructor(source: PolicySource, isForCluster: boolean) {
    this.#isForCluster = isForCluster;
    this.#source = source;
    this.#materials = new Materials(source);
  }

  addPolicy(): void {
    const { file, document } = readPolicyDocument(this.#source);
    const transports = Object.entries(document.transports ?? {});
    const unused = transports.map(([name]) => name).filter((name) => !IMAGE_TRANSPORTS.includes(name));
    if (unused.length > 0 && this.#isForCluster)
      this.warnings.push(
        `pods pull from registries alone, so these transports have no effect: ${listSome(unused.map(quote), 9)}`,
      );
    const pack = <T>(requirements: T): T => withPaths(requirements, (path) => this.#packFile(path));
    const packedTransports = transports.map(
      ([name, scopes]) => [name, unused.includes(name) ? scopes : pack(scopes)] as const,
    );
    const packed = {
      default: pack(document.default),
      transports: document.transports && Object.fromEntries(packedTransports),
    };
    const wasRenamed = JSON.stringify(packed) !== JSON.stringify(document);
    const rewrite = (): string =>
      file.endsWith('.json') ? `${JSON.stringify(packed, null, 2)}\n` : withTexts(this.#source.files.get(file), packed);
    this.files.set(file, Buffer.from(wasRenamed ? rewrite() : this.#text(file)));
  }

  addSettings({ authorities }: Policy, mode: Mode | undefined): void {
    if (authorities.length === 0 && mode === undefined) {
      if (this.#source.files.has(SETTINGS_FILE)) this.files.set(SETTINGS_FILE, Buffer.from(this.#text(SETTINGS_FILE)));
      return;
    }
    const document = editable(this.#source.files.get(SETTINGS_FILE), [['mode'], ['registryCAs']]);
    const settings = blockMapAt(document, []);
    if (mode !== undefined) settings.set('mode', mode);
    if (authorities.length > 0)
      settings.set('registryCAs', document.createNode(authorities.map(({ host, pem }) => ({ host, caData: pem }))));
    this.files.set(SETTINGS_FILE, Buffer.from(toYamlText(document)));
  }

  addRegistriesConf({ registries, aliases }: Policy): void {
    const hasDropIns = [...this.#source.files.keys()].some(
      (file) => isRegistriesConf(file) && file !== REGISTRIES_FILE,
    );
    if (!this.#isForCluster && !hasDropIns && this.#source.files.has(REGISTRIES_FILE)) {
      this.files.set(REGISTRIES_FILE, Buffer.from(this.#text(REGISTRIES_FILE)));
      return;
    }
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
      const wasChanged =
        this.#isForCluster && sections.map((section) => this.#dropLocalLookaside(file, section)).includes(true);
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

function clientCertificateHosts({ directory = '' }: PolicySource): string[] {
  try {
    const files = readdirSync(path.join(directory, 'certs.d'), { recursive: true, encoding: 'utf8' });
    return files.filter((file) => file.endsWith('.cert')).map((file) => path.dirname(file));
  } catch {
    return [];
  }
}
