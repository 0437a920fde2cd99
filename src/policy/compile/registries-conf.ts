import { parse, TomlError } from 'smol-toml';
import * as z from 'zod';
import { parseBareRepository, type Repository } from '../../image/reference.ts';
import { isObject } from '../../parse/values.ts';
import { at, InputError } from '../../support/errors.ts';
import { decodeText, quote, refuseNoBreakSpaces } from '../../support/text.ts';
import { longestPrefixFirst, ruleCovering } from '../endpoints.ts';
import type { Policy, RegistryRule } from '../policy.ts';
import { isRegistriesConf, type PolicySource, ROOTFUL_DROP_INS } from '../read/source.ts';
import { validate, warnOfUnknownKeys } from '../schema/validate.ts';
import { foldScope } from '../scope-names.ts';

const mirrorSchema = z.looseObject({
  location: z.string().min(1),
  insecure: z.boolean().default(false),
  'pull-from-mirror': z.enum(['', 'all', 'digest-only', 'tag-only']).default(''),
});
const registrySchema = z.looseObject({
  prefix: z.string().default(''),
  location: z.string().default(''),
  insecure: z.boolean().default(false),
  blocked: z.boolean().default(false),
  'mirror-by-digest-only': z.boolean().default(false),
  mirror: z.array(mirrorSchema).default([]),
});
const oldList = z.looseObject({ registries: z.array(z.string()).default([]) }).optional();
const fileSchema = z.looseObject({
  registry: z.array(registrySchema).default([]),
  registries: z.looseObject({ search: oldList, insecure: oldList, block: oldList }).optional(),
  'unqualified-search-registries': z.array(z.string()).default([]),
  aliases: z.record(z.string(), z.string()).default({}),
  'short-name-mode': z.unknown().optional(),
  'credential-helpers': z.unknown().optional(),
  'additional-layer-store-auth-helper': z.unknown().optional(),
});

const KNOWN_KEYS = [fileSchema, registrySchema, mirrorSchema]
  .flatMap(({ shape }) => Object.keys(shape))
  .concat('search', 'block');

type RegistriesConf = Pick<Policy, 'registries' | 'aliases'>;

interface ConfFile {
  readonly name: string;
  readonly rules: readonly RegistryRule[];
  /** An alias with no repository removes the alias that an earlier file defined. */
  readonly aliases: readonly (readonly [shortName: string, Repository | undefined])[];
}

/**
 * Reads registries.conf and its drop-ins. Throws if one is malformed, or if a namespace policy has any.
 *
 * Only newer container runtimes read the drop-ins in registries.rootful.conf.d, so the files are merged both with and
 * without those. A prefix is blocked if either result blocks it, and the aliases of both results are kept.
 */
export function compileRegistries(source: PolicySource, warn: (message: string) => void): RegistriesConf {
  const files = [...source.files].flatMap(([name, bytes]): ConfFile | [] => {
    if (!isRegistriesConf(name)) return [];
    if (source.namespace !== undefined) {
      throw new InputError(`${name}: a namespace policy may not carry it; the cluster policies' settings apply`);
    }
    return { name, ...at(name, () => readFile(bytes, (message) => warn(`${name}: ${message}`))) };
  });
  const withRootful = overlay(files);
  const withoutRootful = overlay(files.filter(({ name }) => !name.startsWith(ROOTFUL_DROP_INS)));

  const rules = new Map([...withoutRootful.rules, ...withRootful.rules]);
  const ruleLists = [withRootful, withoutRootful].map((merged) => longestPrefixFirst([...merged.rules.values()]));
  for (const [prefix, rule] of rules) {
    const blocked = ruleLists.some(
      (list) => (list.find((each) => each.prefix === prefix) ?? ruleCovering(list, `${prefix}/`))?.blocked,
    );
    rules.set(prefix, { ...rule, blocked });
  }
  const aliases = new Map<string, Repository[]>();
  for (const [shortName, repository] of [...withRootful.aliases, ...withoutRootful.aliases]) {
    const known = aliases.get(shortName) ?? [];
    if (repository && known[0]?.name !== repository.name) aliases.set(shortName, [...known, repository]);
  }
  return { registries: longestPrefixFirst([...rules.values()]), aliases };
}

/**
 * Merges registries.conf and its drop-ins in the order of their base names. A file in registries.rootful.conf.d
 * replaces one with the same name in registries.conf.d.
 */
