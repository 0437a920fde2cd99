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
import { HttpStatusError, header, type Reply, showUrl } from '../http/exchange.ts';
import { type Descriptor, OCI_INDEX, parseListing } from '../manifest.ts';
import { type Fetched, MUTABLE_MS, type RemoteRepository } from '../repository.ts';
import { BUNDLE_PREFIX, searchLayers } from './layers.ts';
import type { Search, StoredImage } from './search.ts';

interface Page {
  readonly entries: readonly Descriptor[];
  readonly next: string | undefined;
}

/**
 * Whatever refers to the image, through the referrers API and through its fallback tag. A registry that has gained the API
 * does not list there what was pushed before.
 */
export async function searchReferrers({ repository, digest }: StoredImage, search: Search): Promise<void> {
  const memory = repository.services.api.memoryOf(repository.caller, repository.endpoint);
  const readFallback = (): Promise<Descriptor[] | Undecided> =>
    repository.listing(digest.replace(':', '-'), 'manifests').then((entries) => entries ?? [], toUndecided);
  // Until the API is known to exist, the fallback is asked for alongside it, which saves a round trip.
  const early = memory.hasReferrersApi ? undefined : readFallback();
  const opened = new Set<string>();

  const first = await fetchPage(repository, `/v2/${repository.endpoint.path}/referrers/${digest}`).catch(toFailure);
  const hasApi = typeof first === 'object' && !('verdict' in first);
  if (first === undefined || hasApi) memory.hasReferrersApi = hasApi;
  if (isLackOrOutage(first)) search.noteMaybeDown(repository, 'referrer');
  if (hasApi) await openEntries(repository, await readPages(repository, first, search), opened, search);
  if (search.isOver()) return;

  const fallback = await (early ?? readFallback());
  if (typeof first === 'object' && 'verdict' in first)
    noteApiFailure(first, !('verdict' in fallback) && !memory.hasReferrersApi, search);
  if (!('verdict' in fallback)) await openEntries(repository, fallback, opened, search);
  // Some registries refuse a tag that does not exist. Beside a working API, that hides nothing.
  else if (!hasApi || fallback.code !== 'unauthorized') search.failures.push(fallback);
}

type ApiFailure = Undecided & { readonly status: number | undefined };

/** Some registries without the API always answer so. Only a receipt that was earned through the API knows better. */
function isLackOrOutage(answer: Page | ApiFailure | 'a web page' | undefined): boolean {
  if (answer === undefined) return false;
  if (answer === 'a web page') return true;
  return 'status' in answer && (answer.status === 500 || allowsFallback(answer));
}

function toFailure(error: unknown): ApiFailure {
  return { ...toUndecided(error), status: error instanceof HttpStatusError ? error.status : undefined };
}

/** A registry that serves the fallback tag and has never served the API most likely lacks it, whatever it answers. */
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
    for (let [next, pages] = [first.next, 1]; next !== undefined && !search.isOver(); pages++) {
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

async function openEntries(
  repository: RemoteRepository,
  listed: readonly Descriptor[],
  opened: Set<string>,
  search: Search,
): Promise<void> {
  const entries = listed.filter(({ digest }) => !opened.has(digest) && opened.add(digest));
  if (opened.size > LIMITS.referrersPerImage) throw pastLimit('referrersPerImage', 'the number of referrers');
  // Older cosign mislabels its entries, so a label only decides the order in which they are opened.
  const isBundle = ({ artifactType }: Descriptor): number => Number(artifactType.startsWith(BUNDLE_PREFIX));
  await search.each(
    entries.sort((a, b) => isBundle(b) - isBundle(a)),
    async (entry) => {
      const layers = await repository.listing(entry.digest, 'layers');
      if (!layers) throw badResponse(`the referrer ${entry.digest} is listed but missing`);
      await searchLayers(repository, layers, 'referrer', search);
    },
  );
}

/** Undefined where the registry has no such API. */
function fetchPage(repository: RemoteRepository, path: string): Promise<Page | 'a web page' | undefined> {
  return repository.shared(path, async (): Promise<Fetched<Page | 'a web page' | undefined>> => {
    const reply = await repository.request({ method: 'GET', path, accept: OCI_INDEX, limit: 'manifestBytes' });
    if (reply.status === 408) throw new UndecidedError('timeout', `${showUrl(reply.url)} answered 408`);
    if (reply.status !== 200 || !isList(reply))
      return { value: isWebPage(reply) ? 'a web page' : undefined, bytes: 0, freshMs: MUTABLE_MS };
    const entries = parseListing(reply.body, 'the list of referrers', 'manifests');
    return { value: { entries, next: nextPath(reply) }, bytes: 2 * reply.body.length, freshMs: MUTABLE_MS };
  });
}

/** Some registries send the list as plain JSON, and others answer any unknown path with a web page. */
function isList(reply: Reply): boolean {
  if (header(reply, 'content-type').startsWith(OCI_INDEX)) return true;
  return Array.isArray(dig(parseBoundedJson(reply.body, 'manifestValues'), 'manifests'));
}

/** Only the path is taken, so that the next request, with its credentials, goes to the registry itself. */
function nextPath(reply: Reply): string | undefined {
  const links = header(reply, 'link').matchAll(/<([^<>]*)>([^<]*)/g);
  const target = [...links].find(([, , parameters = '']) => /\brel\s*=\s*"?next\b/.test(parameters))?.[1];
  if (target === undefined) return undefined;
  const url = URL.parse(target, reply.url.href);
  if (!url?.pathname.startsWith('/')) throw badResponse('the link to the next page of referrers is malformed');
  return url.pathname + url.search;
}
