import { parse, TomlError } from 'smol-toml';
import { z } from 'zod';
import { at, InputError } from '../../support/errors.ts';
import { decodeText, quote, refuseNoBreakSpaces } from '../../support/text.ts';
import { longestPrefixFirst } from '../endpoints.ts';
import type { RegistryRule } from '../policy.ts';
import { isRegistriesConf, type PolicySource } from '../read/source.ts';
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

/** Reads registries.conf and its drop-ins, of which a later one replaces an earlier one's entry for the same prefix. */
export function compileRegistries(source: PolicySource, warn: (message: string) => void): RegistryRule[] {
  const rules = new Map<string, RegistryRule>();
  for (const [name, bytes] of source.files) {
    if (!isRegistriesConf(name)) continue;
    if (source.namespace !== undefined) {
      throw new InputError(`${name}: a namespace policy may not carry it; the cluster policies' settings apply`);
    }
    const own = at(name, () => readRules(bytes, (message) => warn(`${name}: ${message}`)));
    for (const [prefix, same] of Map.groupBy(own, (rule) => rule.prefix)) {
      const [first] = same as [RegistryRule];
      rules.set(prefix, { ...first, blocked: same.some(({ blocked }) => blocked) });
    }
  }
  return longestPrefixFirst([...rules.values()]);
}

function readRules(bytes: Uint8Array, warn: (message: string) => void): RegistryRule[] {
  const written = validate(fileSchema, parseToml(decodeText(bytes)));
  const { search, insecure, block } = written.registries ?? {};
  warnOfUnknownKeys(written, fileSchema, warn);
  const searched = [...written['unqualified-search-registries'], ...(search?.registries ?? [])];
  if (searched.some((host) => host !== 'docker.io') || Object.keys(written.aliases).length > 0) {
    warn('aliases and search registries are not used: a short name always means docker.io');
  }
  const oldStyle = [
    ...(insecure?.registries ?? []).map((location) => registrySchema.parse({ location, insecure: true })),
    ...(block?.registries ?? []).map((location) => registrySchema.parse({ location, blocked: true })),
  ];
  return [...written.registry, ...oldStyle].map((entry, index) => {
    warnOfUnknownKeys(entry, registrySchema, warn);
    for (const mirror of entry.mirror) warnOfUnknownKeys(mirror, mirrorSchema, warn);
    return at(`registry[${index}]`, () => toRule(entry));
  });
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
