import type { Keychain } from '../logins/keychain.ts';
import { parseImage, tryParseReference } from '../image/reference.ts';
import { toUndecided } from '../image/verdict.ts';
import type { PullIdentity } from '../image/workload.ts';
import type { BreakGlass } from '../policy/break-glass.ts';
import type { PolicyInForce, PolicyProvider } from '../policy/in-force/policy-set.ts';
import type { Policy } from '../policy/policy.ts';
import type { SignatureRequirement } from '../policy/requirement.ts';
import type { RegistryClient } from '../registry/client.ts';
import { getOrCreate } from '../support/maps.ts';
import { type Finding, isBan, isWaived, toFinding } from '../verify/finding.ts';
import { callerOf, type Query, type QueryOptions } from '../verify/query.ts';
import { readingsOf } from '../verify/rules/name.ts';
import type { Signers } from '../verify/search/every-signer.ts';
import type { Verifier } from '../verify/verifier.ts';
import type { Workload, WorkloadImage } from './collect/workloads.ts';
import { forEachByOrigin, type Origin } from './schedule.ts';

export interface AuditOptions {
  readonly verifier: Verifier;
  readonly registry: RegistryClient;
  readonly policies: PolicyProvider;
  readonly keychainFor: (identity: PullIdentity) => Promise<Keychain>;
  readonly timeoutMs: number;
  /**
   * True if the audit stores its allows as receipts. Those are kept per namespace, so an image is then verified
   * separately for each namespace that uses it.
   */
  readonly writesReceipts: boolean;
  /**
   * Extra images, verified only to renew their receipts (saved records that an image was allowed). They are left out of
   * the result.
   */
  readonly renewals?: readonly WorkloadImage[] | undefined;
  readonly breakGlass?: readonly BreakGlass[];
  /** Set to list every signer of each image. See `Verifier.everySignerOf` for `extra`. */
  readonly signerSearch?: { readonly extra: readonly SignatureRequirement[] | undefined };
  readonly onProgress: (done: number, total: number) => void;
}

/** Maps each image to its verification results, one for each policy that applies to its namespace. */
export type Judged = ReadonlyMap<WorkloadImage, readonly Finding[]>;

export function findingsOf({ images }: Workload, judged: Judged): Finding[] {
  return [...images.values()].flatMap((image) => judged.get(image) ?? []);
}

/** The timeout of an image whose registry has only timed out for a long while. */
const HOPELESS_TIMEOUT_MS = 2000;

/** Verifies each workload's running images and those in its pod template. Policy modes are ignored. */
export async function judgeWorkloads(workloads: readonly Workload[], options: AuditOptions): Promise<Judged> {
  const reported = workloads.flatMap(({ images }) => [...images.values()]);
  const all = [...reported, ...(options.renewals ?? [])];
  const groups = Map.groupBy(all, ({ image, runningDigest, mayBeCopy, identity }) =>
    JSON.stringify([image, runningDigest, mayBeCopy, identity]),
  );
  const findingsByKey = new Map<string, Promise<Finding>>();
  const signersByKey = new Map<string, Promise<Signers[] | undefined>>();
  const judged = new Map<WorkloadImage, readonly Finding[]>();
  const renewals = new Set(options.renewals);
  const hasNamespacedException = new Map<Policy, boolean>();

  /** Adds the image's signers. A running pod and its template usually share one search. */
  const withSigners = async (finding: Finding, queryOptions: QueryOptions, keychain: Keychain): Promise<Finding> => {
    const { image, policy, verdict, digest = queryOptions.runningDigest } = finding;
    const key = JSON.stringify([
      policy.name,
      keychain.id,
      image,
      digest,
      verdict,
      isWaived(finding),
      searchesIndex(options, queryOptions),
    ]);
    const everySigner = await getOrCreate(signersByKey, key, () => signersOf(options, finding, queryOptions));
    return { ...finding, everySigner };
  };

  /** Verifies an image once per policy and set of credentials. Errors are memoised too. */
  const findingOf = async (each: WorkloadImage, policy: PolicyInForce, timeoutMs: number): Promise<Finding> => {
    const keychain = await options.keychainFor(each.identity);
    const queryOptions = queryOptionsOf({ ...options, timeoutMs }, each, keychain);
    const dependsOnNamespace =
      options.writesReceipts ||
      queryOptions.breakGlass.length > 0 ||
      !policy.valid ||
      getOrCreate(hasNamespacedException, policy, () => policy.exceptions.some(({ namespaces }) => namespaces));
    // A group has its reported images first, so it is a renewal only if all of them are.
    const listsSigners = options.signerSearch !== undefined && !renewals.has(each);
    const place = [policy.valid ? policy.id : policy.name, dependsOnNamespace && each.identity.namespace, timeoutMs];
    const key = JSON.stringify([...place, keychain.id, each.image, each.runningDigest, each.mayBeCopy, listsSigners]);
    return getOrCreate(findingsByKey, key, async () => {
      const finding = await verifyWorkloadImage(options, each, policy, queryOptions);
      const { runningDigest } = each;
      return listsSigners ? withSigners(finding, { ...queryOptions, runningDigest }, keychain) : finding;
    });
  };

  let done = 0;
  await forEachByOrigin(groups.values(), originOf, async ({ item: same, isHopeless }) => {
    const first = same[0] as WorkloadImage;
    const timeoutMs = Math.min(options.timeoutMs, isHopeless ? HOPELESS_TIMEOUT_MS : Infinity);
    const policies = await options.policies.policiesFor(first.identity.namespace);
    const findings = policies.map((policy) =>
      findingOf(first, policy, timeoutMs).catch((error: unknown) => toFinding(first.image, policy, toUndecided(error))),
    );
    const found = await Promise.all(findings);
    for (const each of same) judged.set(each, found);
    options.onProgress(++done, groups.size);
    return found.some(({ code }) => code === 'timeout');
  });
  for (const each of renewals) judged.delete(each);
  return judged;
}

