import { badAnswer } from '../../image/verdict.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig, digString } from '../../parse/values.ts';
import { header } from '../http/exchange.ts';
import { expectOk, MUTABLE_MS, type RemoteRepository } from '../repository.ts';
import type { Search, StoredImage } from './search.ts';

const FEATURE_MS = 600_000;

/** Whether the registry offers OpenShift's signature API, which then takes the lookaside's place. */
export function offersExtension(repository: RemoteRepository): Promise<boolean> {
  const { services, caller, endpoint } = repository;
  return repository.shared('features', async () => {
    const reply = await services.api.send(
      { caller, endpoint, credential: undefined },
      { method: 'GET', path: '/v2/', limit: 'manifestBytes' },
    );
    const value = [200, 401].includes(reply.status) && header(reply, 'x-registry-supports-signatures') === '1';
    return { value, bytes: 0, freshMs: FEATURE_MS };
  });
}

export async function searchExtension({ repository, digest }: StoredImage, search: Search): Promise<void> {
  const path = `/extensions/v2/${repository.endpoint.path}/signatures/${digest}`;
  const contents = await repository.shared(path, async () => {
    const body = expectOk(await repository.request({ method: 'GET', path, limit: 'signatureBytes' }));
    return { value: readContents(body), bytes: body.length, freshMs: MUTABLE_MS };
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
    throw badAnswer("the registry's list of signatures is malformed");
  return entries
    .filter((entry) => dig(entry, 'schemaVersion') === 2 && dig(entry, 'type') === 'atomic')
    .map((entry) => digString(entry, 'content') ?? '');
}
