// Turns the planned scopes and exceptions into the files of a policy folder.
import { Document } from 'yaml';
import { parseReference } from '../image/reference.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import {
  addScopes,
  type CommentedScope,
  editable,
  toComment,
  toYamlText,
  YAML_OPTIONS,
} from '../policy/tools/yaml-text.ts';
import { anyOfThese, withPaths } from '../policy/trust.ts';
import { findListing } from '../publishers/catalogue.ts';
import { rejectingScopes } from '../publishers/entries.ts';
import { asBuffer } from '../support/bytes.ts';
import { compareText } from '../support/text.ts';
import { appendToSetting, type Base, freeName, POLICY_FILE } from './base.ts';
import { commentOn } from './comments.ts';
import type { DraftException } from './exceptions.ts';
import type { DraftTrust } from './outcome.ts';
import { fileNameFor } from './own-keys.ts';
import type { PlannedScope } from './scopes.ts';

export interface Plan {
  readonly scopes: readonly PlannedScope[];
  readonly exceptions: readonly DraftException[];
  /** Every repository that is in use. */
  readonly repositories: readonly string[];
}

const HEADER = [
  'Drafted by countersign policy draft. Each scope says where its trust came from.',
  'Review those marked CONFIRM before you enforce. The exceptions are in countersign.yaml.',
];
/** File names that say nothing of whose key it is. */
const GENERIC_NAME = /^(?:cosign|key|pub|public|pub(?:lic)?[-_]?key|keyring|pubring|ca|root|cert)\.\w+$/i;

export function filesOfDraft(base: Base, plan: Plan): Map<string, Uint8Array> {
  const files = new Map(base.source.files);
  const names = new FileNames(files, base.untouchable);
  const scopes = plan.scopes.map((scope): CommentedScope => {
    const nameOf = (trust: DraftTrust, file: string): string => names.add(file, trust, scope.name);
    const written = scope.trusts.map((trust) => withPaths(trust.requirement, (file) => nameOf(trust, file)));
    const comment = commentOn(scope, (trust) => nameOf(trust, trust.ownKey?.file.name ?? ''));
    return { name: scope.name, comment, requirements: anyOfThese(written) };
  });
  const document = editable(files.get(POLICY_FILE), [['transports', 'docker']]);
  if (!base.isGiven) document.commentBefore = toComment(HEADER);
  addScopes(
    document,
    [...scopes, ...rejectedBuilds(base.policy, plan)].sort((a, b) => compareText(a.name, b.name)),
  );
  files.set(POLICY_FILE, Buffer.from(toYamlText(document)));
  appendToSetting(files, 'exceptions', plan.exceptions);

  const lookasides = plan.scopes.flatMap((scope) => lookasidesOf(scope, base.policy));
  if (lookasides.length > 0) {
    const stores = new Document({ docker: Object.fromEntries(lookasides) }, YAML_OPTIONS);
    stores.commentBefore = toComment(['Where the signatures are that the registry does not hold.']);
    const bytes = Buffer.from(toYamlText(stores));
    files.set(freeName('lookasides.yaml', bytes, new Map([...base.untouchable, ...files])), bytes);
  }
  return files;
}

/** Returns a `reject` scope for each build that the catalogue warns of, in the repositories that are used or trusted. */
function rejectedBuilds({ scopes: given }: EffectivePolicy, { scopes, repositories }: Plan): CommentedScope[] {
  return [...new Set([...repositories, ...scopes.map(({ name }) => name)])].flatMap((name) => {
    const listing = findListing(name);
    const isDecided = (scope: CommentedScope): boolean =>
      given.docker.has(scope.name) || (given.digests.get(name)?.has(scope.name.slice(name.length + 1)) ?? false);
    return listing?.scope === name ? rejectingScopes(listing, name).filter((scope) => !isDecided(scope)) : [];
  });
}

/** Returns registries.d entries for a scope, except where the given policy has its own. */
function lookasidesOf(
  { name, trusts, images }: PlannedScope,
  { registryConfig, stores }: EffectivePolicy,
): [string, { lookaside: string }][] {
  const lookaside = trusts.find((trust) => trust.lookaside !== undefined)?.lookaside;
  if (lookaside === undefined) return [];
  const repositories = [...new Set(images.map(({ reference }) => reference.name))];
  const lacking = repositories.filter((each) => !registryConfig.hasStoreFor(parseReference(`${each}:any`)));
  const places = lacking.length === repositories.length && !stores.has(name) ? [name] : lacking;
  return places.map((place) => [place, { lookaside }]);
}

/** Gives each key, keyring and root one name, which says whose it is. */
class FileNames {
  readonly #files: Map<string, Uint8Array>;
  readonly #untouchable: Base['untouchable'];

  constructor(files: Map<string, Uint8Array>, untouchable: Base['untouchable']) {
    this.#files = files;
    this.#untouchable = untouchable;
  }

  /** Adds the trust's file `name`, unless its content is there already. Returns the name that it has in the folder. */
  add(name: string, trust: DraftTrust, scope: string): string {
    const bytes = trust.files.get(name) ?? new Uint8Array();
    const taken = new Map([...this.#untouchable, ...this.#files]);
    const [existing] =
      [...taken].find(([other, content]) => !other.includes('/') && asBuffer(content).equals(bytes)) ?? [];
    const isTelling = !GENERIC_NAME.test(name) && freeName(name, bytes, taken) === name;
    const owner = scope.split('/')[1] ?? scope.split('.', 1).join('');
    // Several owners' scopes share a trusted root, so it keeps its name.
    const wanted = isTelling || name.endsWith('.json') ? name : fileNameFor(`${owner.slice(0, 30)}-${name}`, '');
    const free = existing ?? freeName(wanted, bytes, taken);
    this.#files.set(free, bytes);
    return free;
  }
}
