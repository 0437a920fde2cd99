// Turns each peer's image patterns into scopes. The scopes always cover the pattern, and `isExact` says if they cover no more.
import { DOCKER_HUB, looksLikeHost, splitHost, tryParseReference } from '../image/reference.ts';
import { foldScope, hostOfScope, whyScopeNeverMatches } from '../policy/scope-names.ts';
import { EVERY_IMAGE } from './draft.ts';

export interface Reach {
  /** Empty for a pattern that no image can match. */
  readonly scopes: readonly string[];
  readonly isExact: boolean;
  /** The scopes name repositories, and what lies below those is not meant. */
  readonly isRepository?: boolean;
}

const NOTHING: Reach = { scopes: [], isExact: true };
const GROWN_TO_EVERYTHING: Reach = { scopes: [EVERY_IMAGE], isExact: false };
const ALL_IMAGES: Reach = { scopes: [EVERY_IMAGE], isExact: true };

/** Kyverno matches `host/path:tag` or `host/path@digest`, and its `*` crosses `/`. */
export function kyvernoReach(written: string): Reach {
  const pattern = written.replace(/\*+/g, '*');
  // Every name has a slash after its host, and a colon after its path.
  if (['*', '*/*', '*:*', '*/*:*'].includes(pattern)) return ALL_IMAGES;
  const [literal, rest] = splitAt(pattern, /[*?]/);
  if (!literal.includes('/')) return rest === '' ? NOTHING : GROWN_TO_EVERYTHING;
  if (literal.includes('@')) return digestReach(literal, rest, { resolvesTags: false });
  if (rest === '') return hasTag(literal) ? sound([fullName(literal)], true) : NOTHING;
  const isExact = rest === '*' || (rest === '*:*' && !hasTag(literal));
  return sound(hubSpellings(literal).map(prefixScope), isExact);
}

