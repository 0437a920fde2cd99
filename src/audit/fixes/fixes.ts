import { getOrCreate } from '../../support/maps.ts';
import type { Judged } from '../audit.ts';
import { type Advice, type Blocker, blockersOf } from './blockers.ts';
import { exceptionsFor, type SuggestedException } from './exceptions.ts';
import type { Workload } from '../collect/workloads.ts';

/** One thing to do, usually to one repository. */
export interface Fix extends Advice {
  /** Its place in the list, from 1. */
  readonly number: number;
  readonly verdict: 'deny' | 'error';
  /** What was found, each after its code. */
  readonly reasons: readonly string[];
  /** The other way out, in place of the commands. */
  readonly exceptions: readonly SuggestedException[];
  /** How many workloads need this fix. */
  readonly blocks: number;
  /** How many of those need nothing more, once this fix and the ones before it are made. */
  readonly frees: number;
}

export interface Plan {
  readonly fixes: readonly Fix[];
  /** The numbers of the fixes that each blocked workload needs, in order. */
  readonly needs: ReadonlyMap<Workload, readonly number[]>;
}

export function planFixes(workloads: readonly Workload[], judged: Judged, now: Date): Plan {
  const ranked = rank(workloads.flatMap((workload) => blockersOf(workload, judged)));
  const needs = new Map<Workload, number[]>();
  for (const [index, { blocked }] of ranked.entries()) {
    for (const workload of blocked) getOrCreate(needs, workload, () => []).push(index + 1);
  }
  const fixes = ranked.map(({ title, verdict, blockers, blocked }, index): Fix => ({
    number: index + 1,
    title,
    verdict,
    blocks: blocked.length,
    frees: blocked.filter((workload) => needs.get(workload)?.at(-1) === index + 1).length,
    reasons: distinct(blockers.map(({ failure }) => `${failure.code}: ${failure.reason}`)),
    notes: distinct(blockers.flatMap(({ notes }) => notes)),
    commands: distinct(blockers.flatMap(({ commands }) => commands)),
    exceptions: exceptionsFor(blockers, now),
  }));
  return { fixes, needs };
}

interface Candidate {
  readonly title: string;
  readonly verdict: Fix['verdict'];
  readonly votes: number;
  readonly blockers: readonly Blocker[];
  readonly blocked: readonly Workload[];
}

/**
 * A workload gives an equal share of one vote to each fix that it needs. Counting only what a fix frees by itself would
 * bury two fixes that together free half the cluster, such as those of two sidecars. Of equals, a denial comes first.
 */
function rank(all: readonly Blocker[]): Candidate[] {
  const titlesOf = new Map<Workload, Set<string>>();
  for (const { workload, title } of all) getOrCreate(titlesOf, workload, () => new Set()).add(title);
  return [...Map.groupBy(all, ({ title }) => title)]
    .map(([title, blockers]): Candidate => {
      const blocked = distinct(blockers.map(({ workload }) => workload));
      const votes = blocked.reduce((sum, workload) => sum + 1 / (titlesOf.get(workload)?.size ?? 1), 0);
      const verdict = blockers.some(({ failure }) => failure.verdict === 'deny') ? 'deny' : 'error';
      return { title, verdict, blockers, blocked, votes };
    })
    .sort((a, b) => b.votes - a.votes || Number(a.verdict === 'error') - Number(b.verdict === 'error'));
}

function distinct<Item>(items: readonly Item[]): Item[] {
  return [...new Set(items)];
}