function originOf(same: readonly WorkloadImage[]): Origin {
  const { image, identity } = same[0] as WorkloadImage;
  return { host: tryParseReference(image)?.host ?? '', namespace: identity.namespace };
}

async function signersOf(
  options: AuditOptions,
  finding: Finding,
  queryOptions: QueryOptions,
): Promise<Signers[] | undefined> {
  const { verifier, registry, signerSearch } = options;
  const { image, policy } = finding;
  const found = await verifier.everySignerOf(finding, queryOptions, signerSearch?.extra);
  if (!found || !policy.valid || !searchesIndex(options, queryOptions)) return found;
  const query = { ...queryOptions, image, policy };
  const index = await enclosingIndex(registry, query, queryOptions.runningDigest ?? '').catch(() => undefined);
  if (index === undefined) return found;
  return [
    ...found,
    ...((await verifier.everySignerOf({ ...finding, digest: index }, queryOptions, signerSearch?.extra)) ?? []),
  ];
}

/** The search for one signer also reads the index around a running image, since a runtime may report its platform. */
function searchesIndex({ signerSearch }: AuditOptions, { runningDigest }: QueryOptions): boolean {
  return signerSearch?.extra !== undefined && runningDigest !== undefined;
}

function queryOptionsOf(
  { timeoutMs, breakGlass = [] }: AuditOptions,
  { identity: { namespace } }: WorkloadImage,
  keychain: Keychain,
): QueryOptions & { breakGlass: BreakGlass[] } {
  const own = breakGlass.filter((each) => each.namespace === namespace);
  return { namespace, timeoutMs, breakGlass: own, keychain: () => Promise.resolve(keychain) };
}

export async function verifyWorkloadImage(
  { verifier, registry }: Pick<AuditOptions, 'verifier' | 'registry'>,
  { image, runningDigest, mayBeCopy }: WorkloadImage,
  policy: PolicyInForce,
  options: QueryOptions,
): Promise<Finding> {
  const finding = await verifier.verify(image, policy, { ...options, runningDigest });
  if (runningDigest === undefined || !policy.valid || image.includes('@') || !restsOnDigest(finding, policy))
    return finding;

  // The running digest came only from the pod's status, where a runtime may report a digest other than the one that it
  // pulled: that of a copy in another repository, or of a platform image in an index. Check for both cases.
  const query = { ...options, image, policy };
  const isAllowed = finding.verdict === 'allow';
  if (!isAllowed && finding.code !== 'rejected' && mayBeCopy && (await isDigestMissing(registry, query, runningDigest)))
    return verifier.verify(image, policy, options);
  if (finding.verdict === 'error' || (isAllowed && !mayBeBanned(policy, image))) return finding;
  const index = await enclosingIndex(registry, query, runningDigest).catch(() => undefined);
  if (index === undefined) return finding;
  const throughIndex = await verifier.verify(image, policy, { ...options, runningDigest: index });
  return isAllowed || throughIndex.verdict === 'allow' || isBan(throughIndex) ? throughIndex : finding;
}

/** True if another digest for the same running image could change the verdict. Nothing overturns a ban. */
function restsOnDigest(finding: Finding, policy: Policy): boolean {
  if (isBan(finding)) return false;
  return finding.digest !== undefined || (finding.verdict === 'allow' && mayBeBanned(policy, finding.image));
}

function mayBeBanned({ bans, scopes }: Policy, image: string): boolean {
  return bans.size > 0 || scopes.digests.has(parseImage(image).name);
}

/**
 * True if the registry says "not found" for `digest` in every repository that the image's name may expand to. That can
 * happen to a running image: if a node pulled the same content under two names, containerd reports the first name's
 * digest, which may exist only in that other repository.
 */
async function isDigestMissing(registry: RegistryClient, query: Query, digest: string): Promise<boolean> {
  const lookups = readingsOf(query, { ...parseImage(query.image), tag: undefined, digest }).map(async (reference) => {
    const caller = await callerOf(query, reference);
    await registry.open(caller, (await registry.locate(caller, reference)).endpoint).resolve(digest);
  });
  return (await Promise.allSettled(lookups)).every(
    (each) => each.status === 'rejected' && toUndecided(each.reason).code === 'image-not-found',
  );
}

/**
 * Returns the digest of the index that the image resolves to, if that index lists `member`. Some runtimes report the
 * platform image's digest instead of the index's.
 */
async function enclosingIndex(registry: RegistryClient, query: Query, member: string): Promise<string | undefined> {
  const reference = parseImage(query.image);
  const caller = await callerOf(query, reference);
  const { digest, endpoint } = await registry.locate(caller, reference);
  const manifest = digest === member ? undefined : await registry.open(caller, endpoint).manifest(digest);
  return manifest?.kind === 'index' && manifest.entries.some((entry) => entry.digest === member) ? digest : undefined;
}