function overlay(files: readonly ConfFile[]): {
  rules: Map<string, RegistryRule>;
  aliases: Map<string, Repository | undefined>;
} {
  const baseName = ({ name }: ConfFile): string => name.split('/')[1] ?? '';
  const rootfulLast = files.toSorted((a, b) => (a.name < b.name ? -1 : 1));
  const inOrder = [...new Map(rootfulLast.map((file) => [baseName(file), file]))].sort(([a], [b]) => (a < b ? -1 : 1));
  const rules = new Map<string, RegistryRule>();
  for (const [, file] of inOrder) {
    for (const [prefix, same] of Map.groupBy(file.rules, (rule) => rule.prefix)) {
      const [first] = same as [RegistryRule];
      rules.set(prefix, { ...first, blocked: same.some(({ blocked }) => blocked) });
    }
  }
  return { rules, aliases: new Map(inOrder.flatMap(([, { aliases }]) => aliases)) };
}

function readFile(bytes: Uint8Array, warn: (message: string) => void): Omit<ConfFile, 'name'> {
  const written = validate(fileSchema, foldKeys(parseToml(decodeText(bytes))));
  const { search, insecure, block } = written.registries ?? {};
  warnOfUnknownKeys(written, fileSchema, warn);
  const searched = [...written['unqualified-search-registries'], ...(search?.registries ?? [])];
  if (searched.some((host) => host !== 'docker.io')) {
    warn('search registries are not used: a short name means docker.io, and its alias if it has one');
  }
  const oldStyle = [
    ...(insecure?.registries ?? []).map((location) => registrySchema.parse({ location, insecure: true })),
    ...(block?.registries ?? []).map((location) => registrySchema.parse({ location, blocked: true })),
  ];
  const rules = [...written.registry, ...oldStyle].map((entry, index) => {
    warnOfUnknownKeys(entry, registrySchema, warn);
    for (const mirror of entry.mirror) warnOfUnknownKeys(mirror, mirrorSchema, warn);
    return at(`registry[${index}]`, () => toRule(entry));
  });
  const aliases = Object.entries(written.aliases).map(
    ([name, target]) =>
      [name, target === '' ? undefined : at(`the alias ${quote(name)}`, () => parseBareRepository(target))] as const,
  );
  return { rules, aliases };
}

/**
 * Lower-cases the known keys, because runtimes ignore their case: `Blocked` blocks too. Alias names are unchanged.
 * Throws if a key appears twice in different case.
 */
function foldKeys(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(foldKeys);
  if (!isObject(value)) return value;
  const folded = new Map<string, unknown>();
  for (const [written, child] of Object.entries(value)) {
    const key = KNOWN_KEYS.find((known) => known === written.toUpperCase().toLowerCase()) ?? written;
    if (folded.has(key)) throw new InputError(`${quote(key)} stands twice, in different case`);
    folded.set(key, key === 'aliases' ? child : foldKeys(child));
  }
  return Object.fromEntries(folded);
}

function parseToml(text: string): unknown {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    refuseNoBreakSpaces(text);
    throw new InputError(`line ${error.line}: ${error.message.split('\n', 1).join('')}`);
  }
}

function toRule(entry: z.infer<typeof registrySchema>): RegistryRule {
  const location = toLocation(entry.location);
  const prefix = toLocation(entry.prefix) || location;
  const isWildcard = prefix.startsWith('*.');
  if (isWildcard && /[/:@]/.test(prefix)) throw new InputError('a wildcard prefix has the form *.example.com');
  if (!isWildcard && location === '') throw new InputError('location is required unless the prefix is a wildcard');
  const byDigestOnly = entry['mirror-by-digest-only'];
  const mirrors = entry.mirror.map(({ location, insecure, 'pull-from-mirror': serves }) => {
    if (byDigestOnly && serves) throw new InputError('set mirror-by-digest-only or pull-from-mirror, not both');
    return { location: toLocation(location), insecure, serves: serves || (byDigestOnly ? 'digest-only' : 'all') };
  });
  return { prefix, location, insecure: entry.insecure, blocked: entry.blocked, mirrors };
}

function toLocation(written: string): string {
  if (written.includes('://')) throw new InputError(`${quote(written.replace(/\/\/.*@/, '//'))} must have no scheme`);
  return foldScope(written.replace(/\/+$/, ''));
}
