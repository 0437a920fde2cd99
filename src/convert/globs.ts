// Turns each peer's image patterns into scopes. The scopes always cover the pattern, and `isExact` says if they cover no more.
import { DOCKER_HUB, looksLikeHost, tryParseReference } from '../image/reference.ts';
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

/** Kyverno matches `host/path:tag` or `host/path@digest`, and its `*` crosses `/`. */
export function kyvernoReach(pattern: string): Reach {
  const [literal, rest] = splitAtWildcard(pattern, /[*?]/);
  // Every name has a slash after its host, and a colon after its path.
  if (/^\*+(?:\/\*+)?(?::\*+)?$/.test(pattern)) return { scopes: [EVERY_IMAGE], isExact: true };
  if (!literal.includes('/')) return rest === '' ? NOTHING : GROWN_TO_EVERYTHING;
  const hasTag = /\/.*:/.test(literal);
  if (literal.includes('@')) return digestReach(literal, rest, false);
  if (rest === '') return hasTag ? sound([fullName(literal)], true) : NOTHING;
  const isExact = /^\*+$/.test(rest) || (!hasTag && /^\*+:\*+$/.test(rest));
  return sound(hubSpellings(literal).map(prefixScope), isExact);
}

/** An ImageValidatingPolicy matches the image as written, which may lack a host and may have both a tag and a digest. */
export function writtenImageReach(glob: string): Reach {
  const [literal, rest] = splitAtWildcard(glob, /[*?[{\\]/);
  if (/^\*+$/.test(glob)) return { scopes: [EVERY_IMAGE], isExact: true };
  if (!literal.includes('/') && rest !== '') return GROWN_TO_EVERYTHING;
  const hasHost = literal.includes('/') && looksLikeHost(hostOfScope(literal));
  const named = hasHost ? literal : `${DOCKER_HUB}/${literal}`;
  const repository = named.replace(/(\/[^:@]*)[:@].*/, '$1');
  if (repository !== named || rest === '') return { ...sound([fullName(repository)], false), isRepository: true };
  return sound(hubSpellings(named).map(prefixScope), /^\*+$/.test(rest));
}

/** policy-controller matches `host/path@sha256:…`. Its `*` stops at `/`, and its `**` does not. */
export function policyControllerReach(written: string): Reach {
  const glob = written.replace(/^\*$/, 'index.docker.io/library/*').replace(/^\*\/\*$/, 'index.docker.io/*/*');
  const [literal, rest] = splitAtWildcard(glob, /\*/);
  if (/^\*\*+(?:\/\*+)?$|^\*\/\*\*+$/.test(glob)) return { scopes: [EVERY_IMAGE], isExact: true };
  const canEndInDigest = /(?:\*[0-9a-f]*|:[0-9a-f]{64})$/.test(glob);
  if (!canEndInDigest || !/\/|\*\*/.test(glob) || glob.startsWith(`${DOCKER_HUB}/`)) return NOTHING;
  if (!literal.includes('/')) return wildHostReach(hostOfScope(glob));
  if (literal.includes('@')) return digestReach(literal, rest, true);
  if (/\/.*:/.test(literal)) return NOTHING;
  return sound([prefixScope(foldScope(literal))], /^\*\*+$/.test(rest));
}

/** Whether `outer` names every image that `inner` does. */
export function encloses(outer: string, inner: string): boolean {
  if (outer === EVERY_IMAGE || outer === inner) return true;
  if (outer.startsWith('*.')) return hostOfScope(inner).replace(/:\d+$/, '').endsWith(outer.slice(1));
  if (outer.endsWith('*')) return inner.startsWith(outer.slice(0, -1));
  const separators = outer.includes('/') ? ['/', ':', '@'] : ['/'];
  return separators.some((separator) => inner.startsWith(outer + separator));
}

function splitAtWildcard(pattern: string, wildcard: RegExp): [literal: string, rest: string] {
  const index = pattern.search(wildcard);
  return index < 0 ? [pattern, ''] : [pattern.slice(0, index), pattern.slice(index)];
}

/** Where the peer resolves tags first, every image has a digest, and so a pattern for digests can be exact. */
function digestReach(literal: string, rest: string, resolvesTags: boolean): Reach {
  const [repository = '', digest = ''] = literal.split('@');
  if (/\/.*:/.test(repository)) return NOTHING;
  const name = resolvesTags ? foldScope(repository) : fullName(repository);
  if (rest === '') return sound([`${name}@${digest}`], resolvesTags);
  const isAnyDigest = 'sha256:'.startsWith(digest) && /^\*+$/.test(rest);
  return { ...sound([name], resolvesTags && isAnyDigest), isRepository: true };
}

function wildHostReach(host: string): Reach {
  const domain = /\*[^*.]*((?:\.[a-z0-9-]+)+)(?::\d+)?$/.exec(host)?.[1];
  if (domain === undefined || host.includes('**')) return GROWN_TO_EVERYTHING;
  // Docker Hub has several hosts, and its scopes are all under one of them.
  const coversHub = `index.${DOCKER_HUB}`.endsWith(domain);
  return { scopes: coversHub ? [`*${domain}`, DOCKER_HUB] : [`*${domain}`], isExact: false };
}

function fullName(name: string): string {
  const reference = looksLikeHost(hostOfScope(name)) ? tryParseReference(name) : undefined;
  return reference ? reference.name + name.replace(/^[^/]*\/[^:@]*/, '') : name;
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

function sound(scopes: readonly string[], isExact: boolean): Reach {
  const possible = scopes.filter((scope) => whyScopeNeverMatches(scope) === undefined);
  return possible.length > 0 ? { scopes: possible, isExact } : NOTHING;
}
