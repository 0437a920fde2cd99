// A receipt (a saved record that the image was allowed) has a *basis*: a hash of every part of the policy that the
// verification depended on. Changing a key, a requirement, a mirror or a policy scope for the image's digest changes
// the hash, which invalidates the receipt. Editing an unrelated scope, the mode or a login does not. Stored receipts
// contain the hash, so it must stay the same across releases.
import { isDeepStrictEqual } from 'node:util';
import { LRUCache } from 'lru-cache';
import { formatPlatform } from '../../image/platform.ts';
import type { Reference } from '../../image/reference.ts';
import type { Denial } from '../../image/verdict.ts';
import { isObject } from '../../parse/values.ts';
import type { Scope } from '../../policy/policy.ts';
import { flatten, needsOf, type Requirement } from '../../policy/requirement.ts';
import { signatureRepositoryFor } from '../../policy/requirements/signature-repository.ts';
import { findScope } from '../../policy/scopes.ts';
import { MEMBER_LENGTH, type Receipt, shortIdOf } from '../../receipts/receipt.ts';
import { contentId } from '../../support/bytes.ts';
import { getOrCreate } from '../../support/maps.ts';
import { isWrittenWithDigest, type OfflineQuery } from '../query.ts';
import { outsideTrustId, type Tools } from '../target.ts';

type DigestTable = ReadonlyMap<string, unknown>;

const requirementIds = new WeakMap<Requirement, string>();
const memberIndexes = new WeakMap<DigestTable, ReadonlyMap<string, readonly string[]>>();
/** A basis can cover thousands of digest scopes, and is then the same for many images. */
const basesWithDigestScopes = new LRUCache<string, string>({ max: 1024 });

/**
 * Returns the hash of the parts of the policy that apply to one image. `members` identify the manifests inside the
 * image, if it is an index. If they are unknown, any digest might be inside it, so every `repo@sha256:…` policy scope
 * of the repository goes into the hash.
 */
export function basisOf(
  query: OfflineQuery,
  reference: Reference,
  image: { digest: string; members: readonly string[] | undefined },
  tools: Tools,
): string {
  const { policy } = query;
  const table = policy.scopes.digests.get(reference.name);
  const withoutDigestScopes = hashOfRules(query, reference, [], tools);
  if (!table) return withoutDigestScopes;
  const members = image.members?.filter((member) => byMember(table).has(member));
  const own = table.has(image.digest) ? [image.digest] : [];
  const key = JSON.stringify([
    [policy.id, outsideTrustId(tools, policy), withoutDigestScopes],
    [reference.name, reference.tag === undefined, isWrittenWithDigest(query), members && [...own, ...members]],
  ]);
  return getOrCreate(basesWithDigestScopes, contentId(key), () => {
    const inside = members ? new Set([...own, ...digestsAmong(table, members)]) : table.keys();
    const digestScopes = [...inside].sort().map((digest) => [digest, table.get(digest) as Scope] as const);
    return hashOfRules(query, reference, digestScopes, tools);
  });
}

function hashOfRules(
  query: OfflineQuery,
  reference: Reference,
  digestScopes: readonly (readonly [digest: string, Scope])[],
  tools: Tools,
): string {
  const { scopes, platforms, registryConfig } = query.policy;
  const named = findScope(scopes, reference);
  const scopesInUse = [named, ...digestScopes.map(([, scope]) => scope)];
  const needs = flatten(scopesInUse.flatMap((scope) => scope.requirements)).map(needsOf);

  const repositories = [
    reference,
    ...needs.flatMap(({ signatureRepository }) => {
      const elsewhere = signatureRepository && signatureRepositoryFor(signatureRepository, reference);
      return elsewhere ? { ...reference, ...elsewhere } : [];
    }),
  ];
  const places = repositories
    .flatMap((each) => registryConfig.endpoints(each))
    .map((endpoint) => [endpoint.name, registryConfig.store({ ...reference, ...endpoint })]);
  const remoteKeys = needs
    .flatMap(({ keyRefs }) => keyRefs)
    .map((ref) => tools.remoteKeys.get(ref).keys.map(({ materialId }) => materialId));
  return contentId(
    JSON.stringify([
      named.requirements.map(idOf),
      digestScopes.map(([digest, scope]) => [digest, scope.requirements.map(idOf)]),
      platforms?.map(formatPlatform),
      places,
      remoteKeys,
      needs.some(({ publicRoot }) => publicRoot) && tools.publicRoot.current.id,
      needs.some(({ writtenDigest }) => writtenDigest) && isWrittenWithDigest(query),
    ]),
  );
}

