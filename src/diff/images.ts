// Finds the images that a policy refuses and that other policies, all together, may admit.
//
// `repo:tag@digest` passes a policy under either of its two names, and each policy may pick another. So in each
// repository one of the other policies must be as strict as ours under every name. The rest can help it only with
// what holds whatever the name is.
import { compileExpression } from '../policy/expressions/cel.ts';
import type { Scope } from '../policy/policy.ts';
import { demandsSignature, flatten, type Requirement } from '../policy/requirement.ts';
import { acceptsAnything, rejectsAll } from '../policy/scopes.ts';
import { DEFAULT_SCOPE, type Gap } from './gap.ts';
import { implies } from './implication.ts';
import type { Region } from './namespaces.ts';
import { type Rules, type Sample, samplesOf } from './samples.ts';
import { type Demand, endOf, longestIn, type Standing, standingOf, type Waiver } from './standing.ts';
import { describeBan, describeScope, describeWaiver } from './words.ts';

/** Stands in where no other policy applies. */
const NO_RULES: Rules = {
  scopes: {
    docker: new Map(),
    atomic: new Map(),
    digests: new Map(),
    fallback: { label: DEFAULT_SCOPE, requirements: [{ type: 'insecureAcceptAnything' }] },
  },
  exceptions: [],
  bans: new Map(),
  registries: [],
};

/** Our policy and one other, in one repository and one namespace. */
interface Match {
  readonly sample: Sample;
  readonly ours: Standing;
  readonly theirs: Standing;
  readonly namespace: string | undefined;
  /** What some other policy asks of every image of the repository. */
  readonly certain: readonly Requirement[];
  /** The sample's digests that may still run. No other policy bans or rejects these outright. */
  readonly openDigests: readonly string[];
}

/** The gaps are put in words against the first of `others`. */
export function imageGaps(policy: Rules, others: readonly Rules[], region: Region): Gap[] {
  const rivals = others.length > 0 ? others : [NO_RULES];
  const lifted = [...policy.bans].filter(([digest]) => !rivals.some(({ bans }) => bans.has(digest)));
  const seenWaivers = new Set<string>();
  return [
    ...lifted.map(([images, ban]): Gap => ({ kind: 'ban', images, ours: describeBan(ban), theirs: describeBan() })),
    ...samplesOf([policy, ...rivals]).flatMap((sample) => gapsIn(sample, [policy, ...rivals], region, seenWaivers)),
  ];
}

/** `seenWaivers` holds the arrangements of exceptions whose gaps in single namespaces are known already. */
function gapsIn(
  sample: Sample,
  [policy, ...rivals]: readonly [Rules, ...Rules[]],
  region: Region,
  seenWaivers: Set<string>,
): Gap[] {
  const ours = standingOf(policy, sample);
  const all = rivals.map((rival) => standingOf(rival, sample));
  const certain = all.length > 1 ? all.flatMap((standing) => certainOf(standing, sample)) : [];
  const openDigests = [...sample.digests].filter((digest) => !all.some((standing) => stops(standing, digest, ours)));
  const gapsFor = (namespace: string | undefined): Gap[] => {
    const tries = all.map((theirs) => gapsOf({ sample, ours, theirs, namespace, certain, openDigests }));
    return tries.some(({ length }) => length === 0) ? [] : (tries[0] ?? []);
  };
  // An exception for a whole registry would otherwise be tried in each of its namespaces under each scope.
  const arrangement = all.length === 1 && sample.digests.size === 0 ? arrangementOf(ours, all) : undefined;
  if (arrangement !== undefined && seenWaivers.has(arrangement)) return gapsFor(undefined);

  const waivers = [ours, ...all].flatMap((standing) => waiversOf(standing, sample));
  const named = [...new Set(waivers.flatMap(({ exception }) => [...(exception.namespaces ?? [])]))].filter(region.has);
  const hasOthers = region.hasMoreThan(named.length);
  if (arrangement !== undefined && hasOthers) seenWaivers.add(arrangement);
  const elsewhere = hasOthers ? gapsFor(undefined) : [];
  const isNew = (gap: Gap): boolean =>
    !elsewhere.some(({ images, ours, theirs }) => gap.images === images && gap.ours === ours && gap.theirs === theirs);
  return [
    ...elsewhere,
    ...named.flatMap((namespace) =>
      gapsFor(namespace)
        .filter(isNew)
        .map((gap) => ({ ...gap, namespace })),
    ),
  ];
}

/** Returns all that the gaps of exceptions depend on: which exceptions cover each name, and whether it needs anything. */
function arrangementOf(ours: Standing, theirs: readonly Standing[]): string {
  const covering = [ours, ...theirs].flatMap(({ demands }) =>
    demands.map(({ waivers }) => [...new Set(waivers.map(({ images }) => images))]),
  );
  return JSON.stringify([covering, ours.demands.map(({ scope }) => implies([], scope.requirements))]);
}

function waiversOf({ demands, waiversNaming }: Standing, { digests }: Sample): Waiver[] {
  return [...demands.flatMap(({ waivers }) => waivers), ...[...digests].flatMap(waiversNaming)];
}

/** True if `theirs` refuses the digest, and every index that holds it, whatever else it says. */
function stops({ rules, demands, digestScopes, waiversNaming }: Standing, digest: string, ours: Standing): boolean {
  const scope = digestScopes.get(digest);
  if (scope !== undefined && rejectsAll(scope) && waiversNaming(digest).length === 0) return true;
  // A digest's scope refuses an image that cannot be looked up. A ban lets it in, unless it needs a signature anyway.
  const refusesUnseen =
    !ours.digestScopes.has(digest) || demands.every((each) => each.scope.requirements.some(demandsSignature));
  return rules.bans.has(digest) && refusesUnseen;
}

