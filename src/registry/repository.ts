// Manifests and blobs that are fetched by digest are verified against that digest. Content that was fetched with one
// set of credentials and registry settings is never served from the cache to a request with another.
import type { LRUCache } from 'lru-cache';
import { Budget } from '../concurrency/budget.ts';
import type { LoadingCache } from '../concurrency/loading-cache.ts';
import { holdUntilEnd } from '../concurrency/working-memory.ts';
import { digestOf, isSha256Digest } from '../image/digest.ts';
import type { Endpoint } from '../image/reference.ts';
import { LARGE_BLOB_BYTES } from '../image/stored-signature.ts';
import { badResponse, FRONT_END_REMEDY, frontEndResponse, pastLimit, UndecidedError } from '../image/verdict.ts';
import { contentId } from '../support/bytes.ts';
import { messageOf } from '../support/errors.ts';
import { LIMITS } from '../support/limits.ts';
import type { ApiRequest, RegistryApi } from './api.ts';
import { type Caller, callerId, jobOf } from './caller.ts';
import { isErrorPage, isRegistrysOwn404, isWebPage, looksLikeManifest, pageInPlaceOf } from './front-end.ts';
import type { HttpClient } from './http/client.ts';
import { HttpStatusError, header, type HttpResponse, showUrl, SMALL_BLOB_BYTES } from './http/exchange.ts';
import {
  type Descriptor,
  IMAGE_TYPES,
  type Manifest,
  MANIFEST_ACCEPT,
  MANIFEST_TYPES,
  parseConfigUser,
  parseImageManifest,
  parseListing,
} from './manifest.ts';
import { explainForbiddenTag, notFound } from './not-found.ts';
import type { RevocationLists } from './revocation-lists.ts';

/** Something fetched and parsed, with its size and how long it may be reused. */
export interface Fetched<T = unknown> {
  readonly value: T;
  readonly bytes: number;
  readonly freshMs: number;
}

export interface RegistryServices {
  readonly api: RegistryApi;
  readonly http: HttpClient;
  readonly fetched: LoadingCache<Fetched>;
  /** The last bytes served for each manifest. An entry is reused only after a HEAD request confirms it. */
  readonly manifests: LRUCache<string, string>;
  readonly revocationLists: RevocationLists;
  /** Replaces `MUTABLE_MS`. */
  readonly mutableMs?: number | undefined;
}

/** The TTL of content that can change, such as a list of signatures. It only lets concurrent checks share a fetch. */
export const MUTABLE_MS = 1000;
const IMMUTABLE_MS = 60_000;

/** The budget for blobs, from the start of their download to the end of their check. */
const blobMemory = new Budget({
  total: LIMITS.bufferedBytes,
  share: LIMITS.bufferedBytesPerNamespace,
  guaranteed: LIMITS.guaranteedBytes,
});

const SMALLEST_RESERVATION = 1024;

type BlobLimit = 'signatureBytes' | 'blobBytes' | 'manifestBytes';

/** One repository, accessed with one set of credentials and registry settings. */
export class RemoteRepository {
  readonly services: RegistryServices;
  readonly caller: Caller;
  readonly endpoint: Endpoint;

  constructor(services: RegistryServices, caller: Caller, endpoint: Endpoint) {
    this.services = services;
    this.caller = caller;
    this.endpoint = endpoint;
  }

  /** The TTL of content that can change. */
  get mutableMs(): number {
    return this.services.mutableMs ?? MUTABLE_MS;
  }

  request(request: ApiRequest): Promise<HttpResponse> {
    return this.services.api.request(this.caller, this.endpoint, request);
  }

  /**
   * Like `request`, but checks that a 404 comes from the registry and not from a load balancer in front of it. If the
   * 404 has no registry error code and `/v2/` fails too, throws an `unreachable` error, which says nothing about the
   * image.
   */
  async get(request: ApiRequest): Promise<HttpResponse> {
    const response = await this.request(request);
    if (response.status !== 404 || isRegistrysOwn404(response)) return response;
    const problem = await this.#problemAtRoot();
    if (problem === undefined) return response;
    throw frontEndResponse(
      `${showUrl(response.url)} answered 404, but no registry seems to be serving there: ${problem}`,
    );
  }