/** Returns the policy hash for a receipt that records only a tag's digest, and not that the image was verified. */
export function tagOnlyBasis(basis: string): string {
  return contentId('tag only', basis);
}

/**
 * Returns a predicate that is true if a denial of `denied` also disproves a receipt for the same image under another
 * tag, or by digest. That needs both names to have the same requirements and registries. The predicate is kept for
 * minutes, so it holds the policy by WeakRef.
 */
export function sameRulesTest(
  query: OfflineQuery,
  denied: Reference,
  tools: Tools,
): (receipt: Receipt, denial: Pick<Denial, 'doubts' | 'sources'>) => boolean {
  const { image } = query;
  const policyInUse = new WeakRef(query.policy);
  return (receipt, { doubts = [], sources: [servedBy = ''] = [] }) => {
    const policy = policyInUse.deref();
    if (!policy) return false;
    const own = { ...denied, tag: receipt.tag || undefined, digest: receipt.tag ? undefined : receipt.digest };
    const hasBasisAs = (written: string): boolean =>
      receipt.basis === basisOf({ image: written, policy }, own, receipt, tools);
    if (doubts.some(({ kind }) => kind === 'name')) return own.tag === denied.tag && hasBasisAs(image);

    const isSame = (read: (reference: Reference) => unknown): boolean => isDeepStrictEqual(read(own), read(denied));
    const { registryConfig, scopes } = policy;
    // A mirror may serve only tags or only digests, so `repo:tag` and `repo@digest` may have been checked at different
    // servers.
    const isSamePlace =
      isSame((each) => registryConfig.endpoints(each)) || (receipt.sources?.includes(shortIdOf(servedBy)) ?? true);
    return (
      isSamePlace &&
      isSame((each) => registryConfig.store(each)) &&
      isSame((each) => findScope(scopes, each).requirements.map(idOf)) &&
      [own.name, `${own.name}@${receipt.digest}`].some(hasBasisAs)
    );
  };
}

/** Shortens a digest to its first hex digits. That is how a receipt lists the manifests in an index, to save space. */
export function memberOf(digest: string): string {
  return digest.slice('sha256:'.length).slice(0, MEMBER_LENGTH);
}

/** Returns the digests in a table of bans or digest scopes that `memberOf` shortens to one of `members`. */
export function digestsAmong(table: DigestTable | undefined, members: readonly string[]): string[] {
  return table ? members.flatMap((member) => byMember(table).get(member) ?? []) : [];
}

function byMember(table: DigestTable): ReadonlyMap<string, readonly string[]> {
  return getOrCreate(memberIndexes, table, () => Map.groupBy(table.keys(), memberOf));
}

/**
 * Hashes a requirement as compiled, and not as written. A GPG key can be revoked by a keyring in another policy scope,
 * and only the compiled form shows that.
 */
function idOf(requirement: Requirement): string {
  return getOrCreate(requirementIds, requirement, () => contentId(JSON.stringify(canonical(requirement))));
}

/** Normalizes a value for hashing: sorts the fields, and drops unset or false ones and the name of a key's file. */
function canonical(value: unknown): unknown {
  if (value instanceof Uint8Array) return contentId(value);
  if (Array.isArray(value)) return value.map(canonical);
  if (!isObject(value)) return value;
  const counts = ([name, field]: [string, unknown]): boolean =>
    field !== undefined && field !== false && !(name === 'source' && 'spki' in value);
  return Object.entries(value)
    .filter(counts)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([name, field]) => [name, canonical(field)]);
}
