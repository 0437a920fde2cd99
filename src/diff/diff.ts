// Compares what two sets of policies mean. A gap of an old policy against the new ones is a change that may admit more,
// and a gap of a new policy against the old ones is a change that may refuse more.
import type { Policy } from '../policy/policy.ts';
import { compareText } from '../support/text.ts';
import type { Gap } from './gap.ts';
import { gapsOf, settingsOnlyOf } from './policies.ts';
import { describeMode, describePlacement } from './words.ts';

export interface Change {
  /** `looser` means "may admit more": also if it refuses other images, as a swapped key does, or if that is not known. */
  readonly effect: 'looser' | 'stricter' | 'neither';
  readonly kind: Gap['kind'];
  readonly policy: string;
  /** Scopes or digests. Empty if the change is to the whole policy. */
  readonly images: readonly string[];
  /** The namespaces, in words. */
  readonly namespaces: string;
  readonly before: string;
  readonly after: string;
}

export interface PolicyDiff {
  /** False only if the new policies admit nothing that the old ones refuse. */
  readonly mayAdmitMore: boolean;
  readonly changes: readonly Change[];
}

/** A policy in both its versions. One that was added or removed has only one. */
type Pair = { readonly old: Policy; readonly now?: Policy } | { readonly old?: undefined; readonly now: Policy };

const EFFECTS: readonly Change['effect'][] = ['looser', 'stricter', 'neither'];

export function diffPolicies(before: readonly Policy[], after: readonly Policy[]): PolicyDiff {
  const changes = pairUp(before, after)
    .flatMap((pair) => changesOf(pair, before, after))
    .sort((a, b) => EFFECTS.indexOf(a.effect) - EFFECTS.indexOf(b.effect));
  return { mayAdmitMore: changes.some(({ effect }) => effect === 'looser'), changes };
}

/** Pairs policies by name. If just one is then left on each side, it was renamed, or has a folder's path for a name. */
function pairUp(before: readonly Policy[], after: readonly Policy[]): Pair[] {
  const added = [...after];
  const pairs = before.map((old): { old: Policy; now?: Policy } => {
    const index = added.findIndex((now) => now.name === old.name && now.onlyNamespace === old.onlyNamespace);
    return index < 0 ? { old } : { old, now: added.splice(index, 1)[0] };
  });
  const [single, ...moreSingles] = pairs.filter(({ now }) => !now);
  const [renamed, ...moreAdded] = added;
  if (
    single &&
    renamed &&
    moreSingles.length + moreAdded.length === 0 &&
    single.old.onlyNamespace === renamed.onlyNamespace
  )
    return pairs.map((pair) => (pair === single ? { old: single.old, now: renamed } : pair));
  return [...pairs, ...added.map((now) => ({ now }))];
}

function changesOf(pair: Pair, before: readonly Policy[], after: readonly Policy[]): Change[] {
  const { old, now } = pair;
  const policy = pair.old ? (pair.now ?? pair.old) : pair.now;
  const looser = old ? gapsOf(old, now, { ours: before, theirs: after }) : settingsOnlyOf(policy, before);
  if (!now) looser.push(...settingsOnlyOf(policy, after).map(reversed));
  const stricter = now ? gapsOf(now, old, { ours: after, theirs: before }).map(reversed) : [];
  const known = new Set(looser.map(keyOf));
  const onlyStricter = stricter.filter((gap) => !known.has(keyOf(gap)));
  const others = remarksOn(pair).filter(({ kind }) => ![...looser, ...stricter].some((gap) => gap.kind === kind));
  return [
    ...toChanges(looser, 'looser', { ...(old ?? policy), name: policy.name }),
    ...toChanges(onlyStricter, 'stricter', policy),
    ...toChanges(others, 'neither', policy),
  ];
}

function reversed(gap: Gap): Gap {
  return { ...gap, ours: gap.theirs, theirs: gap.ours };
}

/** Two gaps with one key are the two directions of one change. */
function keyOf({ kind, images, namespace, ours, theirs }: Gap): string {
  return [kind, images, namespace, ours, theirs].join('\n');
}

/** The changes that a reviewer should hear of, even if they change no verdict. */
function remarksOn({ old, now }: Pair): Gap[] {
  if (old?.mode === now?.mode) return [];
  return [{ kind: old && now ? 'mode' : 'policy', ours: describeMode(old?.mode), theirs: describeMode(now?.mode) }];
}

/** Gaps that differ only in their images, or only in their namespace, become one change. */
function toChanges(gaps: readonly Gap[], effect: Change['effect'], policy: Policy): Change[] {
  const byImages = Map.groupBy(gaps, (gap) => keyOf({ ...gap, namespace: undefined }));
  const placed = [...byImages.values()].map((same) => {
    const names = same.flatMap(({ namespace }) => namespace ?? []);
    const place = names.length < same.length ? policy : { ...policy, namespaces: new Set(names) };
    return { ...(same[0] as Gap), namespace: describePlacement(place) };
  });
  return [...Map.groupBy(placed, (gap) => keyOf({ ...gap, images: undefined })).values()].map((same) => {
    const { kind, namespace, ours, theirs } = same[0] as (typeof placed)[number];
    const images = same.flatMap((gap) => gap.images ?? []).sort(compareText);
    return { effect, kind, policy: policy.name, images, namespaces: namespace, before: ours, after: theirs };
  });
}