  async #problemAtRoot(): Promise<string | undefined> {
    try {
      // Concurrent checks share one request to `/v2/`. It is not cached, because the registry may have only just gone
      // down.
      const root = await this.shared('root', async () => ({ value: await this.requestRoot(), bytes: 0, freshMs: 0 }));
      if (root.status === 404) return '/v2/ answers 404 too';
      return root.status === 200 && isWebPage(root) ? '/v2/ is a web page' : undefined;
    } catch (error) {
      // A 500 at `/v2/` does not count as the registry being down. It comes from the registry itself rather than its
      // load balancer, and may be permanent.
      return error instanceof HttpStatusError && error.status === 500 ? undefined : messageOf(error);
    }
  }

  requestRoot(): Promise<HttpResponse> {
    const { caller, endpoint } = this;
    const request = { method: 'GET', path: '/v2/', limit: 'manifestBytes' } as const;
    return this.services.api.send({ caller, endpoint, credential: undefined }, request);
  }

  /**
   * Runs `fetch`, which gets something about this repository's images from another server, such as a lookaside. A
   * recording overrides this, and keeps the result under `address`, which must therefore hold no login.
   */
  fetchElsewhere<T extends Buffer | undefined>(_address: string, fetch: () => Promise<T>): Promise<T> {
    return fetch();
  }

  /**
   * Runs `fetch` through the cache, so that concurrent requests share one fetch. `key` must identify both the content
   * and how it is parsed. The host and an ID of the logins and registry settings are added to it here. The result counts as
   * working memory until the caller's job ends.
   */
  async shared<T>(key: string, fetch: () => Promise<Fetched<T>>): Promise<T> {
    const fetched = await this.#throughCache(key, fetch);
    holdUntilEnd(jobOf(this.caller), fetched, fetched.bytes);
    return fetched.value;
  }

  #throughCache<T>(key: string, fetch: () => Promise<Fetched<T>>): Promise<Fetched<T>> {
    const { caller, endpoint } = this;
    const fullKey = `${callerId(caller)} ${endpoint.host} ${String(endpoint.insecure)} ${key}`;
    return this.services.fetched.get(fullKey, fetch, { job: jobOf(caller) }) as Promise<Fetched<T>>;
  }

  /**
   * Returns the digest that a tag or digest resolves to, or throws `image-not-found`. Tries HEAD first, because Docker
   * Hub counts every GET against its rate limit. A digest from HEAD is the registry's claim, and is not verified
   * against any content.
   */
  async resolve(tagOrDigest: string): Promise<{ digest: string; isSingleImage: boolean }> {
    const head = await this.#head(tagOrDigest);
    const isSingleImage = IMAGE_TYPES.includes(head?.mediaType ?? '');
    if (head?.digest !== undefined) return { digest: head.digest, isSingleImage };
    const bytes = await this.#download(tagOrDigest);
    if (!Buffer.isBuffer(bytes)) throw notFound(this.endpoint, tagOrDigest, bytes);
    return { digest: digestOf(bytes), isSingleImage };
  }

  /**
   * Fetches a manifest, verifies its SHA-256 against `digest`, and parses it strictly. Throws `image-not-found` if it
   * is missing. If it is malformed or does not match, throws an error that no fallback may override. No signature is
   * checked.
   */
  manifest(digest: string): Promise<Manifest> {
    return this.shared(`manifest ${this.endpoint.path}@${digest}`, async () => {
      const bytes = await this.#manifestBytes(digest);
      if (!Buffer.isBuffer(bytes)) throw notFound(this.endpoint, digest, bytes);
      return {
        value: parseImageManifest(bytes, `the manifest ${digest}`),
        bytes: 2 * bytes.length,
        freshMs: IMMUTABLE_MS,
      };
    });
  }

  /**
   * Returns a manifest's media type and size, from a HEAD if possible. The headers are trusted as the registry sent
   * them.
   */
  describe(digest: string): Promise<{ mediaType: string; size: number }> {
    return this.shared(`descriptor ${this.endpoint.path}@${digest}`, async () => {
      let value = await this.#head(digest);
      if (!value?.size) {
        const response = await this.get(this.#manifestRequest('GET', digest));
        if (response.status === 404) throw notFound(this.endpoint, digest, response);
        value = { digest, mediaType: mediaTypeOf(response), size: this.#checkedManifest(response, digest).length };
      }
      return { value, bytes: 0, freshMs: IMMUTABLE_MS };
    });
  }

  /**
   * Returns the `layers` or `manifests` array of a manifest that lists signatures, or undefined if there is no such
   * manifest. A manifest requested by digest is verified against that digest. One requested by tag cannot be verified.
   */
  listing(tagOrDigest: string, key: 'layers' | 'manifests'): Promise<Descriptor[] | undefined> {
    return this.shared(`${key} ${this.endpoint.path} ${tagOrDigest}`, async () => {
      const found = await this.#manifestBytes(tagOrDigest).catch((error: unknown) => {
        throw explainForbiddenTag(error, tagOrDigest);
      });
      const bytes = Buffer.isBuffer(found) ? found : undefined;
      const freshMs = bytes && tagOrDigest.includes(':') ? IMMUTABLE_MS : this.mutableMs;
      return {
        value: bytes && parseListing(bytes, `the manifest ${tagOrDigest}`, key),
        bytes: 2 * (bytes?.length ?? 0),
        freshMs,
      };
    });
  }

  /**
   * Fetches a blob and verifies its SHA-256 against the descriptor's digest, so a digest of another algorithm never
   * matches. The descriptor's size only bounds the download, and need not be exact.
   *
   * Throws `limit-exceeded` if the declared size exceeds `limit`, or the body exceeds both that size and
   * `SMALL_BLOB_BYTES`. Also throws for a mismatch or a status other than 200. No fallback may override that error,
   * unless the response was a web page such as a load balancer sends in an outage.
   */
  async blob({ digest, size }: Descriptor, limit: BlobLimit): Promise<Buffer> {
    if (size > LIMITS[limit]) throw pastLimit(limit, `the blob ${digest}`);
    const fetch = async (): Promise<Fetched<Buffer>> => {
      const path = `/v2/${this.endpoint.path}/blobs/${digest}`;
      const maxBytes = Math.max(size, SMALL_BLOB_BYTES);
      const response = await this.get({ method: 'GET', path, limit, maxBytes, reservedBytes: size });
      const value = expectOk(response);
      if (digestOf(value) !== digest)
        throw isWebPage(response) ? pageInPlaceOf('a blob', response) : this.#mismatch(digest);
      return { value, bytes: value.length, freshMs: value.length > SMALL_BLOB_BYTES ? 0 : IMMUTABLE_MS };
    };
    // A large blob belongs to its one caller, who may hand it over to a worker thread with no copy.
    const key = `blob ${this.endpoint.path}@${digest}`;
    return (await (size > LARGE_BLOB_BYTES ? fetch() : this.#throughCache(key, fetch))).value;
  }

  /**
   * Waits until the namespace has room for a blob, and keeps that room until `use` has ended. `use` is given the means
   * to fetch the blob, since it may have no need for it by then. It must not wait for another blob.
   */
  withBlob<T>(blob: Descriptor, limit: BlobLimit, use: (fetch: () => Promise<Buffer>) => Promise<T>): Promise<T> {
    const reservedBytes = blob.size > LIMITS[limit] ? 0 : Math.ceil(blob.size);
    return blobMemory.run(jobOf(this.caller), Math.max(reservedBytes, SMALLEST_RESERVATION), () =>
      use(async () => {
        const bytes = await this.blob(blob, limit);
        // A manifest may understate the size.
        holdUntilEnd(jobOf(this.caller), bytes, Math.max(0, bytes.length - reservedBytes));
        return bytes;
      }),
    );
  }

  configUser(config: Descriptor): Promise<string> {
    return this.withBlob(config, 'manifestBytes', async (fetch) =>
      parseConfigUser(await fetch(), `the image config ${config.digest}`),
    );
  }

  /**
   * Sends a HEAD for a manifest. Returns undefined if the caller should fall back to GET: some registries refuse a HEAD
   * for content that they serve to a GET, and only a GET has an error body.
   */
  async #head(
    tagOrDigest: string,
  ): Promise<{ digest: string | undefined; mediaType: string; size: number } | undefined> {
    try {
      const response = await this.request(this.#manifestRequest('HEAD', tagOrDigest));
      if (response.status !== 200) return undefined;
      const statedDigest = header(response, 'docker-content-digest');
      const mediaType = mediaTypeOf(response);
      // Ignore a 200 that does not look like a manifest's: a sign-in or maintenance page returns 200 for any path.
      if (mediaType === 'text/html' || (statedDigest === '' && !MANIFEST_TYPES.includes(mediaType))) return undefined;
      return {
        digest: isSha256Digest(statedDigest) ? statedDigest : undefined,
        mediaType,
        size: Number(header(response, 'content-length')),
      };
    } catch (error) {
      const isRefusal = error instanceof UndecidedError && error.code === 'unauthorized';
      if (isRefusal || (error instanceof HttpStatusError && error.status !== 429)) return undefined;
      throw error;
    }
  }

  /**
   * Returns a manifest's bytes, or the response if it is a 404. A cached copy is reused if a HEAD shows that it is still
   * current, so checking an image again does not count against a pull limit.
   */
  async #manifestBytes(tagOrDigest: string): Promise<Buffer | HttpResponse> {
    const { manifests } = this.services;
    const key = contentId(callerId(this.caller), this.endpoint.name, tagOrDigest);
    const cachedText = manifests.get(key);
    const head = cachedText === undefined ? undefined : await this.#head(tagOrDigest);
    const known = Buffer.from(cachedText ?? '', 'latin1');
    if (head && (head.digest ?? tagOrDigest) === digestOf(known)) return known;

    const bytes = await this.#download(tagOrDigest);
    if (Buffer.isBuffer(bytes)) manifests.set(key, bytes.toString('latin1'));
    else manifests.delete(key);
    return bytes;
  }

  async #download(tagOrDigest: string): Promise<Buffer | HttpResponse> {
    const response = await this.get(this.#manifestRequest('GET', tagOrDigest));
    return response.status === 404 ? response : this.#checkedManifest(response, tagOrDigest);
  }

  #manifestRequest(method: 'GET' | 'HEAD', tagOrDigest: string): ApiRequest {
    return {
      method,
      path: `/v2/${this.endpoint.path}/manifests/${tagOrDigest}`,
      accept: MANIFEST_ACCEPT,
      limit: 'manifestBytes',
    };
  }

  /**
   * Returns the body of a 200 response, unparsed. If the body neither has the requested digest nor looks like a
   * manifest, it is taken for a load balancer's page, and the error thrown allows falling back on an earlier allow. If
   * it is a manifest with another digest, the error allows no fallback. For a tag there is no digest to check.
   */
  #checkedManifest(response: HttpResponse, tagOrDigest: string): Buffer {
    const bytes = expectOk(response);
    if (digestOf(bytes) === tagOrDigest) return bytes;
    if (!looksLikeManifest(bytes)) throw pageInPlaceOf('a manifest', response);
    if (tagOrDigest.includes(':')) throw this.#mismatch(tagOrDigest);
    return bytes;
  }

  #mismatch(digest: string): UndecidedError {
    return badResponse(`${this.endpoint.host} served content that does not match ${digest}`);
  }
}

function mediaTypeOf(response: HttpResponse): string {
  return header(response, 'content-type').replace(/\s*;.*/, '');
}

/**
 * Returns the body of a 200 response, and otherwise throws. The error allows falling back on a receipt (a saved record
 * that the image was allowed) only if the response is an HTML error page, which suggests that the server is down.
 */
export function expectOk(response: HttpResponse): Buffer {
  const { status, url, body, complaint } = response;
  if (status === 200) return body;
  const message = `${showUrl(url)} answered ${status}${complaint}`;
  const code = status === 401 || status === 403 ? 'unauthorized' : 'unreachable';
  if (isErrorPage(response))
    throw new UndecidedError(code, message, { kind: 'inconclusive', remedy: FRONT_END_REMEDY });
  const refusesBySetting = 'That server is up, and refuses this request: act on its answer, or ask its operator';
  throw new UndecidedError(code, message, {
    kind: 'definitive',
    remedy: code === 'unreachable' ? refusesBySetting : undefined,
  });
}
