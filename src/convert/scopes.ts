// A pattern that demands something may grow to the scope around it. One that lets images in may not.
import { quote } from '../support/text.ts';
import type { Conversion } from './conversion.ts';
import { EVERY_IMAGE, type Requirements } from './draft.ts';
import { encloses, type Reach } from './globs.ts';

export interface Pattern extends Reach {
  readonly written: string;
  readonly place: string;
}

export const EVERYTHING: Pattern = { scopes: [EVERY_IMAGE], isExact: true, written: '*', place: '' };

export function toPattern(written: string, place: string, reachOf: (written: string) => Reach): Pattern {
  return { ...reachOf(written), written, place };
}

/** For patterns that demand something. */
export function warnOfGrowth(patterns: readonly Pattern[], conversion: Conversion): void {
  warnOfUnmatched(patterns, conversion);
  for (const { scopes, written, place } of patterns.filter(({ isExact }) => !isExact))
    conversion.warn(place, `${quote(written)} has no exact scope, so its requirements apply to ${describe(scopes)}`);
}

export function warnOfUnmatched(patterns: readonly Pattern[], conversion: Conversion): void {
  for (const { written, place } of patterns.filter(({ scopes }) => scopes.length === 0))
    conversion.warn(place, `${quote(written)} matches no image in the source, and is left out`);
}

/** Those of the patterns that may let images in. */
export function admitting(patterns: readonly Pattern[], conversion: Conversion): Pattern[] {
  return patterns.filter(({ scopes, isExact, written, place }) => {
    if (isExact) return true;
    const why = `${quote(written)} has no exact scope`;
    if (!scopes.includes(EVERY_IMAGE)) return conversion.approximates(place, why, describe(scopes));
    conversion.problems.add(`${place}: ${why} and no near one, so it lets nothing in; name each registry in full`);
    return false;
  });
}

/** The scopes of a policy that asks `inside` of the images that the patterns match, and `outside` of the rest. */
export function scopeTable(
  patterns: readonly Reach[],
  inside: Requirements,
  outside: Requirements,
): Map<string, Requirements> {
  const table = new Map([[EVERY_IMAGE, outside]]);
  for (const scope of patterns.flatMap(({ scopes }) => scopes)) table.set(scope, inside);
  const broad = patterns.flatMap(({ scopes, isRepository }) => (isRepository ? [] : scopes));
  for (const repository of patterns.flatMap(({ scopes, isRepository }) => (isRepository ? scopes : []))) {
    // A repository's scope also covers what lies below it, unless a longer scope takes that back.
    const below = `${repository}/*`;
    if (!broad.some((scope) => encloses(scope, below))) table.set(below, outside);
  }
  return table;
}

function describe(scopes: readonly string[]): string {
  if (scopes.includes(EVERY_IMAGE)) return 'every image';
  // The scope may be spelt just like the pattern, and yet mean more.
  const hint = scopes.some((scope) => scope.endsWith('*')) ? ' (where * also matches /)' : '';
  return `the scope ${scopes.map(quote).join(' and ')}${hint}`;
}
