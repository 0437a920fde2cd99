import { type Endpoint, formatReference, type Reference, tryParseReference } from '../image/reference.ts';
import { UndecidedError } from '../image/verdict.ts';
import { interner } from '../support/intern.ts';
import { quote } from '../support/text.ts';
import type { RegistryLocation, RegistryRule } from './policy.ts';

const sharedEndpoint = interner<Endpoint>(({ name, insecure }) => `${name} ${String(insecure)}`);

export function longestPrefixFirst(rules: readonly RegistryRule[]): RegistryRule[] {
  return rules.toSorted((a, b) => b.prefix.length - a.prefix.length);
}

function findRegistryRule(rules: readonly RegistryRule[], reference: Reference): RegistryRule | undefined {
  return rules.length === 0 ? undefined : ruleCovering(rules, formatReference(reference));
}

/** Returns the first rule whose prefix matches the reference `full`. `rules` must be sorted longest prefix first. */
export function ruleCovering(rules: readonly RegistryRule[], full: string): RegistryRule | undefined {
  return rules.find(({ prefix }) => matchLength(prefix, full) > 0);
}

/**
 * Returns how many characters of the image reference `full` a registries.conf prefix matches, or 0. As in podman, a
 * prefix that is a bare host matches that host on any port.
 */
function matchLength(prefix: string, full: string): number {
  if (prefix.startsWith('*.')) {
    const hostname = full.slice(0, full.search(/[:/]/));
    return hostname.endsWith(prefix.slice(1)) ? hostname.length : 0;
  }
  return full.startsWith(prefix) && ':/@'.includes(full.charAt(prefix.length)) ? prefix.length : 0;
}

/** Returns the endpoints to try for an image, in order: its mirrors, then its `location`. Blocked ones are left out. */
export function endpointsFor(rules: readonly RegistryRule[], reference: Reference): Endpoint[] {
  return routesFor(rules, reference).flatMap(({ endpoint, blockedBy }) => (blockedBy ? [] : endpoint));
}

/** If every endpoint of an image is blocked, returns the rule that blocks the last one. */
export function blockingRule(rules: readonly RegistryRule[], reference: Reference): RegistryRule | undefined {
  if (!rules.some(({ blocked }) => blocked)) return undefined;
  const routes = routesFor(rules, reference);
  return routes.every(({ blockedBy }) => blockedBy) ? routes.at(-1)?.blockedBy : undefined;
}

interface Route {
  readonly endpoint: Endpoint;
  readonly blockedBy: RegistryRule | undefined;
}

function routesFor(rules: readonly RegistryRule[], reference: Reference): Route[] {
  const rule = findRegistryRule(rules, reference);
  const full = formatReference(reference);
  const routeTo = (place: RegistryLocation): Route => {
    const moved = rule && place.location ? place.location + full.slice(matchLength(rule.prefix, full)) : full;
    const target = tryParseReference(moved);
    if (!target)
      throw new UndecidedError('internal', `registries.conf turns the name into ${quote(moved)}, which is invalid`, {
        remedy: 'Correct that location in registries.conf',
      });
    const endpoint = sharedEndpoint({
      host: target.host,
      path: target.path,
      name: target.name,
      insecure: place.insecure,
    });
    // A `[[registry]]` with `blocked = true` blocks its own `location`. It also blocks any mirror or `location` of
    // another `[[registry]]` that falls under its prefix.
    const governing = place === rule && rule.blocked ? rule : findRegistryRule(rules, target);
    return { endpoint, blockedBy: governing?.blocked ? governing : undefined };
  };
  const wrongKind = reference.digest === undefined ? 'digest-only' : 'tag-only';
  const mirrors = rule?.mirrors.filter(({ serves }) => serves !== wrongKind) ?? [];
  return [...mirrors, rule ?? { location: '', insecure: false }].map(routeTo);
}
