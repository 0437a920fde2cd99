// Finds an image's signatures, and hands each to `acceptSignature`. One accepted signature is enough, unless `select`
// says otherwise. If none is accepted and a fetch failed, the verdict is an error and never `unsigned`.
import { Budget } from '../../concurrency/budget.ts';
import { takeTurn } from '../../concurrency/turns.ts';
import type { SignatureStore, StoredSignature } from '../../image/stored-signature.ts';
import {
  allowsFallback,
  type Denial,
  deny,
  type Doubt,
  doubtsOf,
  furthest,
  pastLimit,
  toUndecided,
  type Undecided,
  type Verdict,
  withDoubts,
} from '../../image/verdict.ts';
import { needsOf, type SignatureRequirement } from '../../policy/requirement.ts';
import { signatureRepositoryFor } from '../../policy/requirements/signature-repository.ts';
import { jobOf } from '../../registry/caller.ts';
import type { ImageNode } from '../../registry/image-tree.ts';
import type { RemoteRepository } from '../../registry/repository.ts';
import { searchStores } from '../../registry/stores/index.ts';
import { innermostIndex, Search, sourceOf, type StoredImage } from '../../registry/stores/search.ts';
import { LIMITS } from '../../support/limits.ts';
import { getOrCreate } from '../../support/maps.ts';
import { listSome, quote } from '../../support/text.ts';
import type { Unrelated } from '../accept/request.ts';
import type { Target } from '../target.ts';
import { examine } from './examine.ts';
import { adjustForRemoteKeys } from './key-refs.ts';
import { withBareStatements, withOtherFormats } from './other-formats.ts';
import { selectorFor } from './select.ts';
import { SIGNATURE_SEARCHES, type SignatureSearch, storesFor, wantsPredicate } from './signature-searches.ts';

/** One pod can ask for a search for each of its images, platforms, policies and requirements. */
const searchesAtOnce = new Budget({ total: 2048, share: 512, guaranteed: 32 });

/**
 * Checks the signatures of one manifest and of the indexes above it, since a signature on an index covers the images in
 * it.
 */
export async function checkSignatures(
  target: Target,
  requirement: SignatureRequirement,
  node: ImageNode,
  everySigner: boolean,
): Promise<Verdict> {
  const searches = getOrCreate(target.searches, requirement, () => new Map());
  const selector = selectorFor(requirement);
  const verdicts: Verdict[] = [];
  for (const [depth, digest] of [...node.ancestors, node.digest].entries()) {
    // Only attestations are kept beside an image in its index.
    const index =
      requirement.type === 'attested' ? innermostIndex(target.repository, node.ancestors.slice(0, depth)) : undefined;
    const search = (): Promise<Verdict> => searchRepositories(target, requirement, { digest, index }, everySigner);
    const verdict = await getOrCreate(searches, `${digest} ${index?.digest ?? ''} ${String(everySigner)}`, search);
    // Put the innermost manifest first: of equally ranked denials the first is reported, and its reason is the most
    // specific.
    verdicts.unshift(verdict);
    if (!everySigner && selector.endsSearch(verdict)) break;
  }
  return adjustForRemoteKeys(selector.acrossManifests(verdicts), requirement, target.tools.remoteKeys);
}

async function searchRepositories(
  target: Target,
  requirement: SignatureRequirement,
  manifest: Pick<StoredImage, 'digest' | 'index'>,
  everySigner: boolean,
): Promise<Verdict> {
  const selector = selectorFor(requirement);
  const repositories = signatureRepositories(target, requirement);
  if ('verdict' in repositories) return repositories;
  const verdicts: Verdict[] = [];
  for (const repository of repositories) {
    const tooMany = countCheck(target);
    if (tooMany) return tooMany;
    const image = { repository, reference: target.reference, ...manifest };
    const job = jobOf(repository.caller);
    const verdict = await searchesAtOnce
      .run(job, 1, async () => {
        await takeTurn(job);
        return searchRepository(target, requirement, image, everySigner);
      })
      .catch(toUndecided);
    if (selector.endsSearch(verdict)) return verdict;
    verdicts.push(verdict);
  }
  const verdict = selector.acrossMirrors(verdicts);
  const passedOver = repositories.includes(target.repository) ? target.endpointDoubts : [];
  return withDoubts(verdict, [...doubtsOf(verdicts), ...passedOver]);
}

/**
 * Returns where to look for signatures: at the mirrors and origin of `signatureRepository` if set, or else beside the
 * image. Returns a denial if that leaves no place to look.
 */
function signatureRepositories(
  { tools, repository, reference, steps }: Target,
  requirement: SignatureRequirement,
): RemoteRepository[] | Denial {
  const { signatureRepository } = needsOf(requirement);
  if (!signatureRepository) return [repository];
  const elsewhere = signatureRepositoryFor(signatureRepository, reference);
  if (!elsewhere)
    return deny(
      'rejected',
      'rule',
      `the signatureRepository ${quote(signatureRepository.name)} gives no valid name for this image`,
    );
  const step = `${requirement.type}: signatures are looked for at ${elsewhere.name}`;
  if (steps && !steps.includes(step)) steps.push(step);
  const { caller } = repository;
  const endpoints = caller.registries.endpoints({ ...reference, ...elsewhere });
  if (endpoints.length === 0) return deny('rejected', 'rule', 'registries.conf blocks the signatureRepository');
  return endpoints.map((endpoint) => tools.registry.open(caller, endpoint));
}

