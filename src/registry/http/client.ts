// Every request is bounded in time, size and redirects. The Authorization header and the request body never follow a
// redirect to another origin.
import { setTimeout as sleep } from 'node:timers/promises';
import { Budget } from '../../concurrency/budget.ts';
import { monotonicNow, toWallTime } from '../../concurrency/clock.ts';
import { backoffMs, within } from '../../concurrency/timing.ts';
import { withMemory } from '../../concurrency/working-memory.ts';
import { badResponse, pastLimit } from '../../image/verdict.ts';
import { defaultMs } from '../../defaults.ts';
import { retryAfterMs } from '../../network/retry-after.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import { getOrCreate } from '../../support/maps.ts';
import { type Caller, jobOf } from '../caller.ts';
import { Waits } from '../waits.ts';
import { type ClientCertificate, ClientCertificates } from './client-certificates.ts';
import { Connections, type NetworkOptions } from './connections.ts';
import {
  ConnectionFailure,
  type Exchange,
  exchange,
  HttpStatusError,
  header,
  requestTimeout,
  type HttpResponse,
  showUrl,
  SMALL_BLOB_BYTES,
} from './exchange.ts';
import { Hangs } from './hangs.ts';
import { withResponseMemory } from './response-memory.ts';
import { Stalls } from './stalls.ts';
import { ATTEMPTS, LONGEST_RETRY_WAIT_MS, Throttling } from './throttling.ts';

export interface HttpOptions extends NetworkOptions {
  readonly requestTimeoutMs?: number;
  /**
   * How long a response may take before its registry counts as slow. If a review then times out, the registry is taken
   * to be down, and a policy with `onError: allow` admits the image. Otherwise the timeout refuses it.
   */
  readonly stallMs?: number;
  /** How long one request may wait in all, up to a minute, for Retry-Afters that are too long for a review. */
  readonly throttleWaitMs?: number | undefined;
  /** A folder like podman's certs.d, with client certificates that are used under every policy. */
  readonly certsDir?: string | undefined;
  readonly onRequest?: (outcome: string, seconds: number) => void;
}

export interface HttpRequest extends Exchange {
  readonly caller: Caller;
  /** Identifies the credentials, because registries apply rate limits to each login separately. */
  readonly loginId?: string | undefined;
  /**
   * The registry that the request is for. Its TLS settings also apply to the other hosts that serve its tokens, blobs
   * and signatures.
   */
  readonly registry: { readonly host: string; readonly insecure: boolean };
  /** How much of the body has been taken from the budget for blobs, and so is not taken from the working memory. */
  readonly reservedBytes?: number | undefined;
}

/** The download rate that is assumed when the timeout is extended for a large blob. */
const SLOWEST_BYTES_PER_MS = 1000;
/** The working memory of a request that has not been sent yet. */
const WAITING_REQUEST_BYTES = 8192;
const PROBE_BYTES = 2 ** 17;
const REDIRECTS = new Set([301, 302, 303, 307, 308]);

/** An HTTP client with redirects, retries, timeouts and a concurrency limit for each host. */
export class HttpClient {
  readonly stalls = new Stalls();
  readonly waits = new Waits();
  readonly hangs = new Hangs<HttpRequest>((like) => this.#sendOnce(probeLike(like)));
  readonly #options: HttpOptions;
  readonly #connections: Connections;
  readonly #hostBudgets = new Map<string, Budget>();
  readonly #throttling: Throttling;
  readonly #clientCertificates = new ClientCertificates();

  constructor(options: HttpOptions) {
    this.#options = options;
    this.#connections = new Connections(options);
    this.#throttling = new Throttling(this.waits, options.throttleWaitMs);
  }

  close(): Promise<void> {
    return this.#connections.close();
  }

  /**
   * Sends a request, follows redirects, and returns the final response with its body. The status is never a 429, nor a
   * 5xx other than 501, but it may be any other failure. The response may come from another origin: see its `url`.
   *
   * Throws an `UndecidedError` for a 429, 5xx or connection failure that outlasts the retries, a timeout, an exceeded
   * limit, a redirect that `redirected` refuses, or an address that `AddressGuard` refuses.
   */
  async send(request: HttpRequest): Promise<HttpResponse> {
    let current = request;
    for (let hops = 0; hops <= LIMITS.redirects; hops++) {
      const response = await this.waits.during(
        current.caller,
        { what: showUrl(current.url) },
        this.#sendWithRetries(current),
      );
      if (!REDIRECTS.has(response.status)) return response;
      current = redirected(current, response);
    }
    throw pastLimit('redirects', `the chain of redirects from ${showUrl(request.url)}`);
  }

  async #sendWithRetries(request: HttpRequest): Promise<HttpResponse> {
    for (let attempt = 1; ; attempt++) {
      const sending = withMemory(request.caller.namespace, WAITING_REQUEST_BYTES, () =>
        this.#throttling.send(request, () => this.#sendOnce(request)),
      );
      const response = await sending.catch((error: unknown) => {
        if (error instanceof ConnectionFailure && error.worthRetrying && attempt < ATTEMPTS) return undefined;
        throw error;
      });
      // 501 Not Implemented is permanent, so it is neither retried nor reported as an outage.
      if (response && (response.status < 500 || response.status === 501)) return response;
      const serverDelayMs = response ? retryAfterMs(response.headers['retry-after']) : 0;
      if (response && (attempt === ATTEMPTS || serverDelayMs > LONGEST_RETRY_WAIT_MS))
        throw new HttpStatusError(
          response.status,
          `${showUrl(request.url)} answered ${response.status}${response.complaint}`,
        );
      this.stalls.noteTrouble(request.caller);
      await sleep(Math.max(serverDelayMs, backoffMs(attempt, 50, LONGEST_RETRY_WAIT_MS)));
    }
  }

