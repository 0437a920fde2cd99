import { badResponse } from '../../image/verdict.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig, digString } from '../../parse/values.ts';
import { isRegistryRoot, isWebPage, pageInPlaceOf } from '../front-end.ts';
import { header, type HttpResponse } from '../http/exchange.ts';
import { expectOk, type RemoteRepository } from '../repository.ts';
import type { Search, StoredImage } from './search.ts';

const FEATURE_MS = 600_000;
export const SIGNATURE_API_HEADER = 'x-registry-supports-signatures';

export function offersSignatureApi(root: HttpResponse): boolean {
  return header(root, SIGNATURE_API_HEADER) === '1';
}

/**
 * True if the registry offers OpenShift's signature API, which is then used instead of the lookaside (the separate web
 * server on which podman keeps signatures).
 */
export async function offersExtension(repository: RemoteRepository, search?: Search): Promise<boolean> {
  const offers = await repository.shared('features', async () => {
    const response = await repository.requestRoot();
    // Cache a response that a load balancer sent while the registry was down only briefly, or it would outlive the
    // outage.
    if (!isRegistryRoot(response)) return { value: undefined, bytes: 0, freshMs: repository.mutableMs };
    return { value: offersSignatureApi(response), bytes: 0, freshMs: FEATURE_MS };
  });
  if (offers === undefined) search?.noteMaybeDown(repository, 'extension');
  return offers ?? false;
}

export async function searchExtension({ repository, digest }: StoredImage, search: Search): Promise<void> {
  const path = `/extensions/v2/${repository.endpoint.path}/signatures/${digest}`;
  const contents = await repository.shared(path, async () => {
    const response = await repository.get({ method: 'GET', path, limit: 'signatureBytes' });
    const body = expectOk(response);
    if (isWebPage(response)) throw pageInPlaceOf('a list of signatures', response);
    return { value: readContents(body), bytes: body.length, freshMs: repository.mutableMs };
  });
  search.expect(contents.length);
  await search.each([...contents.entries()], ([index, content]) => {
    const bytes = Buffer.from(content, 'base64');
    return search.found({
      store: 'extension',
      label: `signature ${index + 1}`,
      format: 'openpgp',
      bytes,
      annotations: {},
    });
  });
}

function readContents(body: Buffer): string[] {
  const document = parseBoundedJson(body, 'manifestValues');
  const entries = dig(document, 'signatures') ?? [];
  if (document === undefined || !Array.isArray(entries))
    throw badResponse("the registry's list of signatures is malformed");
  return entries
    .filter((entry) => dig(entry, 'schemaVersion') === 2 && dig(entry, 'type') === 'atomic')
    .map((entry) => digString(entry, 'content') ?? '');
}
