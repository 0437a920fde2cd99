// HTTP calls to cloud APIs. Redirects are not followed here, so a token is sent only to the intended URL.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Dispatcher, request } from 'undici';
import { backoffMs, within } from '../concurrency/timing.ts';
import { outbound, type OutboundSettings } from '../network/outbound.ts';
import { isLoopbackUrl } from '../network/proxies.ts';
import { retryAfterMs } from '../network/retry-after.ts';
import { digList, digString, isObject, tryParseJson } from '../parse/values.ts';
import { messageOf, systemCodeOf } from '../support/errors.ts';
import { quote, withoutSecrets } from '../support/text.ts';

export const CLOUD_TIMEOUT_MS = 8000;
const MAX_RESPONSE_BYTES = 2 ** 20;
/** A review may be waiting, so only a service that says that it is busy gets more than a second's worth of attempts. */
const ATTEMPTS = { usual: 3, throttled: 6 };
/** 412 is Vault's answer from a node that has not caught up yet. */
const PASSING_STATUSES = [408, 412, 429, 500, 502, 503, 504];
const PASSING_FAILURES = ['ECONNRESET', 'ECONNREFUSED', 'EPIPE', 'EAI_AGAIN'];

/** A cloud API responded with a status other than 200, or with a body that is not JSON. */
export class CloudRefusal extends Error {
  override name = 'CloudRefusal';
  readonly status: number;
  readonly location: string | undefined;
  readonly retryAfterMs: number;
  /** The body, if it is JSON. */
  readonly document: unknown;

  constructor(status: number, message: string, headers: Dispatcher.ResponseData['headers'] = {}, document?: unknown) {
    super(message);
    this.document = document;
    this.status = status;
    this.location = headers.location?.toString();
    this.retryAfterMs = retryAfterMs(headers['retry-after']);
  }
}

/** The response is not in the service's own form, so it came from an ingress or a proxy, and says nothing of a key. */
class FrontEndAnswer extends CloudRefusal {
  override name = 'FrontEndAnswer';
}

/** No HTTP response came. */
class NoAnswer extends Error {
  override name = 'NoAnswer';
  /** The system's code, by which AWS's SDK too decides whether to try again. */
  readonly code: string | undefined;

  constructor(host: string, cause: unknown) {
    // OpenSSL's message is a line of source locations, and its `reason` is the part that can be read.
    const reason = cause instanceof Error && 'reason' in cause ? String(cause.reason) : messageOf(cause);
    super(`cannot reach ${host}: ${reason}`, { cause });
    this.code = systemCodeOf(cause)?.replace('UND_ERR_SOCKET', 'ECONNRESET');
  }
}

interface Call extends OutboundSettings {
  readonly headers?: Record<string, string>;
  readonly form?: Record<string, string>;
  readonly json?: Record<string, string>;
  /** True if the service may still be starting. It is then tried for as long as the timeout allows. */
  readonly mayStartLate?: boolean;
}

/**
 * Sends a GET, or a POST if there is a body, and returns the parsed JSON. A failure that may pass is tried again, within
 * `CLOUD_TIMEOUT_MS`. Throws `NoAnswer`, or a `CloudRefusal` with the request's tokens redacted from its message.
 */
export async function callJson(url: string, { mayStartLate = false, ...call }: Call = {}): Promise<unknown> {
  const deadline = performance.now() + CLOUD_TIMEOUT_MS;
  for (let attempt = 1; ; attempt++) {
    try {
      return await callOnce(
        new URL(url),
        call,
        AbortSignal.timeout(Math.ceil(Math.max(1, deadline - performance.now()))),
      );
    } catch (error) {
      const waitMs = Math.max(backoffMs(attempt, 100, 1600), error instanceof CloudRefusal ? error.retryAfterMs : 0);
      const hasAttempts = mayStartLate || attempt < (isRefusal(error, 429) ? ATTEMPTS.throttled : ATTEMPTS.usual);
      // Leave the last attempt a second, or its timeout would hide the service's own answer.
      if (!hasAttempts || !mayPass(error) || performance.now() + waitMs + 1000 > deadline) throw error;
      await sleep(waitMs);
    }
  }
}