function certainOf(standing: Standing, sample: Sample): Requirement[] {
  const { demands, digestScopes } = standing;
  const [scope, another] = new Set(demands.map((demand) => demand.scope));
  const isUniform =
    !another && waiversOf(standing, sample).length === 0 && [...digestScopes.values()].every(rejectsAll);
  return scope && isUniform ? scope.requirements.filter((each) => !flatten([each]).some(dependsOnName)) : [];
}

function dependsOnName(requirement: Requirement): boolean {
  if (requirement.type !== 'attested') return ['signedBy', 'sigstoreSigned', 'tagNotIn'].includes(requirement.type);
  return requirement.conditions.some(({ expression }) => compileExpression(expression).readsTag);
}

function gapsOf(match: Match): Gap[] {
  const { ours, theirs, openDigests } = match;
  return [
    ...ours.demands.flatMap((demand, index) => gapsByName(demand, theirs.demands[index] as Demand, match)),
    ...openDigests.flatMap((digest) => gapsByDigest(digest, match)),
  ];
}

function gapsByName(ours: Demand, theirs: Demand, match: Match): Gap[] {
  const ourWaiver = longestIn(ours.waivers, match.namespace);
  const theirWaiver = longestIn(theirs.waivers, match.namespace);
  const gaps: Gap[] = [];
  if (theirWaiver && endOf(theirWaiver) > endOf(ourWaiver) && !losesNothingIfWaived(ours, match))
    gaps.push(waiverGap(ourWaiver, theirWaiver));
  const isEverApplied = endOf(ourWaiver) < Infinity && endOf(theirWaiver) < Infinity;
  if (isEverApplied && !covers(theirs.scope, ours.scope, match)) gaps.push(scopeGap(ours.scope, theirs.scope));
  return gaps;
}

/** A digest's own scope also binds each index that holds it, and frees the digest from that index's scope. */
function gapsByDigest(digest: string, match: Match): Gap[] {
  const { sample, ours, theirs, namespace } = match;
  const images = `${sample.repository.name}@${digest}`;
  const ourScope = ours.digestScopes.get(digest);
  const theirScope = theirs.digestScopes.get(digest);
  const theirWaiver = longestIn(theirs.waiversNaming(digest), namespace);
  const ourWideWaivers = (ours.demands[0] as Demand).waivers;
  const isRejected = ourScope !== undefined && rejectsAll(ourScope);
  // Only an exception that names a rejected digest lifts its scope.
  const ourWaiver = longestIn([...ours.waiversNaming(digest), ...(isRejected ? [] : ourWideWaivers)], namespace);

  const gaps: Gap[] = [];
  const losesNothing = (): boolean => ours.demands.every((demand) => losesNothingIfWaived(demand, match));
  if (theirWaiver && endOf(theirWaiver) > endOf(ourWaiver) && !losesNothing())
    gaps.push(waiverGap(ourWaiver, theirWaiver));
  const gap = (from: Scope): Gap => ({ ...scopeGap(from, theirScope ?? (theirs.demands[0] as Demand).scope), images });
  if (isRejected) return theirScope && rejectsAll(theirScope) ? gaps : [...gaps, { ...gap(ourScope), kind: 'ban' }];
  if (endOf(longestIn(ourWideWaivers, namespace)) === Infinity) return gaps;
  if (!theirScope) return ourScope && !acceptsAnything(ourScope) ? [...gaps, gap(ourScope)] : gaps;
  const replaced = ourScope ? [ourScope] : new Set(ours.demands.map(({ scope }) => scope));
  return [...gaps, ...[...replaced].filter((scope) => !covers(theirScope, scope, match)).map(gap)];
}

function covers(theirs: Scope, ours: Scope, { certain }: Match): boolean {
  return implies([...theirs.requirements, ...certain], ours.requirements);
}

/** True if our policy would refuse none of these images anyway. An exception also lifts digest scopes and `blocked`. */
function losesNothingIfWaived({ scope }: Demand, { ours, certain, openDigests }: Match): boolean {
  const digestScopes = openDigests.flatMap((digest) => ours.digestScopes.get(digest) ?? []);
  return (
    implies(certain, scope.requirements) &&
    digestScopes.every(acceptsAnything) &&
    !ours.rules.registries.some(({ blocked }) => blocked)
  );
}

function waiverGap(ours: Waiver | undefined, theirs: Waiver): Gap {
  return {
    kind: 'exception',
    images: theirs.images || '*',
    ours: describeWaiver(ours?.exception),
    theirs: describeWaiver(theirs.exception),
  };
}

function scopeGap(ours: Scope, theirs: Scope): Gap {
  const images = narrowerOf(nameOf(ours), nameOf(theirs));
  const describe = (scope: Scope): string => describeScope(scope, nameOf(scope) === images ? undefined : nameOf(scope));
  return { kind: 'scope', images, ours: describe(ours), theirs: describe(theirs) };
}

function nameOf({ label }: Scope): string {
  return /^(?:atomic )?"(.+)"$/.exec(label)?.[1] ?? DEFAULT_SCOPE;
}

/** Both scopes cover one image, so one lies inside the other: a host's inside a wildcard's, and that inside the default. */
function narrowerOf(a: string, b: string): string {
  const tierOf = (name: string): number =>
    Number(name !== DEFAULT_SCOPE) + Number(name !== DEFAULT_SCOPE && !name.startsWith('*'));
  return (tierOf(a) - tierOf(b) || a.length - b.length) >= 0 ? a : b;
}
