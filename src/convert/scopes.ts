// Turns the image patterns of source policies into tables from policy scope to requirements. If no scope matches
// exactly the same images as a pattern, a wider scope is used. That is stricter for a pattern that adds requirements,
// and so always allowed. For a pattern that admits images it is looser, and needs --approximate.
import { quote } from '../support/text.ts';
import type { Conversion } from './conversion.ts';
import { EVERY_IMAGE, type Requirements } from './draft.ts';
import { Untranslatable } from './fields.ts';
import { encloses, type Reach } from './globs.ts';

export interface Pattern extends Reach {
  readonly written: string;
  readonly place: string;
}

export const EVERYTHING: Pattern = { scopes: [EVERY_IMAGE], isExact: true, written: '*', place: '' };

export function toPattern(written: string, place: string, reachOf: (written: string) => Reach): Pattern {
  if (written.includes('{{')) throw new Untranslatable(`${place}: variables are not translated`);
  return { ...reachOf(written), written, place };
}

/**
 * Returns the patterns to which a policy's requirements will apply. A demand that grows to other hosts would refuse
 * their images, so that is a problem, unless --approximate can keep it to the hosts that it is meant for.
 * `mayCoverOtherHosts` is true if the source refuses those images anyway.
 */
export function demandingPatterns(
  patterns: readonly Pattern[],
  conversion: Conversion,
  { mayCoverOtherHosts = false } = {},
): Pattern[] {
  return patterns.map((written) => {
    const pattern = approximated(written, conversion);
    const { coversOtherHosts, meantScopes = [], place, scopes } = pattern;
    if (coversOtherHosts && !mayCoverOtherHosts) {
      const wayOut =
        meantScopes.length > 0
          ? `--approximate takes ${describe(meantScopes)}, which admits more`
          : 'name each registry in full';
      conversion.problems.add(
        `${place}: ${quote(pattern.written)} has no exact scope, so its requirements apply to ${describe(scopes)}, on hosts that the source left alone; ${wayOut}`,
      );
    } else if (pattern === written) warnOfWidening([pattern], conversion);
    return pattern;
  });
}

function approximated(pattern: Pattern, conversion: Conversion): Pattern {
  const { meantScopes = [], written, place } = pattern;
  if (meantScopes.length === 0 || !conversion.options.approximate) return pattern;
  conversion.approximates(place, `${quote(written)} has no exact scope`, describe(meantScopes));
  return { scopes: meantScopes, isExact: false, written, place };
}

/**
 * Warns of image patterns that match nothing, or whose policy scopes cover more images than the pattern does. Use it
 * for patterns that add requirements, where covering more is only stricter.
 */
export function warnOfWidening(patterns: readonly Pattern[], conversion: Conversion): void {
  warnOfUnmatched(patterns, conversion);
  for (const { scopes, written, place } of patterns.filter(({ isExact }) => !isExact))
    conversion.warn(place, `${quote(written)} has no exact scope, so its requirements apply to ${describe(scopes)}`);
}

export function warnOfUnmatched(patterns: readonly Pattern[], conversion: Conversion): void {
  for (const { written, place } of patterns.filter(({ scopes }) => scopes.length === 0))
    conversion.warn(place, `${quote(written)} matches no image in the source, and is left out`);
}

/**
 * Returns the source policy's image patterns that are safe in an allow list or exception: the exact ones and, with
 * --approximate, widened ones that do not cover every image. Records a problem for each of the others. `areSigned` is
 * true if all that the patterns let in must be signed all the same, and then they may grow to every image too.
 */
export function patternsSafeToAdmit(
  patterns: readonly Pattern[],
  conversion: Conversion,
  { areSigned = false } = {},
): Pattern[] {
  return patterns
    .map((pattern) => approximated(pattern, conversion))
    .filter(({ scopes, meantScopes = [], isExact, written, place }) => {
      if (isExact) return true;
      const why = `${quote(written)} has no exact scope`;
      if (meantScopes.length > 0) return conversion.approximates(place, why, describe(meantScopes));
      if (areSigned || !scopes.includes(EVERY_IMAGE)) return conversion.approximates(place, why, describe(scopes));
      conversion.problems.add(`${place}: ${why} and no near one, so it lets nothing in; name each registry in full`);
      return false;
    });
}

/** Returns a scope table that requires `inside` of the images that match the patterns, and `outside` of the rest. */
export function scopeTable(
  patterns: readonly Reach[],
  inside: Requirements,
  outside: Requirements,
): Map<string, Requirements> {
  const table = new Map([[EVERY_IMAGE, outside]]);
  for (const scope of patterns.flatMap(({ scopes }) => scopes)) table.set(scope, inside);
  const broad = patterns.flatMap(({ scopes, isRepository }) => (isRepository ? [] : scopes));
  for (const repository of patterns.flatMap(({ scopes, isRepository }) => (isRepository ? scopes : []))) {
    // Countersign's scope `host/app` also covers nested repositories such as `host/app/x`, which the source policy's
    // pattern does not match. Give those the `outside` requirements, unless another pattern covers them.
    const below = `${repository}/*`;
    if (!broad.some((scope) => encloses(scope, below))) table.set(below, outside);
  }
  return table;
}

function describe(scopes: readonly string[]): string {
  if (scopes.includes(EVERY_IMAGE)) return 'every image';
  // The converted scope can read the same as the source policy's glob and still match more images, because in
  // Countersign `*` also matches `/`. Say so in the message.
  const hint = scopes.some((scope) => scope.endsWith('*')) ? ' (where * also matches /)' : '';
  return `the scope ${scopes.map(quote).join(' and ')}${hint}`;
}
