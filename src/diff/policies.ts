// Finds the gaps of one policy against all the policies of the other side.
import { applies, isTeamPolicyFile } from '../policy/in-force/policy-set.ts';
import type { Policy } from '../policy/policy.ts';
import type { Gap } from './gap.ts';
import { imageGaps } from './images.ts';
import { appliesWherever, regionsOf } from './namespaces.ts';
import { registrySettingsOf, settingGaps } from './settings.ts';
import { describeMode, describePlacement } from './words.ts';

export interface Sides {
  readonly ours: readonly Policy[];
  readonly theirs: readonly Policy[];
}

/**
 * Returns no gap only if every image that `policy` fails also fails one of `sides.theirs`, in each namespace where it
 * applies, and an enforcing one if `policy` enforces. `successor` is its other version, if there is one.
 */
export function gapsOf(policy: Policy, successor: Policy | undefined, sides: Sides): Gap[] {
  // A team can delete its own policy, and that inherits registry settings. So neither kind stands in for the other.
  const standIns = sides.theirs.filter(
    (other) => other !== successor && other.onlyNamespace === policy.onlyNamespace && canStandIn(other, policy),
  );
  const inherited = inheritanceGaps(policy, sides);
  if (!successor) {
    const left = gapsAmong(policy, standIns);
    const removed: Gap = { kind: 'policy', ours: describeMode(policy.mode), theirs: 'there is no such policy' };
    return [...inherited, ...(left.length > 0 ? [removed, ...left] : [])];
  }

  const general = [...placementGaps(policy, successor), ...settingGaps(policy, successor)];
  const byImage = regionsOf(policy, []).flatMap(([region]) => imageGaps(policy, [successor], region));
  if (general.length === 0 && (byImage.length === 0 || standIns.length === 0)) return [...inherited, ...byImage];
  // Another policy may have taken over what the successor gave up.
  const left = gapsAmong(policy, canStandIn(successor, policy) ? [successor, ...standIns] : standIns);
  if (general.length === 0) return [...inherited, ...left];
  // Namespace policies that are not among these files inherit the registry settings too.
  return [
    ...inherited,
    ...(left.length > 0 ? [...general, ...byImage] : general.filter(({ kind }) => kind === 'registry')),
  ];
}

function canStandIn(other: Policy, policy: Policy): boolean {
  return !enforcesLess(other, policy) && settingGaps(policy, other).length === 0;
}

function enforcesLess(other: Policy, policy: Policy): boolean {
  return policy.mode === 'enforce' && other.mode !== 'enforce';
}

function gapsAmong(policy: Policy, others: readonly Policy[]): Gap[] {
  const regions = regionsOf(policy, others);
  return regions.flatMap(([region, sure]) => {
    const gaps = imageGaps(policy, sure, region);
    if (policy.registries.some(({ blocked }) => blocked) && sure.length === 0)
      gaps.push({ kind: 'registry', ours: 'registries.conf blocks some registries', theirs: 'nothing is blocked' });
    const names = regions.length > 1 ? region.names : undefined;
    return gaps.flatMap((gap) =>
      gap.namespace === undefined && names ? names.map((namespace) => ({ ...gap, namespace })) : gap,
    );
  });
}

function placementGaps(policy: Policy, other: Policy): Gap[] {
  const gaps: Gap[] = [];
  if (enforcesLess(other, policy))
    gaps.push({ kind: 'mode', ours: describeMode(policy.mode), theirs: describeMode(other.mode) });
  if (!appliesWherever(other, policy)) {
    const describe = (each: Policy): string => `applies in ${describePlacement(each)}`;
    gaps.push({ kind: 'namespaces', ours: describe(policy), theirs: describe(other) });
  }
  return gaps;
}

function inheritanceGaps({ onlyNamespace }: Policy, { ours, theirs }: Sides): Gap[] {
  if (onlyNamespace === undefined || inheritanceOf(ours, onlyNamespace) === inheritanceOf(theirs, onlyNamespace))
    return [];
  const ourWords = 'it inherits mirrors, lookasides and CAs from the cluster policies';
  return [{ kind: 'registry', ours: ourWords, theirs: 'it inherits other ones' }];
}

/** Returns all that decides which registry settings the policies of a namespace inherit. See `PolicySet.select`. */
function inheritanceOf(side: readonly Policy[], namespace: string): string {
  const cluster = side.filter((each) => !isTeamPolicyFile(each) && applies(each, namespace, undefined));
  const givers = cluster
    .map((each) => ({ settings: registrySettingsOf(each), enforces: each.mode === 'enforce', where: each.selector }))
    .filter(({ settings }) => settings.length > 0);
  // A policy that does not enforce passes its settings on only where no other enforces.
  const outranking = givers.every(({ enforces }) => enforces) ? [] : cluster.filter(({ mode }) => mode === 'enforce');
  return JSON.stringify([givers, outranking.map(({ selector = [] }) => selector)]);
}
