// Converts the image patterns of Kyverno and policy-controller to scopes. The scopes always cover every image that the
// pattern matches. `isExact` is true if they cover no others.
import { DOCKER_HUB, looksLikeHost, splitHost, tryParseReference } from '../image/reference.ts';
import { foldScope, hostOfScope, whyScopeNeverMatches } from '../policy/scope-names.ts';
import { EVERY_IMAGE } from './draft.ts';

/** The scopes that an image pattern converts to. */
export interface Reach {
  /** Empty for a pattern that no image can match. */
  readonly scopes: readonly string[];
  readonly isExact: boolean;
  /** True if the scopes mean exactly these repositories, without nested ones. */
  readonly isRepository?: boolean;
}

const NOTHING: Reach = { scopes: [], isExact: true };
const WIDENED_TO_ALL_IMAGES: Reach = { scopes: [EVERY_IMAGE], isExact: false };
const ALL_IMAGES: Reach = { scopes: [EVERY_IMAGE], isExact: true };

/**
 * Converts a `verifyImages` pattern to the policy scopes that match the same images. Kyverno matches `host/path:tag` or
 * `host/path@digest`, and `*` matches `/` too.
 */
export function kyvernoReach(written: string): Reach {
  const pattern = written.replace(/\*+/g, '*');
  // Every name has a slash after its host, and a colon after its path.
  if (['*', '*/*', '*:*', '*/*:*'].includes(pattern)) return ALL_IMAGES;
  const [literal, rest] = splitAt(pattern, /[*?]/);
  if (!literal.includes('/')) return rest === '' ? NOTHING : WIDENED_TO_ALL_IMAGES;
  if (literal.includes('@')) return digestReach(literal, rest, { resolvesTags: false });
  if (rest === '') return hasTag(literal) ? toReach([fullName(literal)], true) : NOTHING;
  const isExact = rest === '*' || (rest === '*:*' && !hasTag(literal));
  return toReach(hubSpellings(literal).map(prefixScope), isExact);
}

/**
 * Converts an ImageValidatingPolicy's glob. Kyverno matches it against the image as written, which may lack a host and
 * may have both a tag and a digest.
 */
export function writtenImageReach(glob: string): Reach {
  if (isStars(glob)) return ALL_IMAGES;
  // These globs also support character classes, alternatives and escapes.
  const [literal, rest] = splitAt(glob, /[*?[{\\]/);
  if (!literal.includes('/') && rest !== '') return WIDENED_TO_ALL_IMAGES;
  const hasHost = literal.includes('/') && looksLikeHost(hostOfScope(literal));
  const named = hasHost ? literal : `${DOCKER_HUB}/${literal}`;
  const [repository, version] = splitAtVersion(named);
  if (version !== '' || rest === '') return { ...toReach([fullName(repository)], false), isRepository: true };
  return toReach(hubSpellings(named).map(prefixScope), isStars(rest));
}

const LONE_STARS = new Map([
  ['*', 'index.docker.io/library/*'],
  ['*/*', 'index.docker.io/*/*'],
]);
/** Matches a glob that could match a digest: it ends in `*` and optional hex digits, or in a full digest. */
const ENDS_LIKE_A_DIGEST = /(?:\*[0-9a-f]*|:[0-9a-f]{64})$/;

/** Converts a policy-controller glob, which is matched against `host/path@sha256:…`. Only `**` matches `/`. */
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
  return toReach([prefixScope(foldScope(literal))], rest === '**');
}

/** True if the scope `outer` covers every image that the scope `inner` covers. */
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

/** Splits `host/path` from the `:tag` or `@digest` after it. A colon before the first slash starts a port. */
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

/**
 * Converts a pattern that contains `@`. The result can be exact only if the source tool resolves tags to digests before
 * matching, because Countersign's scope also covers images that are named by tag.
 */
function digestReach(literal: string, rest: string, { resolvesTags }: { resolvesTags: boolean }): Reach {
  const [repository = '', digest = '', extra] = literal.split('@');
  if (hasTag(repository) || extra !== undefined) return NOTHING;
  const name = resolvesTags ? foldScope(repository) : fullName(repository);
  if (rest === '') return toReach([`${name}@${digest}`], resolvesTags);
  const isAnyDigest = 'sha256:'.startsWith(digest) && isStars(rest);
  return { ...toReach([name], resolvesTags && isAnyDigest), isRepository: true };
}

function wildHostReach(host: string): Reach {
  // The whole labels after the last star, without the port: `.example.com` in `eu-*1.example.com:5000`.
  const domain = /\*[^*.]*((?:\.[a-z0-9-]+)+)(?::\d+)?$/.exec(host)?.[1];
  if (domain === undefined || host.includes('**')) return WIDENED_TO_ALL_IMAGES;
  // Docker Hub's hosts are all normalised to docker.io, which a wildcard for index.docker.io would miss.
  const coversHub = `index.${DOCKER_HUB}`.endsWith(domain);
  return { scopes: coversHub ? [`*${domain}`, DOCKER_HUB] : [`*${domain}`], isExact: false };
}

/** Normalises the host, and adds Docker Hub's `library/`. */
function fullName(name: string): string {
  const reference = looksLikeHost(hostOfScope(name)) ? tryParseReference(name) : undefined;
  return reference ? reference.name + splitAtVersion(name)[1] : name;
}

/**
 * Returns the normalised prefixes for a Kyverno prefix. Kyverno's `docker.io/nginx` is `docker.io/library/nginx` in
 * Countersign, so a one-segment Docker Hub path also gets a `library/` form.
 */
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

/**
 * Builds a `Reach` without scopes that can never match. Also drops the empty scope, which a pattern with no host would
 * produce and which would mean every image.
 */
function toReach(scopes: readonly string[], isExact: boolean): Reach {
  const possible = scopes.filter((scope) => scope !== EVERY_IMAGE && whyScopeNeverMatches(scope) === undefined);
  return possible.length > 0 ? { scopes: possible, isExact } : NOTHING;
}
