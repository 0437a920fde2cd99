import { type Endpoint, formatReference, type Reference, tryParseReference } from '../image/reference.ts';
import { UndecidedError } from '../image/verdict.ts';
import { interner } from '../support/intern.ts';
import { quote } from '../support/text.ts';
import type { RegistryLocation, RegistryRule } from './policy.ts';

const sharedEndpoint = interner<Endpoint>(({ name, insecure }) => `${name} ${String(insecure)}`);

export function longestPrefixFirst(rules: readonly RegistryRule[]): RegistryRule[] {
  return rules.toSorted((a, b) => b.prefix.length - a.prefix.length);
}

export function findRegistryRule(rules: readonly RegistryRule[], reference: Reference): RegistryRule | undefined {
  if (rules.length === 0) return undefined;
  const full = formatReference(reference);
  return rules.find(({ prefix }) => matchLength(prefix, full) > 0);
}

/** How much of `full` a prefix covers. As in podman, a bare host also covers that host with a port. */
function matchLength(prefix: string, full: string): number {
  if (prefix.startsWith('*.')) {
    const hostname = full.slice(0, full.search(/[:/]/));
    return hostname.endsWith(prefix.slice(1)) ? hostname.length : 0;
  }
  return full.startsWith(prefix) && ':/@'.includes(full.charAt(prefix.length)) ? prefix.length : 0;
}

/** Where to look for an image, in order: its mirrors, then its `location`. */
export function endpointsFor(rules: readonly RegistryRule[], reference: Reference): Endpoint[] {
  const rule = findRegistryRule(rules, reference);
  const full = formatReference(reference);
  const rewrite = ({ location, insecure }: RegistryLocation): Endpoint => {
    const moved = rule && location ? location + full.slice(matchLength(rule.prefix, full)) : full;
    const target = tryParseReference(moved);
    if (!target)
      throw new UndecidedError('internal', `registries.conf turns the name into ${quote(moved)}, which is invalid`);
    return sharedEndpoint({ host: target.host, path: target.path, name: target.name, insecure });
  };
  const wrongKind = reference.digest === undefined ? 'digest-only' : 'tag-only';
  const mirrors = rule?.mirrors.filter(({ serves }) => serves !== wrongKind) ?? [];
  return [...mirrors, rule ?? { location: '', insecure: false }].map(rewrite);
}
