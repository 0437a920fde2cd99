import { badAnswer, pastLimit, toError, toUndecided, type Undecided } from '../../image/verdict.ts';
import { LIMITS } from '../../support/limits.ts';
import { header, type Reply } from '../http/exchange.ts';
import { type Descriptor, OCI_INDEX, parseListing } from '../manifest.ts';
import { expectOk, type Fetched, MUTABLE_MS, type RemoteRepository } from '../repository.ts';
import { BUNDLE_PREFIX, searchLayers } from './layers.ts';
import type { Search, StoredImage } from './search.ts';

interface Page {
  readonly entries: readonly Descriptor[];
  readonly next: string | undefined;
}

const NO_SUCH_API = new Set([400, 404, 405, 406]);

/** Whatever refers to the image, through the referrers API or else through its fallback tag. */
export async function searchReferrers({ repository, digest }: StoredImage, search: Search): Promise<void> {
  const entries = new Map<string, Descriptor>();
  await search.attempt(async () => {
    for await (const page of listReferrers(repository, digest, search)) {
      for (const entry of page) entries.set(entry.digest, entry);
      if (entries.size > LIMITS.referrersPerImage) return;
    }
  });
  if (entries.size > LIMITS.referrersPerImage) throw pastLimit('referrersPerImage', 'the number of referrers');
  // Older cosign mislabels its entries, so a label only decides the order in which they are opened.
  const isBundle = ({ artifactType }: Descriptor): number => Number(artifactType.startsWith(BUNDLE_PREFIX));
  await search.each(
    [...entries.values()].sort((a, b) => isBundle(b) - isBundle(a)),
    async (entry) => {
      const layers = await repository.listing(entry.digest, 'layers');
      if (!layers) throw badAnswer(`the referrer ${entry.digest} is listed but missing`);
      await searchLayers(repository, layers, 'referrer', search);
    },
  );
}

async function* listReferrers(
  repository: RemoteRepository,
  digest: string,
  search: Search,
): AsyncGenerator<readonly Descriptor[]> {
  const memory = repository.services.api.memoryOf(repository.caller, repository.endpoint);
  const readFallback = (): Promise<Descriptor[] | Undecided | undefined> =>
    repository.listing(digest.replace(':', '-'), 'manifests').catch(toUndecided);
  // Until the API is known to exist, the fallback is asked for alongside it, which saves a round trip.
  const fallback = memory.hasReferrersApi ? undefined : readFallback();
  let page = await fetchPage(repository, `/v2/${repository.endpoint.path}/referrers/${digest}`).catch(
    (error: unknown) => {
      search.failures.push(toUndecided(error));
      return undefined;
    },
  );
  memory.hasReferrersApi = page !== undefined;
  if (!page) {
    const entries = await (fallback ?? readFallback());
    if (entries && 'verdict' in entries) throw toError(entries);
    yield entries ?? [];
    return;
  }
  for (let pages = 1; ; pages++) {
    yield page.entries;
    if (page.next === undefined || search.isOver()) return;
    if (pages === LIMITS.referrerPages) throw pastLimit('referrerPages', 'the list of referrers');
    page = await fetchPage(repository, page.next);
    if (!page) throw badAnswer('a page of the list of referrers is missing');
  }
}

function fetchPage(repository: RemoteRepository, path: string): Promise<Page | undefined> {
  return repository.shared(path, async (): Promise<Fetched<Page | undefined>> => {
    const reply = await repository.request({ method: 'GET', path, accept: OCI_INDEX, limit: 'manifestBytes' });
    const isIndex = header(reply, 'content-type').startsWith(OCI_INDEX);
    if (NO_SUCH_API.has(reply.status) || (reply.status === 200 && !isIndex))
      return { value: undefined, bytes: 0, freshMs: MUTABLE_MS };
    const entries = parseListing(expectOk(reply), 'the list of referrers', 'manifests');
    return { value: { entries, next: nextPath(reply) }, bytes: 2 * reply.body.length, freshMs: MUTABLE_MS };
  });
}

/** Only the path is taken, so that the next request, with its credentials, goes to the registry itself. */
function nextPath(reply: Reply): string | undefined {
  const links = header(reply, 'link').matchAll(/<([^<>]*)>([^<]*)/g);
  const target = [...links].find(([, , parameters = '']) => /\brel\s*=\s*"?next\b/.test(parameters))?.[1];
  if (target === undefined) return undefined;
  const url = URL.parse(target, reply.url.href);
  if (!url?.pathname.startsWith('/')) throw badAnswer('the link to the next page of referrers is malformed');
  return url.pathname + url.search;
}
