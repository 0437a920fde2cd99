import {
  allowsFallback,
  badResponse,
  pastLimit,
  toError,
  toUndecided,
  type Undecided,
  UndecidedError,
  withKind,
  withoutOutage,
} from '../../image/verdict.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig } from '../../parse/values.ts';
import { LIMITS } from '../../support/limits.ts';
import { compareText } from '../../support/text.ts';
import { isWebPage } from '../front-end.ts';
import { HttpStatusError, header, type HttpResponse, showUrl } from '../http/exchange.ts';
import { type Descriptor, OCI_INDEX, parseListing } from '../manifest.ts';
import type { Fetched, RemoteRepository } from '../repository.ts';
import { searchLayers } from './layers.ts';
import { labelledAsWanted, openLikeliestFirst } from './likeliest-first.ts';
import type { Search, StoredImage } from './search.ts';

interface Page {
  readonly entries: readonly Descriptor[];
  readonly next: string | undefined;
}

const LIMIT = { limit: 'referrersPerImage', what: 'the number of referrers' } as const;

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
  const openOnce = async ({ digest: referrer }: Descriptor): Promise<void> => {
    if (opened.has(referrer)) return;
    opened.add(referrer);
    const layers = await repository.listing(referrer, 'layers');
    if (!layers) throw badResponse(`the referrer ${referrer} is listed but missing`);
    await read(referrer, layers);
  };
  const open = (listed: readonly Descriptor[]): Promise<void> =>
    search.attempt(() => openLikeliestFirst(newestFirst(listed), search, LIMIT, openOnce));

  const first = await fetchPage(repository, `/v2/${repository.endpoint.path}/referrers/${digest}`).catch(toFailure);
  const hasApi = typeof first === 'object' && !('verdict' in first);
  if (first === undefined || hasApi) memory.hasReferrersApi = hasApi;
  if (isApiMissingOrDown(first)) search.noteMaybeDown(repository, 'referrer');
  if (hasApi) {
    // A signature is usually older than the scans, so look for it on the first page while the others are being read.
    const onFirstPage = first.next === undefined ? [] : labelledAsWanted(newestFirst(first.entries), search);
    const [listed] = await Promise.all([readPages(repository, first, search), search.each(onFirstPage, openOnce)]);
    await open(listed);
  }
  if (search.isOver()) return;

  const fallback = await (early ?? readFallback());
  if (typeof first === 'object' && 'verdict' in first)
    noteApiFailure(
      first,
      { hasAnsweredOtherwise: !('verdict' in fallback), hasWorked: memory.hasReferrersApi },
      search,
    );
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
 * Records a failed request to the referrers API. If the registry answered for the fallback tag, and the API has never
 * worked, a refusal or a 500 most likely means "not implemented", rather than an outage.
 */
function noteApiFailure(
  { status, ...failure }: ApiFailure,
  { hasAnsweredOtherwise, hasWorked }: { hasAnsweredOtherwise: boolean; hasWorked: boolean | undefined },
  search: Search,
): void {
  const seemsToLackApi = hasAnsweredOtherwise && !hasWorked;
  if (seemsToLackApi && failure.code === 'unauthorized')
    search.refusals.push({
      ...failure,
      reason: 'the registry refuses its referrers API, so only the fallback tag was read',
    });
  else if (seemsToLackApi && status === 500)
    search.failures.push({ ...withKind(failure, 'definitive'), doubts: [{ kind: 'quirk' }] });
  // Anyone who creates pods can use up a limit on referrers alone. The registry is not down then, so `onError: allow`
  // must not admit their unsigned image.
  else search.failures.push(hasAnsweredOtherwise && status === 429 ? withoutOutage(failure) : failure);
}

async function readPages(repository: RemoteRepository, first: Page, search: Search): Promise<Descriptor[]> {
  const entries = [...first.entries];
  await search.attempt(async () => {
    let next = first.next;
    for (let pages = 1; next !== undefined && !search.isOver(); pages++) {
      if (entries.length > LIMITS.listedReferrers) throw pastLimit('listedReferrers', 'the list of referrers');
      if (pages === LIMITS.referrerPages) throw pastLimit('referrerPages', 'the list of referrers');
      const page = await fetchPage(repository, next).catch(rethrowForLaterPage);
      if (typeof page !== 'object') throw badResponse('a page of the list of referrers is missing');
      entries.push(...page.entries);
      next = page.next;
    }
  });
  return entries;
}

/** The registry served the page before, so a 429 on this one is no outage. */
function rethrowForLaterPage(error: unknown): never {
  throw error instanceof HttpStatusError && error.status === 429 ? toError(withoutOutage(toUndecided(error))) : error;
}

/** The newest is the likeliest to be accepted. Most registries append to the list, and most signers date their entry. */
function newestFirst(entries: readonly Descriptor[]): Descriptor[] {
  const createdAt = ({ annotations }: Descriptor): string => annotations['org.opencontainers.image.created'] ?? '';
  const distinct = new Map(entries.map((entry) => [entry.digest, entry]));
  return [...distinct.values()].reverse().sort((a, b) => compareText(createdAt(b), createdAt(a)));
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
