// Finds the gaps of one policy against all the policies of the other side.
import { isDeepStrictEqual } from 'node:util';
import { applies, isTeamPolicyFile } from '../policy/in-force/policy-set.ts';
import type { Policy } from '../policy/policy.ts';
import { concernedWith } from './concerned.ts';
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
  const inherited = inheritanceGaps(policy, sides);
  if (!successor) {
    const left = gapsAmong(policy, standInsFor(policy, undefined, sides));
    const removed: Gap = { kind: 'policy', ours: describeMode(policy.mode), theirs: describeMode(undefined) };
    return [...inherited, ...(left.length > 0 ? [removed, ...left] : [])];
  }

  const general = [...placementGaps(policy, successor), ...settingGaps(policy, successor)];
  const byImage = regionsOf(policy, []).flatMap(([region]) => imageGaps(policy, [successor], region));
  const standIns = general.length + byImage.length > 0 ? standInsFor(policy, successor, sides) : [];
  if (general.length + standIns.length === 0) return [...inherited, ...byImage];
  // Another policy may have taken over what the successor gave up.
  const left = gapsAmong(policy, canStandIn(successor, policy) ? [successor, ...standIns] : standIns);
  if (general.length === 0) return [...inherited, ...left];
  // Namespace policies that are not among these files inherit the registry settings too.
  return [
    ...inherited,
    ...(left.length > 0 ? [...general, ...byImage] : general.filter(({ kind }) => kind === 'registry')),
  ];
}

function standInsFor(policy: Policy, successor: Policy | undefined, { theirs }: Sides): Policy[] {
  // A team can delete its own policy, and that inherits registry settings. So neither kind stands in for the other.
  const isPeer = (other: Policy): boolean => other !== successor && other.onlyNamespace === policy.onlyNamespace;
  if (!theirs.some(isPeer)) return [];
  const concerned = concernedWith(successor ? [policy, successor] : [policy], theirs);
  return concerned.filter((other) => isPeer(other) && canStandIn(other, policy));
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

/**
 * For a cluster policy that is on one side only: the registry settings that no policy of `others` has too. Namespace
 * policies inherit them, also those that are not among the files. `theirs` has the words for the setting.
 */
export function settingsOnlyOf(policy: Policy, others: readonly Policy[]): Gap[] {
  const settingsOf = (each: Policy): Gap[] => {
    const bare = { ...each, registries: [], aliases: new Map(), stores: new Map(), authorities: [] };
    return isTeamPolicyFile(each) ? [] : settingGaps(bare, each);
  };
  const own = settingsOf(policy);
  const known = own.length > 0 ? others.flatMap(settingsOf) : [];
  return own.filter((gap) => !known.some((other) => isDeepStrictEqual(gap, other)));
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
