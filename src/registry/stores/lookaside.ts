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
import { expectOk, type RemoteRepository } from '../repository.ts';
import { SIMPLE_SIGNING } from './layers.ts';
import type { Search, StoredImage } from './search.ts';

const WIDEST_BATCH = 16;

/**
 * Searches a lookaside: a web server or folder, apart from the registry, in which podman keeps signatures. They are
 * numbered from 1 up to the first gap. The first is fetched alone, because it usually suffices, and the rest in growing
 * batches. Throws past `LIMITS.lookasideSignatures`.
 */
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
      // If the first signature file is text, it may be a maintenance page, so note that the lookaside may be down. Text
      // in a later file is no sign of an outage.
      if (first === 1 && isText(result)) search.noteMaybeDown(repository, 'lookaside');
      if ('verdict' in result) {
        failures.push(result);
        search.failures.push(result);
      } else {
        pages += Number(isWebPage(result));
        await search.attempt(() => examine(result, urlOf(first + offset), search));
      }
    }
    // The files signature-1, signature-2, … are fetched in batches of `width`. Some servers send a 403 or a web page
    // for every missing file, so stop once a whole batch has failed. A batch of one is too little evidence, unless it
    // timed out.
    if (failures.length + pages === width && (width > 1 || failures[0]?.code === 'timeout')) return;
  }
}

function signatureUrl(base: string, path: string, digest: string, number: number): URL {
  const suffix = `/${path}@${digest.replace(':', '=')}/signature-${number}`;
  return new URL(base.trim().replace(/[?#]|$/, (rest) => suffix + rest));
}

function fetchSignature(repository: RemoteRepository, url: URL): Promise<Buffer | undefined> {
  return repository.shared(`lookaside ${url.href}`, async () => {
    const value = await repository.fetchElsewhere(`lookaside ${url.host}${url.pathname}`, () =>
      url.protocol === 'file:' ? readSignatureFile(url) : download(repository, url),
    );
    return { value, bytes: value?.length ?? 0, freshMs: repository.mutableMs };
  });
}

/**
 * Downloads one signature, or returns undefined for a 404. Throws for any other status but 200. Only credentials in the
 * lookaside URL are sent in the Authorization header, never the registry's.
 */
async function download({ services, caller, endpoint }: RemoteRepository, url: URL): Promise<Buffer | undefined> {
  const username = unescape(url.username);
  const password = unescape(url.password);
  const headers = { authorization: username ? basicAuthorization({ username, password }) : undefined };
  const response = await services.http.send({
    url,
    method: 'GET',
    headers,
    limit: 'signatureBytes',
    caller,
    registry: endpoint,
  });
  if (response.status === 401)
    throw new UndecidedError('unauthorized', `${showUrl(response.url)} answered 401${response.complaint}`, {
      kind: isErrorPage(response) ? 'inconclusive' : 'definitive',
      remedy: "Put a login that it takes into the lookaside's URL in registries.d",
    });
  if (response.status !== 403) return response.status === 404 ? undefined : expectOk(response);
  // Object storage returns 403 for a missing file, sometimes as a web page. The signature may thus have been deleted,
  // so this error allows no fallback on a receipt (a saved record that the image was allowed). Unless the body is a web
  // page, the error is also marked `quirk` (a disguised "not found"), which invalidates the receipt.
  const message = `${showUrl(response.url)} answered 403${response.complaint}`;
  throw isErrorPage(response) ? toError(refusalOf(message)) : disguisedAbsence(message);
}

export function disguisedAbsence(message: string): UndecidedError {
  return toError(withDoubts(refusalOf(message), [{ kind: 'quirk' }]));
}

function refusalOf(message: string): Undecided {
  const remedy =
    "Sign the image, since object storage answers so for a file that it lacks. If it is signed, check the lookaside's login";
  return toUndecided(new UndecidedError('unauthorized', message, { remedy }));
}

/** Reads a signature from a `file:` lookaside. Returns undefined if it is missing, and throws if it is too large. */
async function readSignatureFile(url: URL): Promise<Buffer | undefined> {
  try {
    const file = fileURLToPath(url);
    if ((await stat(file)).size <= LIMITS.signatureBytes) return await readFile(file);
  } catch (error) {
    if (isMissingFile(error)) return undefined;
    throw badResponse(`cannot read the lookaside: ${messageOf(error)}`, 'Check that folder and its permissions');
  }
  throw pastLimit('signatureBytes', url.pathname);
}

async function examine(bytes: Buffer, url: URL, search: Search): Promise<void> {
  const signature = unframe(bytes);
  const label = url.pathname.slice(url.pathname.lastIndexOf('/') + 1);
  const place = showUrl(url) + (isWebPage(bytes) ? ', which is a web page' : '');
  if (signature) await search.found({ store: 'lookaside', label, url: place, ...signature });
}

export function isWebPage(bytes: Buffer): boolean {
  return /^\s*</.test(bytes.toString('utf8', 0, 64));
}

/** True if the content is text. A real signature starts with a zero byte, or an OpenPGP packet tag (high bit set). */
function isText(bytes: Buffer | Undecided): boolean {
  if ('verdict' in bytes) return false;
  const [first = 0] = bytes;
  return isWebPage(bytes) || (first > 0 && first < 0x80);
}

/**
 * Decodes a lookaside file: either a bare OpenPGP message, or a zero byte, a format name, a newline and a body. Returns
 * undefined for a sigstore entry that is not a simple-signing signature. Nothing is verified.
 */
function unframe(bytes: Buffer): Omit<StoredSignature, 'store' | 'label'> | undefined {
  const newline = bytes[0] === 0 ? bytes.indexOf('\n') : -1;
  const format = bytes.toString('latin1', 1, Math.max(newline, 1));
  const body = bytes.subarray(newline + 1);
  if (format !== 'sigstore-json')
    return { format: 'openpgp', bytes: format === 'simple-signing' ? body : bytes, annotations: {} };
  const document = parseBoundedJson(body, 'manifestValues');
  if ((digString(document, 'mimeType') ?? SIMPLE_SIGNING) !== SIMPLE_SIGNING) return undefined;
  const payload = Buffer.from(digString(document, 'payload') ?? '', 'base64');
  return { format: 'cosign', bytes: payload, annotations: digStrings(document, 'annotations') };
}
