import { stringify } from 'yaml';
import { spellOut } from '../../image/reference.ts';
import { formatDay, printable } from '../../support/text.ts';
import type { Blocker } from './blockers.ts';

/** YAML to add to one policy's settings. */
export interface SuggestedException {
  readonly policy: string;
  readonly yaml: string;
}

export interface ImageInNamespace {
  readonly image: string;
  readonly namespace: string;
}

export const EXCEPTION_DAYS = 30;
const DAY_MS = 86_400_000;

/**
 * For each policy that would block a workload, returns the YAML of policy exceptions that would admit it. They cover
 * only the blocked tags and digests, only in the namespaces that use them, and expire after `EXCEPTION_DAYS`.
 */
export function exceptionsFor(blockers: readonly Blocker[], now: Date): SuggestedException[] {
  const until = exceptionEnd(now);
  const exceptable = blockers.filter((blocker) => blocker.exceptable.length > 0);
  return [...Map.groupBy(exceptable, ({ failure }) => failure.policy.name)].map(([policy, own]) => {
    const exceptions = selectionsOf(own.flatMap(usesOf)).map((selection) => ({
      ...selection,
      until,
      reason: 'found by the audit',
    }));
    // This may be pasted into Helm values, which are YAML 1.1. There, a namespace such as "no" needs quotes.
    const lines = stringify({ exceptions }, { version: '1.1', lineWidth: 0 }).trimEnd().split('\n');
    return { policy, yaml: lines.map((line) => printable(line)).join('\n') };
  });
}

export function exceptionEnd(now: Date): string {
  return formatDay(now.getTime() + EXCEPTION_DAYS * DAY_MS);
}

function usesOf({ exceptable, workload: { namespace } }: Blocker): ImageInNamespace[] {
  return exceptable.map((reference) => ({ image: spellOut(reference), namespace }));
}

/** Groups the images into exception entries, one for each distinct set of namespaces. */
export function selectionsOf(uses: readonly ImageInNamespace[]): { images: string[]; namespaces: string[] }[] {
  const images = [...Map.groupBy(uses, ({ image }) => image)].map(([image, own]) => ({
    image,
    namespaces: [...new Set(own.map(({ namespace }) => namespace))].sort(),
  }));
  return [...Map.groupBy(images, ({ namespaces }) => JSON.stringify(namespaces)).values()].map((same) => ({
    images: same.map(({ image }) => image),
    namespaces: same[0]?.namespaces ?? [],
  }));
}
