import {
  allowsFallback,
  badResponse,
  pastLimit,
  toUndecided,
  type Undecided,
  UndecidedError,
  withKind,
} from '../../image/verdict.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig } from '../../parse/values.ts';
import { LIMITS } from '../../support/limits.ts';
import { isWebPage } from '../front-end.ts';
import { HttpStatusError, header, type HttpResponse, showUrl } from '../http/exchange.ts';
import { type Descriptor, OCI_INDEX, parseListing } from '../manifest.ts';
import type { Fetched, RemoteRepository } from '../repository.ts';
import { BUNDLE_PREFIX, searchLayers } from './layers.ts';
import type { Search, StoredImage } from './search.ts';

interface Page {
  readonly entries: readonly Descriptor[];
  readonly next: string | undefined;
}

type ReadReferrer = (digest: string, layers: readonly Descriptor[]) => Promise<void>;

/**
 * Searches the image's referrers, through both the referrers API and its fallback tag. Both are needed, because a
 * registry that gained the API later does not list the referrers that were pushed before then. By default, the
 * layers of each referrer are searched for signatures.
 */
export async function searchReferrers(
  { repository, digest }: StoredImage,
  search: Search,
  read: ReadReferrer = (_, layers) => searchLayers(repository, layers, 'referrer', search),
): Promise<void> {
  const memory = repository.services.api.memoryOf(repository.caller, repository.endpoint);
  const readFallback = (): Promise<Descriptor[] | Undecided> =>
    repository.listing(digest.replace(':', '-'), 'manifests').then((entries) => entries ?? [], toUndecided);
  // Until the API is known to exist, fetch the fallback tag in parallel, which saves a round trip.
  const early = memory.hasReferrersApi ? undefined : readFallback();
  const opened = new Set<string>();
  const open = (listed: readonly Descriptor[]): Promise<void> =>
    openEntries(repository, unopened(listed, opened), read, search);

  const first = await fetchPage(repository, `/v2/${repository.endpoint.path}/referrers/${digest}`).catch(toFailure);
  const hasApi = typeof first === 'object' && !('verdict' in first);
  if (first === undefined || hasApi) memory.hasReferrersApi = hasApi;
  if (isApiMissingOrDown(first)) search.noteMaybeDown(repository, 'referrer');
  if (hasApi) await open(await readPages(repository, first, search));
  if (search.isOver()) return;

  const fallback = await (early ?? readFallback());
  if (typeof first === 'object' && 'verdict' in first)
    noteApiFailure(first, !('verdict' in fallback) && !memory.hasReferrersApi, search);
  if (!('verdict' in fallback)) await open(fallback);
  // Some registries return 401 or 403 for a tag that does not exist. Ignore that for the fallback tag if the referrers
  // API works.
  else if (!hasApi || fallback.code !== 'unauthorized') search.failures.push(fallback);
}

type ApiFailure = Undecided & { readonly status: number | undefined };

/**
 * True if the result could mean either that the referrers API is down or that the registry lacks it: some registries
 * without the API always send a web page or an error. If a receipt (a saved record that the image was allowed) shows
 * that the image's signature came from this API, the API is taken to be down, and the receipt may be used as the
 * fallback.
 */
function isApiMissingOrDown(result: Page | ApiFailure | 'a web page' | undefined): boolean {
  if (result === undefined) return false;
  if (result === 'a web page') return true;
  return 'status' in result && (result.status === 500 || allowsFallback(result));
}

function toFailure(error: unknown): ApiFailure {
  return { ...toUndecided(error), status: error instanceof HttpStatusError ? error.status : undefined };
}

/**
 * Records a failed request to the referrers API. `seemsToLackApi` means that the fallback tag could be read and the API
 * has never worked. A refusal or a 500 then most likely means "not implemented", rather than an outage.
 */