/** An ImageValidatingPolicy matches the image as written, which may lack a host and may have both a tag and a digest. */
export function writtenImageReach(glob: string): Reach {
  if (isStars(glob)) return ALL_IMAGES;
  // Its globs also have classes, alternatives and escapes.
  const [literal, rest] = splitAt(glob, /[*?[{\\]/);
  if (!literal.includes('/') && rest !== '') return GROWN_TO_EVERYTHING;
  const hasHost = literal.includes('/') && looksLikeHost(hostOfScope(literal));
  const named = hasHost ? literal : `${DOCKER_HUB}/${literal}`;
  const [repository, version] = splitAtVersion(named);
  if (version !== '' || rest === '') return { ...sound([fullName(repository)], false), isRepository: true };
  return sound(hubSpellings(named).map(prefixScope), isStars(rest));
}

const LONE_STARS = new Map([
  ['*', 'index.docker.io/library/*'],
  ['*/*', 'index.docker.io/*/*'],
]);
/** A star and perhaps a digest's last digits, or else a whole digest. */
const ENDS_LIKE_A_DIGEST = /(?:\*[0-9a-f]*|:[0-9a-f]{64})$/;

/** policy-controller matches `host/path@sha256:…`. Its `*` stops at `/`, and its `**` does not. */
export function policyControllerReach(written: string): Reach {
  const glob = LONE_STARS.get(written) ?? written.replace(/\*{3,}/g, '**');
  if (['**', '**/*', '*/**', '**/**'].includes(glob)) return ALL_IMAGES;
  const canMatchSlash = glob.includes('/') || glob.includes('**');
  // To policy-controller, Docker Hub is always index.docker.io.
  if (!ENDS_LIKE_A_DIGEST.test(glob) || !canMatchSlash || glob.startsWith(`${DOCKER_HUB}/`)) return NOTHING;
  const [literal, rest] = splitAt(glob, /\*/);
  if (!literal.includes('/')) return wildHostReach(hostOfScope(glob));
  if (literal.includes('@')) return digestReach(literal, rest, { resolvesTags: true });
  if (hasTag(literal)) return NOTHING;
  return sound([prefixScope(foldScope(literal))], rest === '**');
}

/** Whether `outer` names every image that `inner` does. */
export function encloses(outer: string, inner: string): boolean {
  if (outer === EVERY_IMAGE || outer === inner) return true;
  if (outer.startsWith('*.')) return splitHost(hostOfScope(inner))[0].endsWith(outer.slice(1));
  if (outer.endsWith('*')) return inner.startsWith(outer.slice(0, -1));
  const separators = outer.includes('/') ? ['/', ':', '@'] : ['/'];
  return separators.some((separator) => inner.startsWith(outer + separator));
}

function splitAt(text: string, character: RegExp): [before: string, rest: string] {
  const index = text.search(character);
  return index < 0 ? [text, ''] : [text.slice(0, index), text.slice(index)];
}

/** Cuts `host/path` from the `:tag` or `@digest` after it. A colon before the first slash starts a port. */
function splitAtVersion(name: string): [repository: string, version: string] {
  const host = hostOfScope(name);
  const [path, version] = splitAt(name.slice(host.length), /[:@]/);
  return [host + path, version];
}

function hasTag(name: string): boolean {
  return splitAtVersion(name)[1].startsWith(':');
}

function isStars(text: string): boolean {
  return /^\*+$/.test(text);
}

/** Where the peer resolves tags first, every image has a digest, and so a pattern for digests can be exact. */
function digestReach(literal: string, rest: string, { resolvesTags }: { resolvesTags: boolean }): Reach {
  const [repository = '', digest = '', extra] = literal.split('@');
  if (hasTag(repository) || extra !== undefined) return NOTHING;
  const name = resolvesTags ? foldScope(repository) : fullName(repository);
  if (rest === '') return sound([`${name}@${digest}`], resolvesTags);
  const isAnyDigest = 'sha256:'.startsWith(digest) && isStars(rest);
  return { ...sound([name], resolvesTags && isAnyDigest), isRepository: true };
}

function wildHostReach(host: string): Reach {
  // The whole labels after the last star, without the port: `.example.com` in `eu-*1.example.com:5000`.
  const domain = /\*[^*.]*((?:\.[a-z0-9-]+)+)(?::\d+)?$/.exec(host)?.[1];
  if (domain === undefined || host.includes('**')) return GROWN_TO_EVERYTHING;
  // Docker Hub has several hosts, and its scopes are all under one of them.
  const coversHub = `index.${DOCKER_HUB}`.endsWith(domain);
  return { scopes: coversHub ? [`*${domain}`, DOCKER_HUB] : [`*${domain}`], isExact: false };
}

/** Folds the host, and adds Docker Hub's `library/`. */
function fullName(name: string): string {
  const reference = looksLikeHost(hostOfScope(name)) ? tryParseReference(name) : undefined;
  return reference ? reference.name + splitAtVersion(name)[1] : name;
}

/** Kyverno writes an official image as `docker.io/nginx`, which is `docker.io/library/nginx` here. */
function hubSpellings(literal: string): string[] {
  const folded = foldScope(literal);
  const path = /^docker\.io\/([^/]+)$/.exec(folded)?.[1];
  if (path === undefined) return [folded];
  return [...(path.includes(':') ? [] : [folded]), `${DOCKER_HUB}/library/${path}`];
}

function prefixScope(literal: string): string {
  const host = hostOfScope(literal);
  return literal === `${host}/` ? host : `${literal}*`;
}

/** Leaves out the scopes that no image can match, and the empty one that a pattern with no host would give. */
function sound(scopes: readonly string[], isExact: boolean): Reach {
  const possible = scopes.filter((scope) => scope !== EVERY_IMAGE && whyScopeNeverMatches(scope) === undefined);
  return possible.length > 0 ? { scopes: possible, isExact } : NOTHING;
}
