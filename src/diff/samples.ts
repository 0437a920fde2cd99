// There is no end of image names, but policies tell apart only a few classes of them: two names that lie under the same
// scopes and exceptions are treated alike. This file makes up one name for each class.
import { DOCKER_HUB, isHost, type Reference, type Repository } from '../image/reference.ts';
import type { Policy } from '../policy/policy.ts';
import { hostOfScope } from '../policy/scope-names.ts';
import { getOrCreate } from '../support/maps.ts';

/** The part of a policy that says what each image needs. */
export type Rules = Pick<Policy, 'scopes' | 'exceptions' | 'bans' | 'registries'>;

/** A repository that stands for all those that the policies treat as they treat it. */
export interface Sample {
  readonly repository: Repository;
  /** One for a digest that no policy names, one for such a tag, and one for each class of tags that some policy names. */
  readonly references: readonly [byDigest: Reference, ...byTag: Reference[]];
  /** The digests that some policy names in this repository. */
  readonly digests: ReadonlySet<string>;
}

const FIRST_PRIVATE_CHARACTER = 0xe000;

export function samplesOf(policies: readonly Rules[]): Sample[] {
  const scopes = new Set(policies.flatMap(scopesOf));
  const other = unusedCharacter([...scopes].join(''));
  const found = new Map<string, { tags: Set<string>; digests: Set<string> }>();
  const add = (name: string): { tags: Set<string>; digests: Set<string> } =>
    getOrCreate(found, name, () => ({ tags: new Set([other]), digests: new Set() }));

  add(`${other}/${other}`);
  for (const scope of scopes) {
    if (scope === '') continue;
    const [name = '', digest] = scope.split('@');
    if (digest !== undefined) add(name).digests.add(digest);
    else if (scope.startsWith('*.') || isHost(hostOfScope(scope))) addAny(scope);
  }
  return [...found].map(([name, { tags, digests }]) => {
    const host = hostOfScope(name);
    const repository = { host, path: name.slice(host.length + 1), name };
    const byTag = [...tags].map((tag) => ({ ...repository, tag }));
    return { repository, references: [{ ...repository, digest: other }, ...byTag], digests };
  });

  function addPlain(scope: string): void {
    // On Docker Hub, a path of one part names an account, and never a repository.
    const depth = scope.split('/').length;
    if (depth > (hostOfScope(scope) === DOCKER_HUB ? 2 : 1)) add(scope);
    add(`${scope}/${other}`);
  }

  function addAny(scope: string): void {
    const filled = scope.replace('*', other);
    const colon = filled.indexOf(':', hostOfScope(filled).length);
    if (colon >= 0) add(filled.slice(0, colon)).tags.add(filled.slice(colon + 1));
    else if (scope.endsWith('*')) add(filled);
    else addPlain(filled);
  }
}

function scopesOf({ scopes, exceptions }: Rules): string[] {
  return [
    ...scopes.docker.keys(),
    ...scopes.atomic.keys(),
    ...[...scopes.digests].flatMap(([name, byDigest]) => [...byDigest.keys()].map((digest) => `${name}@${digest}`)),
    ...exceptions.flatMap((exception) => [...exception.scopes]),
  ];
}

/** Returns a character that can stand for "any other name", since no scope has it. */
function unusedCharacter(text: string): string {
  let code = FIRST_PRIVATE_CHARACTER;
  while (text.includes(String.fromCodePoint(code))) code++;
  return String.fromCodePoint(code);
}
