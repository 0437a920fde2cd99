import type { IncomingHttpHeaders } from 'node:http';
import { type Dispatcher, errors } from 'undici';
import { pastLimit, UndecidedError } from '../../image/verdict.ts';
import { messageOf, systemCodeOf } from '../../support/errors.ts';
import { type LimitName, LIMITS, PastLimitError } from '../../support/limits.ts';
import { printable } from '../../support/text.ts';
import { serverMessageIn } from './complaint.ts';

export interface Exchange {
  readonly url: URL;
  readonly method: 'GET' | 'HEAD' | 'POST';
  readonly headers: Readonly<Record<string, string | undefined>>;
  readonly body?: string | Buffer | undefined;
  readonly limit: LimitName;
  /** A tighter bound than `limit`, where the size is known in advance. */
  readonly maxBytes?: number | undefined;
  /** Whether to close the connection afterwards. If unset, undici closes it after a HEAD, and keeps it otherwise. */
  readonly closesConnection?: boolean | undefined;
  /** Called with the size of the body so far, before more of it is kept. It may throw a `PastLimitError`. */
  readonly onProgress?: (bytes: number) => void;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
  /** The URL that sent the response, after redirects. */
  readonly url: URL;
  /** The server's error message, redacted and ready to append to a message of ours. Empty if there is none. */
  readonly complaint: string;
}

/** A 429 or 5xx response that persisted after retries. */
export class HttpStatusError extends UndecidedError {
  readonly status: number;

  constructor(status: number, message: string, isOutage = true) {
    const otherKind = status === 429 ? 'inconclusive' : 'definitive';
    const remedy = status === 429 ? undefined : 'That server is failing: try again, or ask its operator';
    super(status === 429 ? 'rate-limited' : 'unreachable', message, { kind: isOutage ? 'outage' : otherKind, remedy });
    this.status = status;
  }
}

/** The request failed with no complete HTTP response: a DNS, TCP, TLS or proxy error. */
export class ConnectionFailure extends UndecidedError {
  readonly worthRetrying: boolean;

  constructor(url: URL, cause: unknown) {
    const code = systemCodeOf(cause) ?? '';
    // Strip Node's hint about its command-line flags. Our own advice is appended below.
    const problem = printable(messageOf(cause).replace(/; if the root CA is installed locally.*/, ''), 200) || code;
    // A misconfiguration, such as an untrusted CA, does not count as an outage. It persists until someone fixes it, and
    // `onError: allow` would admit every image unverified for all that time.
    const adviceIn = (table: Advice): string | undefined =>
      table.find(([pattern]) => pattern.test(`${code} ${problem}`))?.[1];
    const advice = adviceIn(MISCONFIGURATIONS);
    const forOutage = adviceIn(OUTAGES) ?? `Check ${url.host} and the network path to it, then try again`;
    super('unreachable', `cannot reach ${url.origin}: ${problem}${advice ? `; ${advice}` : ''}`, {
      cause,
      kind: advice === undefined ? 'outage' : 'inconclusive',
      remedy: advice === undefined ? forOutage : 'Correct that setting, since trying again will not help',
    });
    // A server that wrongly sends a body with a HEAD garbles the next response on that connection, but not on a new one.
    this.worthRetrying = TRANSIENT_FAILURES.has(code) || cause instanceof errors.HTTPParserError;
  }
}

/** What to do, by a pattern for the system's error code or message. */
type Advice = readonly [RegExp, string][];

const MISCONFIGURATIONS: Advice = [
  [/SELF_SIGNED_CERT|UNABLE_TO_(?:VERIFY|GET_ISSUER)/, "add its CA to the policy's registryCAs"],
  [/CERT_ALTNAME_INVALID/, 'use a name that its certificate has'],
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, 'if it speaks plain HTTP, mark it insecure in registries.conf'],
  [
    /ALERT_(?:CERTIFICATE_REQUIRED|BAD_CERTIFICATE|UNKNOWN_CA)/,
    'it wants a client certificate, from certs.d or --certs-dir',
  ],
  [/Proxy response \(4\d\d\)|\(407\)/, 'the proxy refuses; check HTTPS_PROXY and NO_PROXY'],
];

const OUTAGES: Advice = [
  [/CERT_HAS_EXPIRED/, "Renew that server's TLS certificate"],
  [/CERT_NOT_YET_VALID/, "Check the clocks of that server and of Countersign's machine"],
  [/ENOTFOUND|EAI_AGAIN/, 'Check the spelling of the host, and that DNS resolves it where Countersign runs'],
  [/Proxy response/, 'The proxy cannot reach that server: check the server, and HTTPS_PROXY and NO_PROXY'],
];