function mayPass(error: unknown): boolean {
  if (error instanceof CloudRefusal) return PASSING_STATUSES.includes(error.status);
  return error instanceof NoAnswer && PASSING_FAILURES.includes(error.code ?? '');
}

async function callOnce(url: URL, { headers, form, json, ...settings }: Call, signal: AbortSignal): Promise<unknown> {
  const body = form ? new URLSearchParams(form).toString() : json && JSON.stringify(json);
  const type = body && { 'content-type': form ? 'application/x-www-form-urlencoded' : 'application/json' };
  const options = { method: body ? 'POST' : 'GET', headers: { ...headers, ...type }, body, signal };
  const response = await send(url, options, settings);
  const document = tryParseJson(response.body.toString());
  const { statusCode: status } = response;
  if (status === 200 && document !== undefined) return document;

  const secrets = Object.values({ ...headers, ...form, ...json }).map((value) => value.replace(/^Bearer /, ''));
  // GKE's metadata server gives its reasons as plain text, and marks its answers with this header.
  const isMetadata = headers?.['metadata-flavor'] !== undefined && response.headers['metadata-flavor'] === 'Google';
  if (isWebPage(response.body) || ([200, 404].includes(status) && !isMetadata && !isServiceError(document)))
    throw frontEndAnswer(url, status);
  const reason = withoutSecrets(
    document === undefined ? response.body.toString().trim() : reasonIn(document),
    secrets.filter(({ length }) => length >= 20),
  );
  const message = `${url.host} answered ${status}${reason && `: ${quote(reason.slice(0, 300))}`}`;
  throw new CloudRefusal(status, message, response.headers, document);
}

export function isWebPage(body: Buffer): boolean {
  return /^\s*<(?:!doctype html|html)/i.test(body.toString('utf8', 0, 64));
}

export function frontEndAnswer({ host }: URL, status: number): CloudRefusal {
  return new FrontEndAnswer(status, `${host} answered ${status}, in a form that is not the service's own`);
}

/** Sends one request, and reads its response. Throws `NoAnswer` if that fails. */
export async function send(
  url: URL,
  options: Omit<Dispatcher.RequestOptions, 'origin' | 'path'>,
  settings: OutboundSettings = {},
): Promise<Pick<Dispatcher.ResponseData, 'statusCode' | 'headers'> & { body: Buffer }> {
  const dispatcher = outbound(isLoopbackUrl(url) ? { ...settings, isDirect: true } : settings);
  try {
    const { statusCode, headers, body } = await request(url, { ...options, dispatcher });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of body as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      if ((size += chunk.length) > MAX_RESPONSE_BYTES) break;
    }
    return { statusCode, headers, body: Buffer.concat(chunks) };
  } catch (error) {
    throw new NoAnswer(url.host, error);
  }
}

/** Vault and ACR send a list of `errors`, which may be empty. Google and Azure send an `error` object. */
function isServiceError(document: unknown): boolean {
  return isObject(document) && (Array.isArray(document.errors) || isObject(document.error));
}

/** Extracts the message from an error response. Each service uses a different format. */
function reasonIn(document: unknown): string {
  const [first] = digList(document, 'errors');
  const parts = [
    digString(document, 'error', 'innererror', 'code'),
    digString(document, 'error', 'message'),
    digString(document, 'error_description'),
  ];
  return [...parts, typeof first === 'string' ? first : digString(first, 'message')].filter(Boolean).join(': ');
}

/** True if the service itself answered with this status. */
export function isRefusal(error: unknown, status: number): error is CloudRefusal {
  return error instanceof CloudRefusal && !(error instanceof FrontEndAnswer) && error.status === status;
}

/** Rejects if `work` takes longer than `CLOUD_TIMEOUT_MS`. For SDK calls, which may have no timeout of their own. */
export function withTimeout<T>(work: Promise<T>): Promise<T> {
  return within(work, CLOUD_TIMEOUT_MS, () => {
    throw Object.assign(new Error(`no answer came within ${CLOUD_TIMEOUT_MS / 1000} s`), { name: 'TimeoutError' });
  });
}

export function requireValue(value: string | null | undefined, what: string): string {
  if (!value) throw new Error(`the answer holds no ${what}`);
  return value;
}
