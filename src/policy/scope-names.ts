import {
  foldHost,
  formatReference,
  isHost,
  isPath,
  looksLikeHost,
  type Reference,
  splitHost,
  tryParseReference,
} from '../image/reference.ts';
import { quote } from '../support/text.ts';

/** Returns the scopes that could match `reference`, narrowest first. It must have a tag or a digest, not both. */
export function scopeCandidates(reference: Reference): string[] {
  const { name, host } = reference;
  const candidates = [formatReference(reference)];
  for (let end = name.length; end > 0; end = name.lastIndexOf('/', end - 1)) candidates.push(name.slice(0, end));
  const [hostname] = splitHost(host);
  for (let dot = hostname.indexOf('.'); dot >= 0; dot = hostname.indexOf('.', dot + 1)) {
    candidates.push(`*${hostname.slice(dot)}`);
  }
  return candidates;
}

/**
 * Returns the policy scopes that could match `reference`, including those that end in `*`, such as `host/app-*`. The
 * longest literal prefix comes first, and on a tie the scope without `*`.
 */
export function starredScopeCandidates(reference: Reference): string[] {
  return scopeCandidatesWithStarsAt({ has: () => true }, reference);
}

/** Like `starredScopeCandidates`, but leaves out each scope whose `*` is not at one of `positions`. */
export function scopeCandidatesWithStarsAt(positions: Pick<Set<number>, 'has'>, reference: Reference): string[] {
  const plain = scopeCandidates(reference);
  const text = starrableText(reference);
  // A scope with a digest is the narrowest of all, and is no part of `text`.
  const candidates = reference.tag === undefined || reference.digest !== undefined ? plain.splice(0, 1) : [];
  for (let end = text.length; end > reference.host.length; end--) {
    if (plain[0]?.length === end) candidates.push(...plain.splice(0, 1));
    if (positions.has(end)) candidates.push(`${text.slice(0, end)}*`);
  }
  return [...candidates, ...plain];
}

/** Returns the text that a scope ending in `*` is matched against: the name and tag, but never the digest. */
export function starrableText({ name, tag }: Reference): string {
  return tag === undefined ? name : `${name}:${tag}`;
}

/** Normalises a scope's host in the same way as an image's: its letter case, port 443 and Docker Hub's aliases. */
export function foldScope(scope: string): string {
  return scope.replace(/^[^/]*/, (host) => (host.startsWith('*') ? host.toLowerCase() : foldHost(host)));
}

export function hostOfScope(scope: string): string {
  return scope.split('/', 1)[0] ?? '';
}

/** True for a host, optionally with a path, and with no `*`, tag or digest. */
export function isPlainScope(scope: string): boolean {
  const host = hostOfScope(scope);
  return isHost(host) && (scope === host || isPath(scope.slice(host.length + 1)));
}

/** True if the repository or plain scope `name` is `scope` itself, or lies below it. */
export function isUnder(name: string, scope: string): boolean {
  return name === scope || name.startsWith(`${scope}/`);
}

/** Returns the reason why no image can match a normalised scope, or undefined if one can. */
export function whyScopeNeverMatches(scope: string): string | undefined {
  if (scope === '') return undefined;
  if (scope.includes('*')) return whyStarNeverMatches(scope);
  if (scope.includes('://') || scope.endsWith('/')) return 'a scope has no scheme and no closing slash';
  const host = hostOfScope(scope);
  const reference = tryParseReference(scope);
  if (!looksLikeHost(host) || !isHost(host)) {
    return `it starts with no registry host${reference ? `; did you mean ${quote(formatReference(reference))}?` : ''}`;
  }
  if (scope === host) return undefined;
  if (!reference) return 'it is not a valid name';
  if (reference.tag !== undefined && reference.digest !== undefined) return 'name a tag or a digest, not both';
  const canonical = formatReference(reference);
  return canonical === scope || isPath(scope.slice(host.length + 1)) ? undefined : `did you mean ${quote(canonical)}?`;
}

/**
 * Returns the reason why a well-formed `name@digest` means no image, or undefined if it may mean one. A host alone reads
 * as the name of one of Docker Hub's official images, and so does not cover that host.
 */
export function whyDigestNeverMatches(scope: string): string | undefined {
  const [name = ''] = scope.split('@');
  const isHostAlone = !name.includes('/') && looksLikeHost(name.replace(/:.*/, ''));
  return isHostAlone ? 'a digest needs a whole repository before it; to stop a build everywhere, use bans' : undefined;
}

function whyStarNeverMatches(scope: string): string | undefined {
  if (scope.startsWith('*'))
    return /^\*(?:\.[a-z0-9-]+)+$/.test(scope)
      ? undefined
      : 'a wildcard has the form *.example.com, with no port or path';
  if (!/^[^*@/]+\/[^*@]*\*$/.test(scope)) return 'a "*" stands only at the end of a path or a tag';
  // Validate the scope with an `x` in place of the `*`. If the message ends by suggesting a corrected scope, turn that
  // scope's `x` back into `*`.
  return whyScopeNeverMatches(scope.replace('*', 'x'))?.replace(/x"\?$/, '*"?');
}