async function searchRepository(
  target: Target,
  requirement: SignatureRequirement,
  image: StoredImage,
  everySigner: boolean,
): Promise<Verdict> {
  const kind: SignatureSearch<SignatureRequirement> = SIGNATURE_SEARCHES[requirement.type];
  const selector = selectorFor(requirement);
  const results: (Verdict | Unrelated)[] = [];
  const check = async (stored: StoredSignature): Promise<boolean> => {
    const tooMany = countCheck(target);
    const result = tooMany ?? (await examine(target, requirement, stored, image.digest));
    results.push(result);
    if (result.verdict !== 'allow') return tooMany !== undefined;
    noteSource(target, image.repository, stored.store);
    return !everySigner && selector.endsSearch(result);
  };
  const search = new Search(kind.formats, check, (type) => wantsPredicate(requirement, type));
  await searchStores(image, storesFor(requirement), search);

  const source = image.repository.endpoint.name;
  const doubts: Doubt[] = [...search.doubts];
  const verdicts = [...search.failures, ...results.filter((each) => each.verdict !== 'unrelated')];
  if (verdicts.some((each) => each.verdict === 'error' && allowsFallback(each))) doubts.push({ kind: 'down', source });
  if (results.length > 0) target.readable.add(source);
  else doubts.push({ kind: 'nothing-found', source });
  return withDoubts(await conclude(requirement, image, search, results), [...doubts, ...doubtsOf(verdicts)]);
}

/**
 * Records which registry or mirror served an accepted signature, for the receipt (a saved record that the image was
 * allowed). If it came from a store that not every registry has, such as the referrers API, the store is recorded too.
 * If that store fails later, it is then taken to be down rather than missing, and the receipt can be used.
 */
function noteSource({ sources }: Target, repository: RemoteRepository, store: SignatureStore): void {
  const { services, caller, endpoint } = repository;
  sources.add(endpoint.name);
  const isFromApi = store === 'referrer' && services.api.memoryOf(caller, endpoint).hasReferrersApi === true;
  if (isFromApi || store === 'extension' || store === 'lookaside') sources.add(sourceOf(repository, store));
}

/** Returns the verdict of a finished search. `results` has one entry for each signature that was examined. */
async function conclude(
  requirement: SignatureRequirement,
  image: StoredImage,
  search: Search,
  results: readonly (Verdict | Unrelated)[],
): Promise<Verdict> {
  const kind: SignatureSearch<SignatureRequirement> = SIGNATURE_SEARCHES[requirement.type];
  const verdicts = [...search.failures, ...results.filter((each) => each.verdict !== 'unrelated')];
  const selected = selectorFor(requirement).acrossSignatures(verdicts, search.refusals);
  if (selected) return selected;

  const unrelated = new Set(results.flatMap((each) => (each.verdict === 'unrelated' ? each.what : [])));
  const only = unrelated.size > 0 ? `, only ${listSome([...unrelated].sort())}` : '';
  const denial = bestDenial(verdicts.filter((each) => each.verdict === 'deny'));
  if (denial) return withPlace(denial, image, []);
  const missing = kind.whenMissing(requirement, image, only);
  const withHint =
    requirement.type === 'attested'
      ? withBareStatements(missing, requirement, image, search)
      : withOtherFormats(missing, image, kind.stores, search);
  return withPlace(
    await withHint,
    image,
    search.refusals.map(({ reason }) => reason),
  );
}

/**
 * Appends `remarks` to a denial, and names the repository that was searched if it is a mirror or a
 * `signatureRepository`.
 */
function withPlace(
  denial: Denial,
  { repository: { endpoint }, reference }: StoredImage,
  remarks: readonly string[],
): Denial {
  const elsewhere = endpoint.name === reference.name ? [] : [`signatures were looked for at ${endpoint.name} alone`];
  return { ...denial, reason: [denial.reason, ...elsewhere, ...remarks].join('; ') };
}

/** Counts one search or signature check. Returns an error once the image has used up `checksPerImage`. */
function countCheck(target: Target): Undecided | undefined {
  if (++target.checks <= LIMITS.checksPerImage) return undefined;
  return toUndecided(pastLimit('checksPerImage', 'the number of signature checks'));
}

/**
 * Returns the denial of the signature that passed the most checks before it failed. Signatures arrive in any order, so
 * ties are sorted by text to keep the message stable.
 */
function bestDenial(denials: readonly Denial[]): Denial | undefined {
  const best = furthest(denials.toSorted((a, b) => (a.reason < b.reason ? -1 : 1)));
  if (!best) return undefined;
  const peers = new Set(denials.filter(({ stage }) => stage === best.stage).map(({ reason }) => reason));
  return { ...best, reason: listSome([...peers].sort(), 2, '; also, ') };
}