function noteApiFailure({ status, ...failure }: ApiFailure, seemsToLackApi: boolean, search: Search): void {
  if (seemsToLackApi && failure.code === 'unauthorized')
    search.refusals.push({
      ...failure,
      reason: 'the registry refuses its referrers API, so only the fallback tag was read',
    });
  else if (seemsToLackApi && status === 500)
    search.failures.push({ ...withKind(failure, 'definitive'), doubts: [{ kind: 'quirk' }] });
  else search.failures.push(failure);
}

async function readPages(repository: RemoteRepository, first: Page, search: Search): Promise<Descriptor[]> {
  const entries = [...first.entries];
  await search.attempt(async () => {
    let next = first.next;
    for (let pages = 1; next !== undefined && !search.isOver(); pages++) {
      if (entries.length > LIMITS.referrersPerImage) return;
      if (pages === LIMITS.referrerPages) throw pastLimit('referrerPages', 'the list of referrers');
      const page = await fetchPage(repository, next);
      if (typeof page !== 'object') throw badResponse('a page of the list of referrers is missing');
      entries.push(...page.entries);
      next = page.next;
    }
  });
  return entries;
}

/** Returns the listed referrers that are not yet in `opened`, and adds them to it. */
function unopened(listed: readonly Descriptor[], opened: Set<string>): Descriptor[] {
  const entries = listed.filter(({ digest }) => !opened.has(digest) && opened.add(digest));
  if (opened.size > LIMITS.referrersPerImage) throw pastLimit('referrersPerImage', 'the number of referrers');
  return entries;
}

async function openEntries(
  repository: RemoteRepository,
  entries: Descriptor[],
  read: ReadReferrer,
  search: Search,
): Promise<void> {
  // Try Sigstore bundles first, but skip no referrer because of its artifactType, which older cosign sets wrongly.
  const isBundle = ({ artifactType }: Descriptor): number => Number(artifactType.startsWith(BUNDLE_PREFIX));
  await search.each(
    entries.sort((a, b) => isBundle(b) - isBundle(a)),
    async (entry) => {
      const layers = await repository.listing(entry.digest, 'layers');
      if (!layers) throw badResponse(`the referrer ${entry.digest} is listed but missing`);
      await read(entry.digest, layers);
    },
  );
}

/** Fetches one page of referrers. Returns 'a web page' for HTML, and undefined if the registry has no such API. */
function fetchPage(repository: RemoteRepository, path: string): Promise<Page | 'a web page' | undefined> {
  return repository.shared(path, async (): Promise<Fetched<Page | 'a web page' | undefined>> => {
    const response = await repository.request({ method: 'GET', path, accept: OCI_INDEX, limit: 'manifestBytes' });
    if (response.status === 408) throw new UndecidedError('timeout', `${showUrl(response.url)} answered 408`);
    if (response.status !== 200 || !isList(response))
      return { value: isWebPage(response) ? 'a web page' : undefined, bytes: 0, freshMs: repository.mutableMs };
    const entries = parseListing(response.body, 'the list of referrers', 'manifests');
    return {
      value: { entries, next: nextPath(response) },
      bytes: 2 * response.body.length,
      freshMs: repository.mutableMs,
    };
  });
}

/**
 * True if the response is a list of referrers. The body is checked too, because some registries label the list as plain
 * JSON, and others serve a web page for any unknown path.
 */
function isList(response: HttpResponse): boolean {
  if (header(response, 'content-type').startsWith(OCI_INDEX)) return true;
  return Array.isArray(dig(parseBoundedJson(response.body, 'manifestValues'), 'manifests'));
}

/**
 * Returns the path and query of the Link header's `next` URL, or undefined on the last page. Throws if the link is
 * malformed. The link's host is ignored, so that the next request and its credentials go to the registry itself.
 */
export function nextPath(response: HttpResponse): string | undefined {
  const links = header(response, 'link').matchAll(/<([^<>]*)>([^<]*)/g);
  const target = [...links].find(([, , parameters = '']) => /\brel\s*=\s*"?next\b/.test(parameters))?.[1];
  if (target === undefined) return undefined;
  const url = URL.parse(target, response.url.href);
  if (!url?.pathname.startsWith('/')) throw badResponse('the link to the next page of referrers is malformed');
  return url.pathname + url.search;
}
