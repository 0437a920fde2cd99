// Converts the image patterns of Kyverno and policy-controller to scopes. The scopes always cover every image that the
// pattern matches. `isExact` is true if they cover no others.
import { DOCKER_HUB, looksLikeHost, splitHost, tryParseReference } from '../image/reference.ts';
import { foldScope, hostOfScope, whyScopeNeverMatches } from '../policy/scope-names.ts';
import { EVERY_IMAGE } from './draft.ts';

/**
 * The Countersign policy scopes (keys such as `host/app` or `host/app-*`) that another tool's image pattern converts
 * to.
 */
export interface Reach {
  /** Empty for a pattern that no image can match. */
  readonly scopes: readonly string[];
  readonly isExact: boolean;
  /** True if the scopes mean exactly these repositories, without nested ones. */
  readonly isRepository?: boolean;
  /** True if the scopes cover whole hosts for which the pattern is not meant. */
  readonly coversOtherHosts?: boolean;
  /**
   * For such a pattern: the scopes of the hosts that it is meant for, if that can be told. They miss the images on other
   * hosts that it matches by chance, as `*.example.com/*` matches `other.org/a.example.com/b`.
   */
  readonly meantScopes?: readonly string[];
}

const PUBLIC_REGISTRIES = [DOCKER_HUB, 'gcr.io', 'ghcr.io', 'quay.io'];
const END_OF_HOST = /(?:\.(?:com|org|net|io|dev|aws)|:\d{4,})$/;

const NOTHING: Reach = { scopes: [], isExact: true };
const WIDENED_TO_ALL_IMAGES: Reach = { scopes: [EVERY_IMAGE], isExact: false, coversOtherHosts: true };
const ALL_IMAGES: Reach = { scopes: [EVERY_IMAGE], isExact: true };

/**
 * Converts a `verifyImages` pattern to policy scopes that cover every image it matches. Kyverno matches against
 * `host/path:tag` or `host/path@digest`, and `*` matches `/` too.
 */
export function kyvernoReach(written: string): Reach {
  const pattern = written.replace(/\*+/g, '*');
  // These patterns match every image, because every full name has a slash after its host and a colon after its path.
  if (['*', '*/*', '*:*', '*/*:*'].includes(pattern)) return ALL_IMAGES;
  const [literal, rest] = splitAt(pattern, /[*?]/);
  if (!literal.includes('/')) return rest === '' ? NOTHING : withMeantScopes(WIDENED_TO_ALL_IMAGES, pattern);
  if (literal.includes('@')) return digestReach(literal, rest, { resolvesTags: false });
  if (rest === '') return hasTag(literal) ? toReach([fullName(literal)], true) : NOTHING;
  const isExact = rest === '*' || (rest === '*:*' && !hasTag(literal));
  return toReach(hubSpellings(literal).map(prefixScope), isExact);
}

/**
 * Converts an ImageValidatingPolicy's image glob to policy scopes. Kyverno matches the glob against the image as the
 * pod spells it, which may lack a host and may have both a tag and a digest.
 */
export function writtenImageReach(glob: string): Reach {
  if (isStars(glob)) return ALL_IMAGES;
  // Split at the first special character. Besides `*` and `?`, these globs have `[a-z]`, `{a,b}` and `\` escapes.
  const [literal, rest] = splitAt(glob, /[*?[{\\]/);
  if (!literal.includes('/') && rest !== '') return withMeantScopes(WIDENED_TO_ALL_IMAGES, glob);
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

/**
 * Converts a policy-controller image glob to policy scopes. The glob is matched against `host/path@sha256:…`, and only
 * `**` matches `/`.
 */
export function policyControllerReach(written: string): Reach {
  const glob = LONE_STARS.get(written) ?? written.replace(/\*{3,}/g, '**');
  const name = glob.replace(/(?:@(?:sha256:)?|:)\*{1,2}$/, '');
  if (['**', '**/*', '*/**', '**/**'].includes(name)) return ALL_IMAGES;
  const canMatchSlash = glob.includes('/') || glob.includes('**');
  // policy-controller always spells Docker Hub as index.docker.io, so a glob under `docker.io/` matches nothing.
  if (!ENDS_LIKE_A_DIGEST.test(glob) || !canMatchSlash || glob.startsWith(`${DOCKER_HUB}/`)) return NOTHING;
  const [literal, rest] = splitAt(glob, /\*/);
  if (!literal.includes('/')) return withMeantScopes(wildHostReach(hostOfScope(glob)), glob);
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
 * Converts an image pattern that contains `@` to policy scopes. Those scopes also cover images that a pod names by tag.
 * So they match exactly the same images only if the tool that the pattern comes from also resolves tags to digests
 * before matching (`resolvesTags`).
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
  // Countersign normalises index.docker.io to docker.io, which the scope `*.docker.io` does not match. So if the
  // wildcard covers index.docker.io, add docker.io as a scope of its own.
  const coversHub = `index.${DOCKER_HUB}`.endsWith(domain);
  const coversOtherHosts = host.replace(/:\d+$/, '') !== `*${domain}`;
  return { scopes: coversHub ? [`*${domain}`, DOCKER_HUB] : [`*${domain}`], isExact: false, coversOtherHosts };
}

/** Adds the hosts that a pattern such as `*.example.com/app`, `*ghcr.io/app` or `example.com*` is meant for. */
function withMeantScopes(reach: Reach, pattern: string): Reach {
  const host = hostOfScope(pattern).toLowerCase();
  const bare = host.replace(/\*+$/, '');
  // A star may also stand for the rest of a name, as in `team.azurecr*`.
  if (!reach.coversOtherHosts || (bare !== host && !END_OF_HOST.test(bare))) return reach;
  const meant = (...scopes: string[]): Reach => ({ ...reach, meantScopes: toReach(scopes, false).scopes });
  if (!bare.includes('*')) return meant(foldScope(bare));
  // A host that starts with text, such as an account's number, means fewer hosts than any scope can name.
  const [, dot, domain = ''] = /^\*(?:.*\*)?(\.?)([a-z0-9-]+(?:\.[a-z0-9-]+)+)(?::\d+)?$/.exec(bare) ?? [];
  if (PUBLIC_REGISTRIES.includes(domain) && (dot === '' || domain === DOCKER_HUB)) return meant(`*.${domain}`, domain);
  return dot === '.' ? meant(`*.${domain}`) : reach;
}

/** Normalises the host, and adds Docker Hub's `library/`. */
function fullName(name: string): string {
  const reference = looksLikeHost(hostOfScope(name)) ? tryParseReference(name) : undefined;
  return reference ? reference.name + splitAtVersion(name)[1] : name;
}

/**
 * Returns Countersign's spellings of the text before a Kyverno pattern's first wildcard. Kyverno's `docker.io/nginx` is
 * `docker.io/library/nginx` in Countersign, so a one-segment Docker Hub path also gets a `library/` form.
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
 * Returns the result of converting an image pattern, leaving out any of `scopes` that can never match. Also drops the
 * empty scope, which a pattern with no host would produce and which would mean every image.
 */
function toReach(scopes: readonly string[], isExact: boolean): Reach {
  const possible = scopes.filter((scope) => scope !== EVERY_IMAGE && whyScopeNeverMatches(scope) === undefined);
  return possible.length > 0 ? { scopes: possible, isExact } : NOTHING;
}