  /**
   * Returns the client certificate for the URL's host. If there is none, falls back on the registry's certificate,
   * which the registry's token service may require. A namespace policy gets no such fallback, because its author could
   * have chosen the URL's host.
   */
  #clientCertificate({ url, caller: { registries }, registry }: HttpRequest): Promise<ClientCertificate | undefined> {
    const folders = registries.certsFolders.concat(this.#options.certsDir ?? []);
    return this.#clientCertificates.find(folders, registries.tenant ? [url.host] : [url.host, registry.host]);
  }

  async #sendOnce(request: HttpRequest): Promise<HttpResponse> {
    const { url, caller, registry, maxBytes = 0 } = request;
    const {
      requestTimeoutMs = defaultMs('registryTimeout'),
      stallMs = defaultMs('registryStall'),
      onRequest,
    } = this.#options;
    const downloadMs = Math.max(0, maxBytes - SMALL_BLOB_BYTES) / SLOWEST_BYTES_PER_MS;
    const abort = new AbortController();
    const startedAt = monotonicNow();
    const job = jobOf(caller);
    const send = async (onProgress: (bytes: number) => void): Promise<HttpResponse> => {
      const rules = {
        insecure: registry.insecure,
        authorities: caller.registries.authoritiesFor([registry.host, url.host]),
        client: await this.#clientCertificate(request),
        mayBeLocal: caller.registries.isNamed(url.host),
      };
      // This may wait for the namespace's own budgets, which must not count as a stall of the registry.
      const dispatcher = await this.#connections.dispatcherFor(url, rules, job);
      if (abort.signal.aborted) throw requestTimeout(url);
      const extras = { onProgress, closesConnection: this.#connections.isCrowded };
      return this.stalls.watch(caller, Math.min(stallMs, requestTimeoutMs / 2) + downloadMs, () =>
        this.hangs.watch(request, () => exchange(dispatcher, { ...request, ...extras }, abort.signal)),
      );
    };
    const budget = getOrCreate(this.#hostBudgets, url.host, () => hostBudget(url.host));
    const work = budget
      .run(job, 1, () =>
        abort.signal.aborted ? Promise.reject(requestTimeout(url)) : withResponseMemory(request, send),
      )
      .finally(() => budget.isIdle && this.#hostBudgets.get(url.host) === budget && this.#hostBudgets.delete(url.host));
    let outcome = 'failed';
    try {
      // The timeout covers the wait in the queue and the whole body, so it also stops a server that trickles bytes.
      const response = await within(work, requestTimeoutMs + downloadMs, () => {
        const isOutage = this.stalls.since(caller, toWallTime(startedAt));
        abort.abort();
        throw requestTimeout(url, isOutage);
      });
      outcome = response.status === 429 ? '429' : `${Math.min(5, Math.floor(response.status / 100))}xx`;
      return response;
    } finally {
      onRequest?.(outcome, (monotonicNow() - startedAt) / 1000);
    }
  }
}

function hostBudget(host: string): Budget {
  return new Budget({
    total: LIMITS.requestsPerHost,
    share: LIMITS.requestsPerHost * 0.75,
    maxWaiting: LIMITS.queuedRequestsPerHost,
    overflow: () => new PastLimitError('queuedRequestsPerHost', `the queue of requests to ${host}`),
  });
}

/**
 * Builds a `GET /v2/` probe for the origin of a request. Any response shows that the host is alive, so the probe has no
 * credentials. It is queued under a made-up namespace, so that it does not wait behind a real namespace's requests.
 */
function probeLike({ url, caller, registry }: HttpRequest): HttpRequest {
  const request = { url: new URL('/v2/', url.origin), method: 'GET', headers: {}, limit: 'manifestBytes' } as const;
  const prober = { ...caller, namespace: `probes for ${caller.namespace}`, job: undefined };
  return { ...request, maxBytes: PROBE_BYTES, caller: prober, registry };
}

/**
 * Returns the request that follows a redirect. For another origin, it drops the body and every header except Accept,
 * and turns a POST into a GET. The registry's TLS settings, including its client certificate, still apply. The target's
 * address is not checked here, but when it is dialled.
 *
 * Unless Location is an HTTPS URL, throws an error that no fallback may override. Plain HTTP is accepted only if the
 * request was already plain HTTP or the registry is marked insecure.
 */
function redirected(request: HttpRequest, response: HttpResponse): HttpRequest {
  const from = request.url;
  const url = URL.parse(header(response, 'location') || 'none:', from.href);
  const mayBePlain = from.protocol === 'http:' || request.registry.insecure;
  if (url?.protocol !== 'https:' && !(url?.protocol === 'http:' && mayBePlain)) {
    throw badResponse(
      `${showUrl(from)} redirects to something other than an HTTPS URL`,
      "Correct the registry's external URL, or the X-Forwarded-Proto header of the proxy before it",
    );
  }
  if (url.origin === from.origin) return { ...request, url };
  // Another origin must not get the credentials, so drop the Authorization header and the body, which may hold a
  // refresh token.
  const method = request.method === 'POST' ? 'GET' : request.method;
  return { ...request, url, method, body: undefined, headers: { accept: request.headers.accept } };
}
