import { getOrCreate } from '../../support/maps.ts';
import type { Judged } from '../audit.ts';
import { type Advice, type Blocker, blockersOf } from './blockers.ts';
import { exceptionsFor, type SuggestedException } from './exceptions.ts';
import { mergeScopes, type PublisherTrials } from './publishers.ts';
import type { Workload } from '../collect/workloads.ts';

/** One action that resolves a group of failures that block workloads, usually the failures of one repository. */
export interface Fix extends Advice {
  /** The position in the list of fixes, starting at 1. */
  readonly number: number;
  readonly verdict: 'deny' | 'error';
  /** The distinct failures, each as `code: reason`. */
  readonly reasons: readonly string[];
  /** Temporary exceptions, as an alternative to running the commands. */
  readonly exceptions: readonly SuggestedException[];
  /** The scopes of a known publisher who has signed the images, as YAML to add to each policy. */
  readonly scopes: readonly { readonly policy: string; readonly yaml: string }[];
  /** How many workloads need this fix. */
  readonly blocks: number;
  /** How many of the workloads that need this fix are unblocked once it and all earlier fixes are applied. */
  readonly frees: number;
}

export interface Plan {
  readonly fixes: readonly Fix[];
  /** The numbers of the fixes that each blocked workload needs, in order. */
  readonly needs: ReadonlyMap<Workload, readonly number[]>;
}

export function planFixes(
  workloads: readonly Workload[],
  judged: Judged,
  now: Date,
  publishers?: PublisherTrials,
): Plan {
  const ranked = rank(workloads.flatMap((workload) => blockersOf(workload, judged, publishers)));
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
    scopes: mergeScopes(blockers.flatMap(({ scopes }) => scopes ?? [])),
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
 * Groups the failures that block workloads into fixes, most useful first. Each workload has one vote, split equally
 * among the fixes that it needs. Counting only the workloads that a fix unblocks by itself would rank last two fixes
 * that only work together, such as those for two sidecars. On a tie, denials come before errors.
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