const TRANSIENT_FAILURES = new Set([
  'ECONNRESET',
  'ECONNREFUSED',
  'EPIPE',
  'EAI_AGAIN',
  'UND_ERR_SOCKET',
  'UND_ERR_RES_CONTENT_LENGTH_MISMATCH',
]);
/** Blobs up to this size are cached. Larger ones get a longer timeout. */
export const SMALL_BLOB_BYTES = 2 ** 20;
const ERROR_BODY_BYTES = 2 ** 16;

/** Formats a URL for a message. The query and userinfo are left out, because they may hold secrets. */
export function showUrl({ protocol, host, pathname }: URL): string {
  return printable(`${protocol}//${host}${pathname}`, 300);
}

export function header({ headers }: Pick<HttpResponse, 'headers'>, name: string): string {
  return [headers[name] ?? []].flat().join(', ');
}

/**
 * Sends one request and reads the whole response, whatever its status. It does not follow redirects or retry. Throws a
 * `timeout` error if `signal` aborts or connecting times out, `limit-exceeded` if the body is too large (see
 * `readBody`), and `ConnectionFailure` for any other network error. An error from the SSRF guard is rethrown.
 */
export async function exchange(dispatcher: Dispatcher, request: Exchange, signal: AbortSignal): Promise<HttpResponse> {
  const { url, method, body } = request;
  const headers = { 'user-agent': 'countersign', ...request.headers };
  try {
    const incoming = await dispatcher.request({
      origin: url.origin,
      path: url.pathname + url.search,
      method,
      headers,
      body,
      signal,
      reset: request.closesConnection,
    });
    const status = incoming.statusCode;
    const bytes = await readBody(incoming, request);
    return {
      status,
      headers: incoming.headers,
      body: bytes,
      url,
      complaint: status >= 400 ? serverMessageIn(bytes, request) : '',
    };
  } catch (error) {
    if (error instanceof UndecidedError || error instanceof PastLimitError) throw error;
    if (signal.aborted || systemCodeOf(error) === 'UND_ERR_CONNECT_TIMEOUT') throw requestTimeout(url);
    throw new ConnectionFailure(url, error);
  }
}

export function requestTimeout(url: URL, isOutage = true): UndecidedError {
  return new UndecidedError('timeout', `${showUrl(url)} did not answer in time`, {
    kind: isOutage ? 'outage' : 'inconclusive',
    remedy: `Check ${url.host}, and that no firewall or NetworkPolicy drops the traffic to it, then try again`,
  });
}

/**
 * Reads a response body. Throws `limit-exceeded` if it is larger than the request's `maxBytes` or `limit`. The body of
 * any status other than 200 is truncated soon after `ERROR_BODY_BYTES`.
 */
async function readBody({ statusCode, headers, body }: Dispatcher.ResponseData, request: Exchange): Promise<Buffer> {
  const { url, limit, method, maxBytes = LIMITS[limit] } = request;
  const tooLarge = (): UndecidedError =>
    maxBytes < LIMITS[limit]
      ? new UndecidedError('limit-exceeded', `${showUrl(url)} is larger than its manifest says`, {
          remedy: 'Push the image or its signatures again',
        })
      : pastLimit(limit, showUrl(url));
  const expected = statusCode === 200 && method !== 'HEAD' ? Number(headers['content-length'] ?? 0) : 0;
  let size = 0;
  try {
    if (expected > maxBytes) throw tooLarge();
    // Each chunk is copied at once, so that a large body is never in memory twice. The buffer is not one from Node's
    // shared pool, where it would keep the whole pool alive while it is cached.
    let buffer = new ArrayBuffer(expected);
    for await (const chunk of body as AsyncIterable<Buffer>) {
      const end = size + chunk.length;
      if (statusCode === 200 && end > maxBytes) throw tooLarge();
      request.onProgress?.(end);
      if (end > buffer.byteLength) buffer = buffer.transfer(Math.max(end, Math.min(2 * end, maxBytes)));
      size += chunk.copy(new Uint8Array(buffer), size);
      if (statusCode !== 200 && size > ERROR_BODY_BYTES) break;
    }
    return Buffer.from(size === buffer.byteLength ? buffer : buffer.transfer(size));
  } finally {
    body.on('error', () => undefined).destroy();
  }
}
