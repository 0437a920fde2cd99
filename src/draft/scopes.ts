// Decides which scopes a draft gets, and whom each trusts. It aims at few scopes, but a scope is wider than one repository
// only where that is plainly one owner's path.
import { cloudRegistryOf } from '../image/cloud-hosts.ts';
import { formatReference, parseReference } from '../image/reference.ts';
import type { Policy } from '../policy/policy.ts';
import { hostOfScope, isUnder } from '../policy/scope-names.ts';
import { findScope } from '../policy/scopes.ts';
import { idOfTrust, type NamedFile } from '../policy/trust.ts';
import { type Listing, touchesCatalogue } from '../publishers/catalogue.ts';
import { type PublisherTrust, trustsToWrite } from '../publishers/entries.ts';
import { compareText } from '../support/text.ts';
import { bestFirst } from './examine.ts';
import type { DraftTrust, Verified } from './outcome.ts';
import type { Proposal } from './proposals.ts';

export interface PlannedScope {
  readonly name: string;
  /** Any one of them is enough. */
  readonly trusts: readonly DraftTrust[];
  /** The images that verified. Empty for a repository that the catalogue lists beside one that did. */
  readonly images: readonly Verified[];
}

export interface Surroundings {
  readonly policy: Policy;
  readonly trustedRoot: NamedFile | undefined;
  /** Every repository that is in use. */
  readonly repositories: readonly string[];
  /** See `Examined`. */
  readonly reserved: readonly string[];
}

/** Nobody can review more signers for one repository, and a scope with very many would make the policy invalid. */
export const MAX_SIGNERS = 16;

/**
 * Returns the scopes, sorted by name. The scope over each image has a trust that it verified under, unless its repository
 * needs more than `MAX_SIGNERS`.
 */
export function planScopes(verified: readonly Verified[], surroundings: Surroundings): PlannedScope[] {
  const repositories = [...Map.groupBy(verified, ({ reference }) => reference.name)]
    .map(([name, images]): PlannedScope => ({ name, images, trusts: fewestTrusts(images, surroundings) }))
    .sort((a, b) => a.name.length - b.name.length || compareText(a.name, b.name));
  const { published = [], others = [] } = Object.groupBy(repositories, ({ trusts }) =>
    trusts.every(({ origin }) => origin === 'catalogue') ? 'published' : 'others',
  );
  const wider = [...catalogueScopes(published, surroundings), ...sharedPaths(others, surroundings)];
  const plan = new Map(wider.filter(({ name }) => isFree(name, surroundings)).map((scope) => [scope.name, scope]));

  // A repository gets a scope of its own unless the nearest wider one trusts its signers. Shorter names go first, since
  // their scopes also cover the repositories below them.
  const covered = new Map<string, Verified[]>();
  for (const repository of repositories) {
    const nearest = nearestScope(plan, repository.name);
    const trusted = new Set(nearest?.trusts.map(idOfTrust));
    const scope = nearest && repository.trusts.every((trust) => trusted.has(idOfTrust(trust))) ? nearest : repository;
    plan.set(scope.name, scope);
    covered.set(scope.name, [...(covered.get(scope.name) ?? []), ...repository.images]);
  }
  return [...plan.values()]
    .map((scope) => ({ ...scope, images: (covered.get(scope.name) ?? []).sort(byName) }))
    .filter(({ images, trusts }) => images.length > 0 || trusts[0]?.origin === 'catalogue')
    .sort((a, b) => compareText(a.name, b.name));
}

function byName(a: Verified, b: Verified): number {
  return compareText(formatReference(a.reference), formatReference(b.reference));
}

function nearestScope(plan: ReadonlyMap<string, PlannedScope>, name: string): PlannedScope | undefined {
  return plan.get(name) ?? (name.includes('/') ? nearestScope(plan, parentOf(name)) : undefined);
}

function parentOf(name: string): string {
  return name.slice(0, Math.max(0, name.lastIndexOf('/')));
}

