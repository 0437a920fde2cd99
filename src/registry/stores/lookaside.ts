import { readFile, stat } from 'node:fs/promises';
import { unescape } from 'node:querystring';
import { fileURLToPath } from 'node:url';
import type { StoredSignature } from '../../image/stored-signature.ts';
import {
  badResponse,
  pastLimit,
  toError,
  toUndecided,
  type Undecided,
  UndecidedError,
  withDoubts,
} from '../../image/verdict.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { digString, digStrings } from '../../parse/values.ts';
import { isMissingFile, messageOf } from '../../support/errors.ts';
import { LIMITS } from '../../support/limits.ts';
import { basicAuthorization } from '../auth/tokens.ts';
import { isErrorPage } from '../front-end.ts';
import { showUrl } from '../http/exchange.ts';
import { expectOk, MUTABLE_MS, type RemoteRepository } from '../repository.ts';
import { SIMPLE_SIGNING } from './layers.ts';
import type { Search, StoredImage } from './search.ts';

const WIDEST_BATCH = 16;

/** Signatures are numbered from 1 up to the first gap. The first is asked for alone, since it usually suffices. */
export async function searchLookaside(
  { repository, digest }: StoredImage,
  base: string,
  search: Search,
): Promise<void> {
  const urlOf = (number: number): URL => signatureUrl(base, repository.endpoint.path, digest, number);
  for (let first = 1, width = 1; !search.isOver(); first += width, width = Math.min(4 * width, WIDEST_BATCH)) {
    const batch = Array.from({ length: width }, (_, offset) =>
      fetchSignature(repository, urlOf(first + offset)).catch(toUndecided),
    );
    const failures: Undecided[] = [];
    let pages = 0;
    for (const [offset, pending] of batch.entries()) {
      const result = await pending;
      if (result === undefined || search.isOver()) return;
      if (first + offset > LIMITS.lookasideSignatures)
        throw pastLimit('lookasideSignatures', 'the number of signatures');
      // Text in place of the first signature may be a maintenance page. After a real one, it only ends the list.
      if (first === 1 && isText(result)) search.noteMaybeDown(repository, 'lookaside');
      if ('verdict' in result) {
        failures.push(result);
        search.failures.push(result);
      } else {
        pages += Number(isWebPage(result));
        await search.attempt(() => examine(result, urlOf(first + offset), search));
      }
    }
    // Some servers answer 403 or a web page for every missing file, so a whole batch of those ends the list.
    if (failures.length + pages === width && (width > 1 || failures[0]?.code === 'timeout')) return;
  }
}

function signatureUrl(base: string, path: string, digest: string, number: number): URL {
  const suffix = `/${path}@${digest.replace(':', '=')}/signature-${number}`;
  return new URL(base.trim().replace(/[?#]|$/, (rest) => suffix + rest));
}

function fetchSignature(repository: RemoteRepository, url: URL): Promise<Buffer | undefined> {
  return repository.shared(`lookaside ${url.href}`, async () => {
    const value = await (url.protocol === 'file:' ? readSignatureFile(url) : download(repository, url));
    return { value, bytes: value?.length ?? 0, freshMs: MUTABLE_MS };
  });
}

/** The registry's credentials are never sent here; those in the URL are. */
async function download({ services, caller, endpoint }: RemoteRepository, url: URL): Promise<Buffer | undefined> {
  const [username, password] = [unescape(url.username), unescape(url.password)];
  const headers = { authorization: username ? basicAuthorization({ username, password }) : undefined };
  const reply = await services.http.send({
    url,
    method: 'GET',
    headers,
    limit: 'signatureBytes',
    caller,
    registry: endpoint,
  });
  if (reply.status !== 403) return reply.status === 404 ? undefined : expectOk(reply);
  // Buckets answer so for a missing file, even with a web page. So no receipt stands in, and a plain 403 voids it.
  const refusal = toUndecided(
    new UndecidedError('unauthorized', `${showUrl(reply.url)} answered 403${reply.complaint}`),
  );
  throw toError(withDoubts(refusal, isErrorPage(reply) ? [] : [{ kind: 'quirk' }]));
}

async function readSignatureFile(url: URL): Promise<Buffer | undefined> {
  try {
    const file = fileURLToPath(url);
    if ((await stat(file)).size <= LIMITS.signatureBytes) return await readFile(file);
  } catch (error) {
    if (isMissingFile(error)) return undefined;
    throw badResponse(`cannot read the lookaside: ${messageOf(error)}`);
  }
  throw pastLimit('signatureBytes', url.pathname);
}

async function examine(bytes: Buffer, url: URL, search: Search): Promise<void> {
  const signature = unframe(bytes);
  const label = url.pathname.slice(url.pathname.lastIndexOf('/') + 1);
  const place = showUrl(url) + (isWebPage(bytes) ? ', which is a web page' : '');
  if (signature) await search.found({ store: 'lookaside', label, url: place, ...signature });
}

function isWebPage(bytes: Buffer): boolean {
  return /^\s*</.test(bytes.toString('utf8', 0, 64));
}

/** A signature file starts with a zero byte or with an OpenPGP packet, whose first bit is set. */
function isText(bytes: Buffer | Undecided): boolean {
  if ('verdict' in bytes) return false;
  const [first = 0] = bytes;
  return isWebPage(bytes) || (first > 0 && first < 0x80);
}

/** A file is a bare OpenPGP message, or a zero byte, a format's name, a newline and a body. */
function unframe(bytes: Buffer): Omit<StoredSignature, 'store' | 'label'> | undefined {
  const newline = bytes[0] === 0 ? bytes.indexOf('\n') : -1;
  const [format, body] = [bytes.toString('latin1', 1, Math.max(newline, 1)), bytes.subarray(newline + 1)];
  if (format !== 'sigstore-json')
    return { format: 'openpgp', bytes: format === 'simple-signing' ? body : bytes, annotations: {} };
  const document = parseBoundedJson(body, 'manifestValues');
  if ((digString(document, 'mimeType') ?? SIMPLE_SIGNING) !== SIMPLE_SIGNING) return undefined;
  const payload = Buffer.from(digString(document, 'payload') ?? '', 'base64');
  return { format: 'cosign', bytes: payload, annotations: digStrings(document, 'annotations') };
}