/** Picks trusts until each image has one, taking first the one that most of the remaining images verify under. */
function fewestTrusts(images: readonly Verified[], { trustedRoot }: Surroundings): DraftTrust[] {
  const published = images.flatMap(({ trusts }) => trusts.filter((trust) => trust.origin === 'catalogue'));
  const chosen: Proposal[] = [];
  let remaining = images
    .map(({ trusts }) => trusts.filter((trust) => trust.origin !== 'catalogue'))
    .filter(({ length }) => length > 0);
  while (remaining.length > 0 && chosen.length < MAX_SIGNERS) {
    const groups = Map.groupBy(remaining.flat().sort(bestFirst), idOfTrust);
    const [id, [trust]] = [...groups].reduce((best, next) => (next[1].length > best[1].length ? next : best));
    chosen.push(trust as Proposal);
    remaining = remaining.filter((trusts) => !trusts.some((each) => idOfTrust(each) === id));
  }
  return [
    ...chosen.sort(bestFirst),
    ...(published[0] ? trustsToWrite(published[0].listing, published, trustedRoot) : []),
  ];
}

/**
 * Returns the catalogue's scope for each repository, and those that it lists beside it with the same signers. Their images
 * may start only later, as cert-manager's solver does when a certificate is due.
 */
function catalogueScopes(repositories: readonly PlannedScope[], { policy, trustedRoot }: Surroundings): PlannedScope[] {
  const trusts = repositories.flatMap((each) => each.trusts as PublisherTrust[]);
  const listings = new Map<string, Listing>();
  for (const { listing } of trusts) {
    const isBeside = (scope: string): boolean =>
      scope.includes('/') &&
      parentOf(scope) === parentOf(listing.scope) &&
      findScope(policy.scopes, parseReference(`${scope}:any`)) === policy.scopes.fallback;
    for (const scope of [listing.scope, ...listing.images.scopes.filter(isBeside)])
      listings.set(scope, { ...listing, scope });
  }
  return [...listings].flatMap(([name, listing]) => {
    const needed = trusts.filter((trust) => trust.listing.scope === name);
    const written = trustsToWrite(listing, needed, trustedRoot);
    return written.length > 0 ? { name, images: [], trusts: written } : [];
  });
}

/** Returns one scope for each set of repositories that have the same signers and share a path. */
function sharedPaths(repositories: readonly PlannedScope[], surroundings: Surroundings): PlannedScope[] {
  const groups = Map.groupBy(repositories, ({ name, trusts }) =>
    [isAllOwn(trusts) ? ownerOf(name) : parentOf(name), ...trusts.map(idOfTrust)].join(' '),
  );
  const claims = [...groups.values()].flatMap((group) => {
    const names = group.map(({ name }) => name);
    const name = commonPath(names);
    const { trusts } = group[0] as PlannedScope;
    // Someone else's workflow gets a path only if everything that runs from there is theirs.
    const isTheirs =
      isAllOwn(trusts) || surroundings.repositories.every((each) => !isUnder(each, name) || names.includes(each));
    const isOneOwners = name.includes('/') || (isAllOwn(trusts) && isSingleTenant(name));
    return names.length > 1 && isTheirs && isOneOwners && !touchesCatalogue(name)
      ? { name, trusts, size: names.length }
      : [];
  });
  // Where two signers claim one path, it goes to the one with more repositories, or to neither.
  return claims
    .filter((claim) => claims.every((other) => other === claim || other.name !== claim.name || other.size < claim.size))
    .map(({ name, trusts }) => ({ name, trusts, images: [] }));
}

function isAllOwn(trusts: readonly DraftTrust[]): boolean {
  return trusts.every(({ origin }) => origin === 'own');
}

/** On most hosts, the first part of the path is an account. Nothing shows from outside that a host has only one. */
function ownerOf(name: string): string {
  const host = hostOfScope(name);
  return isSingleTenant(host) ? host : name.split('/', 2).join('/');
}

/** ECR and ACR give each customer a host of their own. ECR Public is one host for all. */
function isSingleTenant(host: string): boolean {
  const registry = cloudRegistryOf(host);
  return registry?.cloud === 'aws' ? !registry.isPublic : registry?.cloud === 'azure';
}

function commonPath([first = '', ...others]: readonly string[]): string {
  let path = first;
  while (!others.every((name) => isUnder(name, path))) path = parentOf(path);
  return path;
}

/** False if a scope with this name would take over images that the given policy decides today. */
function isFree(name: string, { policy: { scopes }, reserved }: Surroundings): boolean {
  return !scopes.docker.has(name) && !reserved.some((other) => isUnder(other, name));
}

/** Returns the scope's images that verified under one of `trusts`. */
export function imagesUnder({ images }: PlannedScope, trusts: readonly DraftTrust[]): Verified[] {
  const ids = new Set(trusts.map(idOfTrust));
  return images.filter((image) => image.trusts.some((trust) => ids.has(idOfTrust(trust))));
}
